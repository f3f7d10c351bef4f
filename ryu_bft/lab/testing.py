"""Testing an application without root, switches or sockets."""

import gc
import importlib
import os
import pickle
import random
import runpy
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date, datetime
from functools import partial
from hashlib import sha256
from itertools import product, takewhile
from traceback import walk_stack
from types import FrameType
from typing import Any

import msgspec

from ryu_bft.common import levels, limits, packets
from ryu_bft.common.errors import InputError, RefusedError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.notice import Notice
from ryu_bft.common.messages.service import (
    Body,
    Command,
    Member,
    PacketIn,
    PortsUp,
    Request,
    RulesIdle,
    Verdict,
)
from ryu_bft.common.openflow import table, wire
from ryu_bft.common.openflow.rules import CONTROLLER, Rule
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import End, Host, Topology
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.lab.simulation import pipeline
from ryu_bft.state.application import Application
from ryu_bft.state.machine import Machine

# A request, or the payload of a query.
Step = Request | bytes

_MOST_REMINDERS = 5000
_HASH_SEEDS = ("1", "2", "3", "4")
_IN_REPLAY = "RYU_BFT_REPLAY"
_CLOCKS = ("time", "monotonic", "perf_counter", "process_time")
_FORBIDDEN = {
    **{getattr(time, name + ns): "reads the clock" for name in _CLOCKS for ns in ("", "_ns")},
    **dict.fromkeys((time.gmtime, time.localtime), "reads the clock"),
    **dict.fromkeys((date.today, datetime.now, datetime.utcnow), "reads the clock"),
    **dict.fromkeys((os.urandom, random.random, random.getrandbits), "uses randomness"),
}


class _StrictMachine(Machine):
    def on_failure(self, error: Exception, where: str) -> None:
        raise error


def _machine(application: Application, level: int = levels.HIGHEST) -> Machine:
    guards = [Member(switch.name, "guard", bytes(32)) for switch in application.topology.switches]
    clients = [Member(name, "client", bytes(32)) for name in ("client1", "client2")]
    founders = [*guards, *clients, Member("admin", "admin", bytes(32))]
    return _StrictMachine(application, founders, level)


