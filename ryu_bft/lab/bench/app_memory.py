"""What a hosted app costs as it ages, and what a large snapshot costs a packet.

Real replicas and copies, and a stand-in for one switch. Each input is a packet-in.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median_low

from ryu_bft.client.client import Client
from ryu_bft.common.errors import RyuBftError
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.hosting.status import AppStatus
from ryu_bft.lab.bench.hosting import NewSources, plan_for
from ryu_bft.lab.bench.tools.figures import Row, disk_mb, resident_mb
from ryu_bft.lab.bench.tools.testbed import testbed
from ryu_bft.lab.emulation.control_plane import ControlPlane

APP = Path(__file__).with_name("tools") / "counting_app.py"
# As the app has it, which cannot be imported here.
_FILL_FRAME = bytes.fromhex("020000000002 0affffffffff 0800") + bytes(46)
_WINDOW, _RESTART_SECONDS = 512, 600.0
# Between two looks at the app's status. The first is short against the time between snapshots.
_AGING_SECONDS, _TIMING_SECONDS = 0.2, 2.0
# How far from one snapshot to the next the replicas are killed, to leave them the most to replay.
_WORST_PHASE = 0.85
# While a snapshot is timed, so few packets are under way that none waits for the others.
_LIGHT_WINDOW, _LARGE_SNAPSHOT_BYTES = 8, 100_000


class _Bench:
    def __init__(self, plane: ControlPlane, traffic: NewSources, client: Client) -> None:
        self._plane, self._traffic, self._client = plane, traffic, client
        self._inputs = 0
        # The newest snapshot's time, the inputs since it was seen, and those between earlier ones.
        self._snapshot: float | None = None
        self._since_snapshot = 0
        self._intervals: list[int] = []

    def age(self, inputs: int) -> Row:
        """Memory and disk rise and fall with checkpoints, so each is its peak since the last."""
        memory = disk = 0.0
        while self._inputs < inputs or not self._is_snapshot_near:
            self._age_a_little()
            memory, disk = max(memory, self._memory_mb()), max(disk, self._disk_mb())
        row: Row = {
            "inputs": self._inputs,
            "since_snapshot": self._since_snapshot,
            "memory_mb": round(memory, 1),
            "disk_mb": round(disk, 1),
            "restart_all_s": self._restart(self._plane.replicas),
        }
        # Until the journal no longer reaches back to that restart, as on any other day.
        goal = self._inputs + 2 * median_low(self._intervals)
        while self._inputs < goal:
            self._age_a_little()
        return row | {"restart_one_s": self._restart(self._plane.replicas[:1])}

    @property
    def _is_snapshot_near(self) -> bool:
        """Restarts and timers bring some early, so the usual interval counts."""
        intervals = self._intervals
        return len(intervals) > 2 and self._since_snapshot >= _WORST_PHASE * median_low(intervals)

    def _age_a_little(self) -> None:
        fed = self._feed(_WINDOW, _AGING_SECONDS)[0]
        self._inputs += fed
        self._since_snapshot += fed
        if (newest := self._app().snapshot_time) != self._snapshot:
            self._intervals.append(self._since_snapshot)
            self._snapshot, self._since_snapshot = newest, 0

    def time_a_snapshot(self) -> Row:
        usual = self._feed(_LIGHT_WINDOW)[1]
        self._traffic.hosts.send("h1", _FILL_FRAME)
        self._feed(_LIGHT_WINDOW)
        before, longest = self._app().snapshot_time, 0.0
        # The first may have been asked for while the table was filled.
        for _ in range(2):
            while (app := self._app()).snapshot_time in (None, before):
                if app.unkept:
                    raise RyuBftError(f"no snapshot can be taken: {app.unkept[0]}")
                longest = max(longest, self._feed(_LIGHT_WINDOW)[1])
            before = app.snapshot_time
        if app.snapshot_bytes < _LARGE_SNAPSHOT_BYTES:
            raise RyuBftError("the app's table was not filled")
        return {
            "snapshot_bytes": app.snapshot_bytes,
            "longest_delay_ms": round(1000 * longest),
            "longest_delay_before_ms": round(1000 * usual),
        }

    def _feed(self, window: int, seconds: float = _TIMING_SECONDS) -> tuple[int, float]:
        """Returns how many packets came through, and the longest that one took."""
        latencies = self._traffic.closed_loop(window, seconds).latencies()
        if not latencies:
            raise RyuBftError("no packet arrived")
        return len(latencies), max(latencies)

    def _restart(self, names: list[str]) -> float:
        """From SIGKILL until every copy runs."""
        with self._traffic.hosts.unattended():
            started = time.monotonic()
            for step in (self._plane.processes.kill, self._plane.processes.restart):
                for name in names:
                    step(name)
            while not self._is_back():
                if time.monotonic() > started + _RESTART_SECONDS:
                    raise RyuBftError(f"the app is not back after {_RESTART_SECONDS:g} s")
                time.sleep(0.2)
            seconds = time.monotonic() - started
        if self._app().run != 1:
            raise RyuBftError("the app has lost its memory")
        return round(seconds, 1)

    def _is_back(self) -> bool:
        try:
            app = self._app()
        except RyuBftError:
            return False
        return bool(app.switches) and all(each.state == "running" for each in app.replicas)

    def _app(self) -> AppStatus:
        app = self._client.status().app
        assert app
        return app

    def _memory_mb(self) -> float:
        """Of one replica with its copy."""
        pid = self._plane.processes.pid(self._plane.replicas[-1])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return sum(map(resident_mb, (pid, *map(int, children))))

    def _disk_mb(self) -> float:
        return disk_mb(self._plane.bundles / self._plane.replicas[-1] / "state")


def run(progress: Callable[[str], None], inputs: int) -> Iterator[Row]:
    """Rows for a tenth of the inputs and for all, and then one for the snapshot."""
    plan = plan_for(str(APP), 1, Settings())
    with ExitStack() as stack:
        directory = stack.enter_context(emulation_directory())
        network, traffic = stack.enter_context(testbed(plan.topology, directory, on_stand_ins=True))
        with traffic.hosts.unattended():
            plane = stack.enter_context(ControlPlane(plan, network))
        client = stack.enter_context(Client(plane.bundles, timeout=2))
        bench = _Bench(plane, NewSources(plan.topology, traffic), client)
        for goal in (inputs // 10, inputs):
            progress(f"feeding up to {goal:,} inputs")
            yield bench.age(goal)
        progress("timing a snapshot of 100,000 entries")
        yield bench.time_a_snapshot()
