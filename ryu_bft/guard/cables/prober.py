"""Finds out what each port of one switch is cabled to, without any I/O.

A port is judged only by what arrives at that port. So a host, or a lying guard, can mislead us
about the cable that it is on, and about no other.
"""

import hmac
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from ryu_bft.common import limits
from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.messages.service import Cable, CableState, Member
from ryu_bft.common.openflow import rules, wire
from ryu_bft.common.rate import TokenBucket
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.requester import Requester
from ryu_bft.guard.cables import probe_frames as frames
from ryu_bft.guard.cables.probe_frames import ECHO, GREETING, SELF_TEST, Greeting
from ryu_bft.guard.lag import Lag

# A link gets an echo every round. Other ports get one, and a greeting, every second round.
ROUND_SECONDS, ROUNDS_PER_EDGE_PROBE = 0.5, 2
# A far end that is known is asked for its name this often.
ROUNDS_PER_CHECK = 6
# After a lost echo, several are sent at a time, as congestion may lose most of them.
RETRY_SECONDS, ECHOES_PER_RETRY = 0.1, 3
# Failures are counted in tries, and not in time, so that a starved guard accuses nobody.
TRIES_UNTIL_SILENT = 12
# The switch at the far end may be starting too, so a port that was never heard is not hurried.
TRIES_AT_START = 15
# Answers that come late stretch all of this: a try lasts so many lags, and a round so many.
LAGS_PER_TRY, LAGS_PER_ROUND, LONGEST_LAG = 2, 10, 1.0
FIRST_LOOK_SECONDS = 0.6
ROUNDS_UNTIL_MENDED = 3
TRIES_UNTIL_UNPLUGGED = 4
# An answer may take this long, beyond the link's delay.
NONCE_SECONDS = 5.0
# A question proves nothing by itself. It counts as heard only if it is this new by our clock.
FRESH_NANOSECONDS = 10**9
GREETINGS_PER_PORT_SECOND = 20

_End = tuple[str, int]


@dataclass(slots=True)
class _Port:
    number: int
    # The far end according to the topology, and the time there and back.
    declared: _End | None = None
    round_trip: float = 0.0
    peer: _End | None = None
    both_ways: bool = False
    # Questions since `peer` was last heard.
    peer_age: int = 0
    is_silent: bool = False
    is_echoing: bool = False
    is_new: bool = True
    # When the newest echo that came back was made.
    echoed: float = -math.inf
    # When to look at the echo that is under way. None if it is back.
    retry_at: float | None = None
    # Whether our own switch has shown, since the last try, that it sends and receives.
    passed_self_test: bool = False
    # For a port without a link: whether a switch was heard since the last try.
    was_heard: bool = False
    misses: int = 0
    streak: int = 0
    # How much longer than the link's delay its echoes take.
    lag: Lag = field(default_factory=lambda: Lag(2 * LONGEST_LAG))
    greetings: TokenBucket = field(default_factory=lambda: TokenBucket(GREETINGS_PER_PORT_SECOND))

    @property
    def state(self) -> CableState | None:
        """None for a port with nothing but hosts behind it."""
        if self.declared is None:
            return "stray" if self.peer or self.is_echoing else None
        if self.is_silent:
            return "silent"
        return "miswired" if self.peer not in (None, self.declared) else "ok"


