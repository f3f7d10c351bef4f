"""Simulated shells around a hosting replica, its copy of the app, a guard and a client."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from typing import Protocol

from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.charter import Succession
from ryu_bft.common.messages.hosting import RESPONSE_QUERY, HttpCall
from ryu_bft.common.messages.service import Answer, Feed, Query, Rows
from ryu_bft.common.openflow import timestamps, wire
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.membership.committee import members_of
from ryu_bft.consensus.requester import Requester
from ryu_bft.guard.hosted.relay import Relay
from ryu_bft.hosting.entries import AppOutput, Entry, Restore, decode_entry
from ryu_bft.hosting.memory import records
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.hosted.app import (
    CopyFailedError,
    DigestApp,
    Packet,
    Reply,
)
from ryu_bft.lab.simulation.hosted.checks import START_DATE, AppHistory
from ryu_bft.lab.simulation.hosted.probe_clock import RETURN_PORT, ProbeClock
from ryu_bft.lab.simulation.network import Envelope
from ryu_bft.lab.simulation.processes import ClientProcess, Environment, ReplicaProcess
from ryu_bft.replica.hosted.core import Hosting
from ryu_bft.replica.hosted.supervisor import Exit
from ryu_bft.replica.ready import (
    CodeInUse,
    CopyOrder,
    GiveEntry,
    Ready,
    StartCopy,
    StartTrial,
    StopCopy,
)
from ryu_bft.state.transaction import View

HANG_SECONDS = 0.1
_PACKET_RATE = 500
_REDIAL_SECONDS, _TRIAL_SECONDS = 0.1, 0.02


class HostingEnvironment(Environment, Protocol):
    app_history: AppHistory
    slot_seconds: float
    ballast: bytes | None

    def new_serial(self) -> int: ...
    def check_head(self, replica: "HostingReplica") -> None: ...


class SimulatedCopy:
    """In place of the child process. It deals with one entry at a time."""

    def __init__(self, replica: "HostingReplica", run: int) -> None:
        self.run = run
        self.app = DigestApp(replica.data_file, self._on_packet)
        self.app.ballast = replica.environment.ballast
        self._replica, self._history = replica, replica.app_history
        self._probe_clock = ProbeClock()
        self._entries: deque[bytes] = deque()
        self._index = 0
        self._serials: dict[str, int] = {}

    def give(self, entry: bytes) -> None:
        self._entries.append(entry)
        if len(self._entries) == 1:
            self._work_soon()

    def _work_soon(self) -> None:
        network = self._replica.network
        network.at(max(network.now, self._replica.copy_busy_until) + 0.0002, self._work)

    def _work(self) -> None:
        replica, network = self._replica, self._replica.network
        if not (replica.is_up and replica.copy is self):
            return
        entry = decode_entry(self._entries[0])
        replica.check_loading(entry)
        if replica.is_correct and self._index and entry.index != self._index + 1:
            raise Violation("app input", f"entry {entry.index} came after {self._index}")
        self._index = entry.index
        try:
            output = self.app.deal_with(entry)
        except CopyFailedError as failure:
            self._history.failed(self.run)
            how, delay = ("hung", HANG_SECONDS) if failure.has_hung else ("crashed", 0.0)
            network.at(network.now + delay, replica.end_copy, self, how)
            return
        self._record(output)
        for reading in self._probe_clock.readings(entry, output):
            self._history.read_clock(reading, entry.time)
        replica.hosting.on_output(output)
        replica.wake(network.now + network.gathering)
        self._entries.popleft()
        if self._entries:
            self._work_soon()

    def _record(self, output: AppOutput) -> None:
        for written in output.written:
            session = written.continuation.session
            for raw in written.messages:
                self._history.wrote(self._replica.name, session, raw)
        if output.memory and self._replica.is_correct:
            self._history.gave_snapshot(output.index, output.memory.data)
        for each in output.responses:
            self._history.responded(each.client, each.call, encode(each.response))

    def _on_packet(self, switch: str, packet: Packet, is_admitted: bool) -> None:
        if self._replica.is_correct:
            if packet.serial <= self._serials.get(switch, 0):
                raise Violation("app input", f"{packet} of {switch} came twice, or out of order")
            self._serials[switch] = packet.serial
            if not is_admitted:
                self._history.screened(switch, packet)


class HostingReplica(ReplicaProcess):
    def __init__(
        self, world: HostingEnvironment, name: str, charters: Sequence[Succession] = ()
    ) -> None:
        self.app_history = world.app_history
        self.key = b""
        # How far its wall clock is from the truth.
        self.clock_error = 0.0
        # On its disk: what each copy reads as it starts, and the version of the app's code.
        self.data_file, self.code = b"", 0
        # Only a trial that an administrator asks for finds this out.
        self.has_unfit_code = False
        self.copy: SimulatedCopy | None = None
        self.copy_busy_until = 0.0
        self.environment = world
        self._code_in_use: dict[tuple[int, int], int] = {}
        self._trial: StartTrial | None = None
        self._kills: Counter[int] = Counter()
        self._orders: list[CopyOrder] = []
        super().__init__(world, name, charters)

    @property
    def hosting(self) -> Hosting:
        assert self.node.hosting
        return self.node.hosting

    @property
    def wall(self) -> float:
        return START_DATE + self.network.now + self.clock_error

    def start(self) -> None:
        world, self._trial = self.environment, None
        self.copy, self.key = None, world.cluster.scheme.keypair(world.seed_of(self.name))[0]
        super().start()
        self.hosting.pulses.slot_seconds = world.slot_seconds

    def step(self) -> float:
        alarm = super().step()
        for order in self._orders if self.is_up else ():
            if isinstance(order, GiveEntry):
                if self.copy:
                    self.copy.give(order.entry)
            elif isinstance(order, StartCopy | StopCopy):
                self.copy = self._start_copy(order) if isinstance(order, StartCopy) else None
            else:
                self._trial = order if isinstance(order, StartTrial) else None
                self.network.at(self.network.now + _TRIAL_SECONDS, self._end_trial, self._trial)
        if self.is_correct and self.is_up:
            self.environment.check_head(self)
        return alarm

    def send(self, envelopes: Iterable[Envelope]) -> None:
        envelopes = list(envelopes)
        if self.is_correct:
            self.app_history.spoke(self.name, envelopes)
        super().send(envelopes)

    def end_copy(self, copy: SimulatedCopy, how: Exit) -> None:
        if self.is_up and self.copy is copy:
            self.network.log(self.label, f"ITS COPY HAS {how.upper()}")
            self.copy = None
            self.hosting.on_exit(how, copy.app.suspect)
            self.wake(self.network.now)

    def check_loading(self, entry: Entry) -> None:
        if isinstance(entry.input, Restore) and self.is_correct:
            self.app_history.loads_snapshot(self.name, entry.index, entry.input.data)

    # Faults of this machine alone

    def kill_copy(self) -> None:
        """It is rebuilt. The second time, the replica may take the app to be at fault."""
        if copy := self.copy:
            self._kills[copy.run] += 1
            if self._kills[copy.run] > 1:
                self.app_history.lost(self.name, copy.run)
            self.end_copy(copy, "crashed")

    def hang_copy(self) -> None:
        if copy := self.copy:
            self.app_history.lost(self.name, copy.run)
            self.end_copy(copy, "hung")

    def spoil_copy(self) -> None:
        """From now on it writes otherwise than the others."""
        if copy := self.copy:
            self.network.log(self.label, "ITS COPY DIFFERS")
            self.app_history.lost(self.name, copy.run)
            copy.app.memory += b"spoilt"

    def delay_copy(self, seconds: float) -> None:
        self.network.log(self.label, f"ITS COPY LAGS by {seconds} s")
        self.copy_busy_until = self.network.now + seconds

    def step_clock(self, seconds: float) -> None:
        self.network.log(self.label, f"ITS WALL CLOCK STEPS by {seconds} s")
        self.clock_error += seconds

    def _step_core(self) -> Ready:
        ready = self.node.step(self.network.now, self.world.budget, self.wall)
        self._orders = ready.orders
        return ready

    def _start_copy(self, order: StartCopy) -> SimulatedCopy | None:
        run = order.code.run
        if not self._is_unchanged(order.code):
            self.app_history.lost(self.name, run)
            self.hosting.on_exit("changed")
            return None
        if not order.is_restored:
            self.app_history.started(self.name, run, self.data_file)
        self.hosting.on_code(self._code_hash)
        return SimulatedCopy(self, run)

    def _end_trial(self, trial: StartTrial | None) -> None:
        if trial and trial is self._trial and self.is_up:
            self.check_loading(decode_entry(trial.entry))
            is_changed = trial.same_as is not None and not self._is_unchanged(trial.same_as)
            if trial.same_as and is_changed and self.copy is None:
                self.app_history.lost(self.name, trial.same_as.run)
            renewal = records.read(View(self.node.machine.partitions)).renewal
            is_unfit = self.has_unfit_code and renewal is not None and renewal.cause == "asked"
            self.hosting.on_trial(self._code_hash, "it is unfit" * (is_changed or is_unfit))

    @property
    def _code_hash(self) -> bytes:
        return b"%d" % self.code

    def _is_unchanged(self, in_use: CodeInUse) -> bool:
        began_with = self._code_in_use.setdefault((in_use.run, in_use.version), self.code)
        return began_with == self.code and in_use.digest in (b"", self._code_hash)


class RelayProcess(ClientProcess):
    """A guard, with its switch and the hosts there."""

    def __init__(self, world: HostingEnvironment, name: str) -> None:
        super().__init__(world, name)
        self.relay = Relay(self.requester, self.clock, _PACKET_RATE)
        # The serials of the packets that the app has answered, and why each session ended.
        self.answered: set[int] = set()
        self.endings: list[str] = []
        self._last_written = b""
        self._environment = world
        self._session = 0
        self._open()

    @property
    def is_greeted(self) -> bool:
        return self.relay.following.last > 0

    def restart(self) -> None:
        self.network.log(self.label, "RESTARTS")
        world, known, self.clock = self.world, self.requester.charter_history, Clock()
        self.requester = Requester(world.cluster, self.name, world.seed_of(self.name), self.clock)
        self.relay = Relay(self.requester, self.clock, _PACKET_RATE)
        self.requester.rekey(known.roster_number, members_of(known.first).values())
        for succession in known.successions:
            self.requester.learn(succession)
        world.reconnect(self)
        self._open()

    def lose_switch(self) -> None:
        self.network.log(self.label, "LOSES ITS SWITCH")
        # What it has agreed on is written first, as a real guard steps after each read.
        self.wake(self.step())
        self.relay.close()
        self.network.at(self.network.now + _REDIAL_SECONDS, self._open)

    def packet(self, verb: str = "echo", port: int = 1, padding: int = 0) -> int:
        """Returns its serial."""
        packet = Packet(port, verb, self._environment.new_serial())
        self.network.log(self.label, f"hears {packet}")
        if verb in ("hang", "crash"):
            self._environment.app_history.harmful.add((self.name, port))
        self.relay.on_packet(port, packet.to_openflow(padding), self.network.now)
        self.wake(self.network.now)
        return packet.serial

    def lie_about_time(self, left: int, heard: int) -> None:
        """It returns the app's latest packet, and says when that left and when it came back."""
        self.network.log(self.label, f"LIES that a probe took from {left} to {heard}")
        frame = wire.parse_packet_out(self._last_written)[1]
        for number, time in ((1 + self.relay.following.last, left), (timestamps.HEARD, heard)):
            self.relay.on_message(timestamps.timestamp(number, time, wire.VERSION))
        self.relay.on_message(wire.packet_in(RETURN_PORT, frame, 0))
        self.wake(self.network.now)

    def receive(self, sender: str, message: Message) -> None:
        self.relay.receive(sender, message, self.network.now)

    def step(self) -> float:
        orders = self.relay.step(self.serial(), self.network.now)
        for raw in orders.to_switch:
            self._environment.app_history.passed_on(self.name, self._session, raw)
            self.answered.add(Reply.of(raw).serial)
            self._last_written = raw
        if orders.ending:
            self.network.log(self.label, f"ENDS ITS SESSION: {orders.ending}")
            self.endings.append(orders.ending)
            self.network.at(self.network.now + _REDIAL_SECONDS, self._open)
        self.send(orders.messages)
        return self.clock.alarm

    def _open(self) -> None:
        if not self.relay.following.session:
            self._session = self._environment.new_serial()
            self.relay.open(self._session)
            self.wake(self.network.now)


