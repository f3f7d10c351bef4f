"""Safety checks on a hosted app, which run as things happen. They share no logic with hosting."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable

from ryu_bft.common.messages.hosting import AppRun, Vouch
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.hosted.app import Packet, Reply, end_of_entry
from ryu_bft.lab.simulation.network import Envelope

# The true date when a simulation starts, and how far a correct clock is from it before any step.
START_DATE, CLOCK_ERROR = 1_800_000_000.0, 0.3
# As docs/hosting.md states it, in seconds.
_PROBE_WINDOW = 2
# So many restores that no correct replica needed, in so many seconds, are too many.
_NEEDLESS_RESTORES, _NEEDLESS_SECONDS = 5, 30.0


class AppHistory:
    """Judges only correct replicas and guards. The simulation tells it of each fault."""

    def __init__(self, quorums: Quorums, is_correct: Callable[[str], bool]) -> None:
        self.run = AppRun()
        self.generation = self.restarts_asked = 0
        # Whether the app has lately been such that its snapshots can be taken and loaded.
        self.can_be_kept = True
        # The ports whose hosts have sent what the app fails on.
        self.harmful: set[tuple[str, int]] = set()
        self._quorums, self._is_correct = quorums, is_correct
        # For each run, the replicas that a fault has cost their copy. Run 0 stands for all runs.
        self._lost: defaultdict[int, set[str]] = defaultdict(set)
        # The runs in which the app failed on an input, and those that may end of that.
        self._failed: set[int] = set()
        self._unrecoverable: set[int] = set()
        self._data_files: dict[int, bytes] = {}
        self._writers: defaultdict[tuple[int, bytes], set[str]] = defaultdict(set)
        # For each session, the last that was passed on, and the generation at that time.
        self._stamps: dict[int, tuple[int, int]] = {}
        # The snapshots that correct replicas' copies gave, and the runs of which one is stored.
        self._snapshots: set[tuple[int, bytes]] = set()
        self._kept: set[int] = set()
        self._is_restore_needed = False
        self._needless_restores: deque[float] = deque(maxlen=_NEEDLESS_RESTORES)
        self._responses: set[tuple[str, int, bytes]] = set()
        self.vouched: dict[tuple[str, int], bytes] = {}

    # Faults

    def started(self, replica: str, run: int, data_file: bytes) -> None:
        if self._data_files.setdefault(run, data_file) != data_file:
            self.lost(replica, run)

    def lost(self, replica: str, run: int = 0) -> None:
        self._lost[run].add(replica)

    def has_lost(self, replica: str, run: int) -> bool:
        return replica in self._lost[run] | self._lost[0] or not self._is_correct(replica)

    def failed(self, run: int) -> None:
        self._failed.add(run)

    def cannot_skip(self, run: int) -> None:
        """The journal is cut, or the level too low."""
        self._unrecoverable.add(run)

    def stored_a_snapshot(self, run: int) -> None:
        self._kept.add(run)

    def lacks_a_copy(self) -> None:
        self._is_restore_needed = True

    def may_end(self, run: int, replicas: Iterable[str], spare: int) -> bool:
        """Whether docs/hosting.md lets the app start afresh, if `spare` copies may be missed."""
        lost = sum(self.has_lost(name, run) for name in replicas)
        if run in self._kept and self.can_be_kept:
            return lost >= self._quorums.quorum
        return lost > spare or run in self._failed & self._unrecoverable

    # Checks

    def began(self, run: AppRun, is_excused: bool) -> None:
        if run.cause == "asked":
            self.restarts_asked -= 1
            is_excused = self.restarts_asked >= 0
        if run.number > 1 and not is_excused:
            raise Violation("app memory", f"run {run.number} began for no good cause ({run.cause})")
        self.run, self.generation = run, 0

    def restored(self, generation: int, has_other_cause: bool, now: float) -> None:
        times = self._needless_restores
        if not (has_other_cause or self._is_restore_needed):
            times.append(now)
        if len(times) == _NEEDLESS_RESTORES and times[-1] - times[0] < _NEEDLESS_SECONDS:
            raise Violation("restores", f"{len(times)} in a row that no correct replica needed")
        self.generation, self._is_restore_needed = generation, False

    def gave_snapshot(self, index: int, data: bytes) -> None:
        self._snapshots.add((index, data))

    def loads_snapshot(self, replica: str, index: int, data: bytes) -> None:
        if (index, data) not in self._snapshots:
            raise Violation("snapshots", f"{replica} loads one that no correct replica's copy gave")

    def told_time(self, agreed: int, now: float) -> None:
        """However wall clocks step, no more time has passed for the app than in truth."""
        if (ahead := agreed / MICROSECONDS - START_DATE - now) > 2 * CLOCK_ERROR:
            raise Violation("app time", f"the agreed time is {ahead:.1f} s ahead")

    def read_clock(self, reading: int, agreed: int) -> None:
        """While the app deals with a probe, and whatever guards have said of that."""
        if abs(off := (reading - agreed) / MICROSECONDS) > _PROBE_WINDOW:
            raise Violation("app time", f"a guard has moved the app's clock by {off:.1f} s")

    def screened(self, switch: str, packet: Packet) -> None:
        if (switch, packet.port) not in self.harmful:
            raise Violation("bars", f"the harmless host at {switch} port {packet.port} is barred")

    def wrote(self, replica: str, session: int, raw: bytes) -> None:
        self._writers[session, raw].add(replica)

    def passed_on(self, switch: str, session: int, raw: bytes) -> None:
        writers = self._writers.get((session, raw), ())
        if len(writers) < self._quorums.witness:
            raise Violation("app output", f"{switch} got what {len(writers)} copies wrote")
        reply, (last, generation) = Reply.of(raw), self._stamps.get(session, (0, 0))
        # For an entry that the switch has had, a restored copy may write more than the old one did.
        had = end_of_entry(last) if generation != self.generation else last
        if reply.previous_stamp > had or reply.stamp <= last:
            raise Violation("app output", f"{switch} got {reply} after stamp {last}")
        self._stamps[session] = reply.stamp, self.generation

    def responded(self, client: str, call: int, raw: bytes) -> None:
        self._responses.add((client, call, raw))

    def believed(self, client: str, call: int, raw: bytes) -> None:
        if (client, call, raw) not in self._responses:
            raise Violation("app output", f"{client} believed a response that no copy gave")

    def spoke(self, replica: str, envelopes: Iterable[Envelope]) -> None:
        for vouch in (each for _, each in envelopes if isinstance(each, Vouch)):
            for output_hash in (each for each in vouch.output_hashes if each.index > vouch.since):
                if (
                    self.vouched.setdefault((replica, output_hash.index), output_hash.chain)
                    != output_hash.chain
                ):
                    raise Violation(
                        "vouches", f"{replica} vouched twice for entry {output_hash.index}"
                    )