class Prober:
    def __init__(self, near: Surroundings, requester: Requester, seed: bytes, clock: Clock) -> None:
        self._keys = requester.keys
        self._roster, self._seed, self._clock = requester.roster, seed, clock
        self._ports: dict[int, _Port] = {}
        self._unprobed: list[_Port] = []
        self._waiting: dict[int, _Port] = {}
        self._ever_heard: set[int] = set()
        self._nonces: frames.Nonces | None = None
        self._round = 0
        self._round_at = 0.0
        # That of this process and its own switch.
        self._lag = Lag(LONGEST_LAG)
        self._outs: list[bytes] = []
        self._started_at = math.inf
        # Switches in whose name a bad signature came. Their guards may have been given new keys.
        self.strangers: set[str] = set()
        self.orient(near)
        self.has_news = False

    def orient(self, near: Surroundings) -> None:
        """What each port has heard stays. A new link is silent until a probe has crossed it."""
        self._switches = set(near.switches)
        self._links = {k.port: ((k.peer, k.peer_port), 2e-6 * k.delay_us) for k in near.links}
        self._hosts = {host.port: host.mac for host in near.hosts}
        self.strangers &= self._switches
        for number, port in self._ports.items():
            declared, port.round_trip = self._links.get(number, (None, 0.0))
            if port.peer and port.peer[0] not in self._switches:
                port.peer, port.both_ways = None, False
            if declared != port.declared:
                port.declared, port.is_silent = declared, bool(declared) and not port.is_echoing
                port.misses, port.retry_at, port.is_new = 0, None, True
                self._waiting.pop(number, None)
                self._ever_heard.discard(number)
                self._unprobed.append(port)
        self.has_news = True

    # Findings

    def cables(self) -> tuple[Cable, ...]:
        """Should there be too many for a report, the faulty ones are kept."""
        found = [
            Cable(port.number, state, *port.peer, port.both_ways)
            if port.peer
            else Cable(port.number, state)
            for port in self._ports.values()
            if (state := port.state) and (state != "ok" or port.peer)
        ]
        found += (Cable(number, "down") for number in self._links if number not in self._ports)
        found.sort(key=lambda cable: (cable.state == "ok", cable.port))
        return tuple(sorted(found[: limits.CABLES_PER_SWITCH], key=lambda cable: cable.port))

    def unusable(self) -> frozenset[int]:
        """The ports that count as down. A declared host keeps its port, whatever it relays."""
        return frozenset(
            number
            for number, port in self._ports.items()
            if port.state not in (None, "ok") and number not in self._hosts
        )

    def has_looked(self) -> bool:
        """Whether every port has had its chance, so that a restart does not hide a known fault."""
        if not self._clock.passed(self._started_at + FIRST_LOOK_SECONDS):
            return False
        return all(p.is_echoing or p.is_silent for p in self._ports.values() if p.declared)

    def admits(self, number: int, frame: bytes) -> bool:
        """What comes over a wrong cable would teach the replicas wrong places for hosts."""
        port = self._ports.get(number)
        if port is None or port.state in (None, "ok"):
            return True
        return frame[6:12] == self._hosts.get(number)

    def learn_keys(self, members: Iterable[Member]) -> None:
        for member in members:
            self._roster[member.name] = member
            self.strangers.discard(member.name)
            self.has_news = True

    # From the switch

    def on_ports(self, up: Iterable[int]) -> None:
        known, self._ports = self._ports, {}
        for number in up:
            if number in rules.PORTS:
                fresh = _Port(number, *self._links.get(number, ()))
                self._ports[number] = known.get(number, fresh)
        self._unprobed = [port for port in self._ports.values() if port.is_new]
        self._waiting = {n: port for n, port in self._waiting.items() if n in self._ports}
        self.has_news = True

    def on_frame(self, number: int, frame: bytes, serial: int) -> None:
        port = self._ports.get(number)
        if port is None or self._nonces is None:
            return
        before = port.state, port.peer, port.both_ways
        kind, payload = frames.parse(frame)
        if kind == GREETING:
            self._on_greeting(port, payload, serial)
        elif (made := self._made_at(kind, port, payload)) is None:
            return
        elif kind == SELF_TEST:
            port.passed_self_test = True
            self._lag.observe(self._clock.now - made, self._clock.now)
        elif made > port.echoed:
            port.echoed = made
            port.lag.observe(self._clock.now - made - port.round_trip, self._clock.now)
            self._on_echo(port, serial)
        self.has_news |= before != (port.state, port.peer, port.both_ways)

    def _on_echo(self, port: _Port, serial: int) -> None:
        has_faltered = port.misses > 0 or not port.is_echoing
        port.is_echoing, port.misses, port.retry_at = True, 0, None
        self._waiting.pop(port.number, None)
        port.was_heard = True
        port.streak += 1
        if port.streak >= ROUNDS_UNTIL_MENDED or port.number not in self._ever_heard:
            port.is_silent = False
        if port.declared:
            self._ever_heard.add(port.number)
        # It may have been plugged into something else meanwhile.
        if has_faltered:
            self._greet(port, serial)

    def _on_greeting(self, port: _Port, payload: bytes, serial: int) -> None:
        greeting = frames.parse_greeting(payload) if port.greetings.take(self._clock.now) else None
        if greeting is None or greeting.signer not in self._switches:
            return
        sender = greeting.signer, greeting.port
        if greeting.is_answer:
            counts = self._made_at(GREETING, port, greeting.nonce) is not None
        else:
            self._send_greeting(port, Greeting(port.number, True, greeting.nonce, serial))
            # A stray cable that works one way only brings questions, and can still make a loop.
            is_fresh = abs(serial - greeting.sent) < FRESH_NANOSECONDS
            is_reflection = sender == (self._keys.name, port.number)
            counts = is_fresh and not (port.declared or is_reflection)
        if not (counts and greeting.port in rules.PORTS):
            return
        if not self._keys.verify(greeting):
            if greeting.is_answer and len(self.strangers) < limits.KEYS_PER_REPORT:
                self.has_news |= greeting.signer not in self.strangers
                self.strangers.add(greeting.signer)
            return
        is_better = sender == port.declared or greeting.is_answer > port.both_ways
        # Behind a plain bridge several may answer. We keep to one for as long as it does.
        if sender != port.peer and (port.peer is None or port.peer_age > 1 or is_better):
            port.peer, port.both_ways = sender, False
            if not greeting.is_answer:
                self._greet(port, serial)
        if sender == port.peer:
            port.peer_age = 0
            port.both_ways |= greeting.is_answer
            port.was_heard = True

    def _made_at(self, kind: int, port: _Port, nonce: bytes) -> float | None:
        made = self._nonces.made_at(kind, port.number, nonce) if self._nonces else None
        is_new = made is not None and self._clock.now - made < NONCE_SECONDS + port.round_trip
        return made if is_new else None

    # Stepping

    def step(self, serial: int) -> list[bytes]:
        """The packet-outs that are due."""
        clock = self._clock
        if self._nonces is None:
            # The time sets this run's nonces apart from those of earlier ones.
            self._nonces = frames.Nonces(hmac.digest(self._seed, b"probes %d" % serial, "sha256"))
        for port in list(self._waiting.values()):
            if port.retry_at is not None and clock.passed(port.retry_at):
                self._retry(port)
        if clock.passed(self._round_at):
            self._begin_round()
        for port in self._unprobed:
            (self._probe_link if port.declared else self._probe_edge)(port, serial)
            port.is_new = False
            self._started_at = min(self._started_at, clock.now)
        outs, self._outs, self._unprobed = self._outs, [], []
        return outs

    def _begin_round(self) -> None:
        clock, ports = self._clock, list(self._ports.values())
        # One slow link is congested. If all are slow, the switches are.
        lags = [port.lag.lasting for port in ports if port.declared and port.is_echoing]
        self._lag.observe(clock.now - self._round_at if self._round else 0, clock.now)
        lag = min(max(self._lag.lasting, min(lags or [0])), LONGEST_LAG)
        rounds = max(1, int(LAGS_PER_ROUND * lag / ROUND_SECONDS))
        # Guards in one process then share their waking, and so do their switches.
        self._round_at = (clock.now // ROUND_SECONDS + rounds) * ROUND_SECONDS
        clock.passed(self._round_at)
        self._round += 1
        self._unprobed = ports

    def _patience(self, port: _Port) -> float:
        """A silent link is not hurried, but must answer every round to count as mended."""
        is_urgent = port.number in self._ever_heard and not port.is_silent
        lag = max(port.lag.seconds, self._lag.seconds)
        return max(RETRY_SECONDS if is_urgent else 2 * ROUND_SECONDS / 3, LAGS_PER_TRY * lag)

    def _probe_link(self, port: _Port, serial: int) -> None:
        if port.retry_at is None:
            self._echo(port)
            port.retry_at = self._clock.after(port.round_trip + self._patience(port))
            self._waiting[port.number] = port
        is_due = self._round % ROUNDS_PER_CHECK == 0 or port.peer is None or port.peer_age > 0
        if port.is_echoing and is_due:
            self._greet(port, serial)

    def _retry(self, port: _Port) -> None:
        port.misses += port.passed_self_test
        tries = TRIES_UNTIL_SILENT if port.number in self._ever_heard else TRIES_AT_START
        if port.is_silent or port.misses >= tries + port.round_trip // RETRY_SECONDS:
            self.has_news |= not port.is_silent
            port.is_silent, port.is_echoing, port.peer, port.both_ways = True, False, None, False
            port.streak, port.retry_at = 0, None
            del self._waiting[port.number]
            return
        self._echo(port, ECHOES_PER_RETRY)
        self._self_test(port)
        port.retry_at = self._clock.after(self._patience(port))

    def _probe_edge(self, port: _Port, serial: int) -> None:
        is_settled = port.was_heard and port.both_ways
        rounds = ROUNDS_PER_CHECK if is_settled else ROUNDS_PER_EDGE_PROBE
        if self._round % rounds and not port.is_new:
            return
        port.misses = 0 if port.was_heard else port.misses + port.passed_self_test
        port.was_heard = False
        if port.misses >= TRIES_UNTIL_UNPLUGGED:
            port.is_echoing, port.peer, port.both_ways, port.misses = False, None, False, 0
            self.has_news = True
        self._echo(port, ECHOES_PER_RETRY if port.misses > 1 else 1)
        self._greet(port, serial)
        if port.state:
            self._self_test(port)

    def _echo(self, port: _Port, copies: int = 1) -> None:
        port.passed_self_test = False
        self._outs += [wire.packet_out(port.number, self._frame(ECHO, port))] * copies

    def _self_test(self, port: _Port) -> None:
        """It takes the way of an echo that has come back: through the rules, to us."""
        self._outs.append(
            wire.packet_out(wire.PORT_TABLE, self._frame(SELF_TEST, port), port.number)
        )

    def _greet(self, port: _Port, serial: int) -> None:
        port.peer_age += 1
        self._send_greeting(port, Greeting(port.number, False, self._nonce(GREETING, port), serial))

    def _send_greeting(self, port: _Port, greeting: Greeting) -> None:
        frame = frames.greeting_frame(self._keys.sign(greeting))
        self._outs.append(wire.packet_out(port.number, frame))

    def _frame(self, kind: int, port: _Port) -> bytes:
        return frames.frame(kind, self._nonce(kind, port))

    def _nonce(self, kind: int, port: _Port) -> bytes:
        assert self._nonces is not None
        return self._nonces.make(kind, port.number, self._clock.now)