class Testbed:
    """One replica, and switches that obey it at once. An application's exceptions are raised."""

    __test__ = False

    def __init__(
        self, application: type[Application], topology: str | Topology = "ring:4", **options: Any
    ) -> None:
        self.topology = load_topology(topology) if isinstance(topology, str) else topology
        # Each packet that the application sent with `emit`: switch, port and bytes.
        self.emitted: list[tuple[str, int, bytes]] = []
        # What guards would have logged.
        self.notices: list[Notice] = []
        self.machine = _machine(application(self.topology, **options))
        self.steps: list[Step] = []
        self._hosts = {(host.switch, host.port): host for host in self.topology.hosts}
        self._cables = self.topology.far_ends()
        self._down: set[End] = set()

    def call(self, payload: bytes, caller: str = "admin") -> bytes:
        """As `Client.call`, by "admin", "client1" or "client2"."""
        return self._request(caller, Command(payload))

    def query(self, payload: bytes) -> list[bytes]:
        self.steps.append(payload)
        return list(self.machine.query(payload))

    def packet_in(self, switch: str, port: int, frame: bytes) -> Verdict:
        answer = self._request(switch, PacketIn(port, frame[: limits.PACKET_HEADER_BYTES]))
        verdict: Verdict = msgspec.msgpack.decode(answer, type=Verdict | Notice)
        if isinstance(verdict, Notice):
            self.notices.append(verdict)
        return Verdict(verdict.forward, verdict.reply)

    def send(self, src: str, dst: str, dst_port: int = 80, src_port: int = 40_000) -> bool:
        """Whether a TCP packet gets through, by the rules and by what the application decides."""
        source, destination = self._host(src), self._host(dst)
        frame = packets.tcp_frame(source, destination, dst_port, src_port)
        at, seen = (source.switch, source.port), set()
        while at not in self._down:
            if at in seen:
                raise AssertionError(f"the packet from {src} to {dst} goes in a loop through {at}")
            seen.add(at)
            output = self._output(*at, frame)
            if output == CONTROLLER and self._is_passed_on(*at, frame):
                output = self._output(*at, frame)
                if output == CONTROLLER:
                    raise AssertionError(f"{at[0]} passes the packet on, but has no rule for it")
            if output is None or output == at[1] or (at[0], output) in self._down:
                break
            if (at[0], output) not in self._cables:
                return self._hosts.get((at[0], output)) == destination
            at = self._cables[at[0], output]
        return False

    def set_link(self, a: str, b: str, *, up: bool) -> None:
        """Every link between two switches, or that between a switch and a host, either way."""
        ports = {near for near, far in self._cables.items() if {near[0], far[0]} == {a, b}}
        ports |= {at for at, host in self._hosts.items() if {host.name, host.switch} == {a, b}}
        if not ports:
            raise InputError(f"there is no link between {a} and {b}")
        self._down = self._down - ports if up else self._down | ports
        for switch in sorted({switch for switch, _ in ports}):
            live = set(self.topology.used_ports()) - self._down
            self.report_ports(switch, [port for name, port in live if name == switch])

    def report_ports(self, switch: str, ports: Iterable[int]) -> None:
        self._request(switch, PortsUp(tuple(sorted(ports))))

    def expire(self, switch: str) -> None:
        """Report every rule that has `idle_seconds` as unused."""
        for rule in self.rules(switch):
            if rule.idle_seconds:
                key = table.rule_key(rule.priority, rule.match.encode())
                self._request(switch, RulesIdle((key,)))

    def rules(self, switch: str) -> list[Rule]:
        """Highest priority first."""
        held = pipeline.rules_in(self.machine.table(switch).contents())
        return [rule for rule in held if not rule.table]

    def _request(self, caller: str, body: Body) -> bytes:
        """Then, as guards would, whatever the application has left reminders for."""
        answer = self._execute(caller, body)
        for _ in range(_MOST_REMINDERS):
            tables = ((name, self.machine.table(name)) for name in sorted(self.machine.switches))
            due = [
                (held.entries[key][8:16], name, key)
                for name, held in tables
                for key in held.reminders
            ]
            if not due:
                return answer
            _, switch, key = min(due)
            self._execute(switch, RulesIdle((key,)))
        raise AssertionError("the router's work never ends: does `on_idle` call `super()`?")

    def _execute(self, caller: str, body: Body) -> bytes:
        request = Request(len(self.steps) + 1, body, signer=caller)
        if not self.machine.permits(request):
            raise InputError(f"{caller!r} cannot send that; name a switch, or a client for `call`")
        self.steps.append(request)
        outcome = self.machine.execute([request])
        for update in self.machine.apply(outcome).updates:
            outs = [raw for raw in update.openflow if raw[1] == wire.Type.PACKET_OUT]
            self.emitted += [(update.switch, *wire.parse_packet_out(raw)) for raw in outs]
        [result] = outcome.results
        if result.status != "done":
            raise RefusedError(result.payload.decode(errors="replace"))
        return result.payload

    def _is_passed_on(self, switch: str, port: int, frame: bytes) -> bool:
        try:
            return self.packet_in(switch, port, frame).forward
        except RefusedError:
            return False

    def _host(self, name: str) -> Host:
        for host in self.topology.hosts:
            if host.name == name:
                return host
        raise InputError(f"{self.topology.name} has no host {name!r}")

    def _output(self, switch: str, port: int, frame: bytes) -> int | None:
        return next(iter(pipeline.outputs(self.rules(switch), port, frame)), None)


def check_determinism(
    application: type[Application],
    script: Callable[[Testbed], object],
    topology: str | Topology = "ring:4",
    **options: Any,
) -> None:
    """Raises `AssertionError`, with the cause, if replicas could differ on what `script` does."""
    if os.environ.get(_IN_REPLAY):
        raise RuntimeError('call check_determinism in a test, or under `if __name__ == "__main__"`')
    bed = Testbed(application, topology, **options)
    script(bed)
    if not bed.steps:
        raise InputError("the script made no request and no query, so there is nothing to check")
    make = partial(application, bed.topology, **options)
    with _forbidding_clocks_and_dice():
        expected = _replay(make, bed.steps)
    trials = {
        "two runs of it differ: it uses randomness, or keeps state in a global": {},
        "it keeps state on `self`, which a restart loses": {"restart": True},
        "executing a request changes it, even if the outcome is thrown away": {"rehearse": True},
    }
    for cause, how in trials.items():
        _compare(expected, _replay(make, bed.steps, **how), bed.steps, cause)
    for trace in _replay_in_fresh_processes(application, options, bed):
        cause = "it depends on the process: on the order of a set, on `hash`, `id` or a global"
        _compare(expected, trace, bed.steps, cause)


