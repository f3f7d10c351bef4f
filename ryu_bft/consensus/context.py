"""Puts one replica's consensus together. Each part is handed what it needs; none is handed this."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.charter import Charter
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.closing.agreement import Closing
from ryu_bft.consensus.closing.complaints import Complainers
from ryu_bft.consensus.closing.payload_store import Library
from ryu_bft.consensus.epoch import Epoch
from ryu_bft.consensus.execution.executor import Executor, Listener
from ryu_bft.consensus.execution.outcomes import Outcomes
from ryu_bft.consensus.execution.parts import Wants
from ryu_bft.consensus.execution.segments import Cut, Segments, cut
from ryu_bft.consensus.machine import StateMachine
from ryu_bft.consensus.membership.committee import Committee
from ryu_bft.consensus.membership.groups import Groups
from ryu_bft.consensus.membership.local import Seat
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.evidence import Jury
from ryu_bft.consensus.peers.scoring import Conduct
from ryu_bft.consensus.peers.suspicion import Lateness, Suspicion
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.pool import Pool
from ryu_bft.consensus.protocols.intake import Intake
from ryu_bft.consensus.protocols.mpbft import Mpbft
from ryu_bft.consensus.protocols.obft import Obft
from ryu_bft.consensus.protocols.protocol import Protocol
from ryu_bft.consensus.protocols.sbft import Sbft
from ryu_bft.consensus.protocols.voting import Voting
from ryu_bft.consensus.timers import Pace

PROTOCOLS: dict[str, type[Protocol]] = {"mpbft": Mpbft, "sbft": Sbft, "obft": Obft}


class Rules(NamedTuple):
    """What a level may do differently: how it reports, vouches, and divides a batch."""

    library: type[Library] = Library
    outcomes: type[Outcomes] = Outcomes
    cut: Cut = cut


class Context:
    """The parts that outlast an epoch."""

    def __init__(
        self,
        committee: Committee,
        machine: StateMachine,
        listener: Listener,
        keys: Keyring,
        clock: Clock,
        pace: Pace,
        outbox: Outbox,
    ) -> None:
        self.machine, self.listener = machine, listener
        self.keys, self.clock, self.pace, self.outbox = keys, clock, pace, outbox
        self.seat = Seat(committee, keys, outbox)
        self.pool = pool = Pool()
        self.groups = groups = Groups(committee, machine.roster)
        self.jury = Jury(keys, committee)
        self.suspicion = Suspicion(self.seat.peers, committee.settings, pace)
        self.lateness = Lateness(self.seat.peers, committee)
        self.conduct = Conduct(clock, committee.settings.timeout)
        self.trust = trust = Trust(
            self.jury, self.suspicion, self.lateness, self.conduct, outbox, listener.convicted
        )
        self.intake = Intake(pool, machine, keys, groups, trust, clock)
        self.executor = Executor(machine, listener, pool, groups, trust, keys, clock, outbox)

    @property
    def committee(self) -> Committee:
        return self.seat.committee

    def follow(self, latest: Charter) -> None:
        """The state's charter has changed, or `latest`, the newest that is known, has."""
        committee, seat = self.committee, self.seat
        if committee.charter is not self.machine.charter:
            committee = committee.under(self.machine.charter)
        latest = latest if latest.number > committee.number else committee.charter
        seat.follow(committee, latest)
        self.jury.follow(committee.charter, latest)
        self.groups.follow(committee)
        self.pace.follow(committee)
        self.suspicion.follow(seat.peers)
        self.lateness.follow(seat.peers, committee)

    def new_epoch(
        self,
        number: int,
        rules: Rules,
        is_behind: Callable[[], bool],
        batching: bool,
        benched: Collection[str],
    ) -> Epoch:
        """The parts that last for one."""
        committee, seat, groups, trust = self.committee, self.seat, self.groups, self.trust
        keys, clock, pace, outbox = self.keys, self.clock, self.pace, self.outbox
        intake, executor, quorums = self.intake, self.executor, committee.quorums
        kind = PROTOCOLS[committee.settings.protocol]
        audience = partial(kind.audience, groups)
        wants = partial(Wants, number, seat, clock, pace)
        voting = Voting(number, audience, intake.gate, seat, trust, keys, clock, pace, outbox)
        outcomes = rules.outcomes(
            number, is_behind, wants(), executor, seat, trust, clock, pace, outbox
        )
        library = rules.library(
            number, quorums, voting.ledger, wants(), intake, trust, keys, clock, outbox
        )
        return Epoch(
            self.machine.level,
            batching,
            committee,
            kind(voting, outcomes, intake, executor, groups, seat, trust, clock, outbox),
            library,
            Complainers(voting, seat, keys, outbox),
            Closing(number, library, benched, seat, trust, keys, clock, pace, outbox),
            lambda batch: Segments(number, rules.cut(batch, groups), quorums.n, outcomes, executor),
            intake,
            clock,
            pace,
            outbox,
        )