class HttpClient(ClientProcess):
    """As `ryu-bft rest`, it believes the response that f + 1 replicas give."""

    def __init__(self, world: HostingEnvironment, name: str) -> None:
        super().__init__(world, name)
        self.responses: dict[int, bytes] = {}
        self._history = world.app_history
        # For each call and response, who gave it, and under which key.
        self._givers: defaultdict[tuple[int, bytes], dict[str, bytes | None]] = defaultdict(dict)

    def call(self, verb: str = "echo", body: bytes = b"") -> None:
        self.submit(Feed(encode(HttpCall("GET", f"/{verb}", (), body))), self._ask_for_response)

    def receive(self, sender: str, message: Message) -> None:
        if not isinstance(message, Rows):
            super().receive(sender, message)
        elif message.rows:
            call, raw = message.nonce, message.rows[0]
            givers, key_of = self._givers[call, raw], self.requester.key_of
            givers[sender] = key_of(sender)
            present = [name for name, key in givers.items() if key == key_of(name)]
            if self.requester.evidence_pool.is_witness(present):
                self._history.believed(self.name, call, raw)
                self.responses[call] = raw

    def _ask_for_response(self, answer: Answer) -> None:
        if answer.status == "done":
            query = Query(int(answer.payload), RESPONSE_QUERY + answer.payload)
            self.send([(self.requester.replicas, query)])