def simulate(
    application: type[Application],
    commands: Sequence[bytes] = (),
    protocols: Iterable[str] = PROTOCOL_NAMES,
    seeds: Iterable[int] = range(10),
    **options: Any,
) -> Counter[str]:
    """Run four replicas through lies, crashes and partitions, on `ring:3` and `ring:4`.

    Clients call with some of `commands`, while hosts send packets and links fail. Returns how
    many of those calls were "done" and "refused". Raises `AssertionError` on a violation.
    """
    from ryu_bft.lab.simulation.options import Options
    from ryu_bft.lab.simulation.processes import ClientProcess
    from ryu_bft.lab.simulation.scenario import STORM_SECONDS, Scenario

    tally: Counter[str] = Counter()

    def call(client: ClientProcess, payload: bytes) -> None:
        client.submit(Command(payload), lambda answer: tally.update([answer.status]))

    for protocol, seed in product(protocols, seeds):
        dice = random.Random(seed)
        settings = Options(protocol, replicas=4, application=partial(application, **options))
        scenario = Scenario(settings, dice, None)
        world = scenario.world
        for payload in dice.choices(commands, k=8) if commands else ():
            client = world.clients[dice.choice(("admin", "admin", "client1"))]
            world.network.at(dice.uniform(0, 0.9 * STORM_SECONDS), call, client, payload)
        try:
            scenario.play()
        except Exception as error:
            raise AssertionError(f"{protocol}, seed {seed}: {error}") from error
    return tally


def _replay(
    make: Callable[[], Application],
    steps: Sequence[Step],
    restart: bool = False,
    rehearse: bool = False,
) -> list[bytes]:
    """A digest of the start and of each step. Replicas restart, and OBFT throws outcomes away."""
    machine = _machine(make())
    trace = [machine.digest()]
    for step in steps:
        if restart:
            snapshot, machine = machine.snapshot(), _machine(make())
            machine.restore(snapshot)
        if isinstance(step, bytes):
            trace.append(sha256(encode(sorted(machine.query(step)))).digest())
            continue
        if rehearse:
            machine.execute([step])
        outcome = machine.execute([step])
        machine.apply(outcome)
        trace.append(outcome.digest)
    return trace


def _compare(expected: list[bytes], trace: list[bytes], steps: Sequence[Step], cause: str) -> None:
    for step, wanted, got in zip(("`start`", *steps), expected, trace, strict=True):
        if wanted != got:
            where = f"{step.body} from {step.signer}" if isinstance(step, Request) else step
            where = f"the query {where!r}" if isinstance(where, bytes) else where
            raise AssertionError(f"the application is not deterministic: {cause}. See {where}")


@contextmanager
def _forbidding_clocks_and_dice() -> Iterator[None]:
    """Comparing runs would miss a clock that is read in hours, or a draw that seldom matters."""
    found = []

    def watch(frame: FrameType, event: str, function: Any) -> None:
        if event == "c_call" and function in _FORBIDDEN:
            # Logging reads the clock, and may. So may a module while it is being imported.
            callers = takewhile(lambda each: each[0].f_code != _replay.__code__, walk_stack(frame))
            modules = [caller.f_globals.get("__name__", "") for caller, _ in callers]
            if not any(module.startswith(("logging", "importlib")) for module in modules):
                place = f"{frame.f_code.co_filename}, line {frame.f_lineno}"
                found.append(f"it {_FORBIDDEN[function]} ({function.__name__}, in {place})")

    previous, was_collecting = sys.getprofile(), gc.isenabled()
    # The collector's callbacks and finalisers would be taken for the application's doing.
    gc.disable()
    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(previous)
        if was_collecting:
            gc.enable()
    if found:
        raise AssertionError(f"the application is not deterministic: {found[0]}")


def _replay_in_fresh_processes(
    application: type[Application], options: dict[str, Any], bed: Testbed
) -> list[list[bytes]]:
    module, name = application.__module__, application.__qualname__
    source = getattr(sys.modules[module], "__file__", None)
    if source is None or "." in name:
        raise InputError(f"define {name} at the top level of a file, for other processes to load")
    job = pickle.dumps((module, source, name, bed.topology, options, bed.steps))
    argv = [sys.executable, "-c", f"import {__name__} as testing; testing._replay_as_told()"]
    env = {**os.environ, _IN_REPLAY: "1", "PYTHONPATH": os.pathsep.join(sys.path)}

    def replay(seed: str) -> list[bytes]:
        seeded = env | {"PYTHONHASHSEED": seed}
        done = subprocess.run(argv, input=job, capture_output=True, env=seeded)
        if done.returncode:
            raise AssertionError(f"the application fails in a new process:\n{done.stderr.decode()}")
        return [bytes.fromhex(word.decode()) for word in done.stdout.splitlines()[-1].split()]

    with ThreadPoolExecutor() as pool:
        return list(pool.map(replay, _HASH_SEEDS))


def _replay_as_told() -> None:
    module, source, name, topology, options, steps = pickle.load(sys.stdin.buffer)
    try:
        application = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        application = runpy.run_path(source)[name]
    trace = _replay(partial(application, topology, **options), steps)
    print("\n", *(digest.hex() for digest in trace))
