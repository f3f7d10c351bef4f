"""Puts one replica's consensus together. Each part is handed what it needs; none is handed this."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from ryu_bft.common.keys import Keyring
from ryu_bft.common.messages.charter import Charter
from ryu_bft.consensus.clock import Clock
from ryu_bft.consensus.closing.agreement import Closing
from ryu_bft.consensus.closing.batching import Batching
from ryu_bft.consensus.closing.complaints import Complainers
from ryu_bft.consensus.closing.payload_store import PayloadStore
from ryu_bft.consensus.epoch import Epoch
from ryu_bft.consensus.execution.executor import DecisionListener, Executor
from ryu_bft.consensus.execution.outcomes import Outcomes
from ryu_bft.consensus.execution.parts import Wants
from ryu_bft.consensus.execution.segments import Cut, Segments, cut
from ryu_bft.consensus.execution.standby import Standby
from ryu_bft.consensus.machine import StateMachine
from ryu_bft.consensus.membership.committee import Committee
from ryu_bft.consensus.membership.groups import Groups
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers.evidence import EvidencePool
from ryu_bft.consensus.peers.scoring import PeerScores
from ryu_bft.consensus.peers.suspicion import Lateness, Suspicion
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.pool import Pool
from ryu_bft.consensus.protocols.intake import Intake
from ryu_bft.consensus.protocols.mpbft import Mpbft
from ryu_bft.consensus.protocols.obft import Obft
from ryu_bft.consensus.protocols.one_round import OneRound
from ryu_bft.consensus.protocols.protocol import Protocol
from ryu_bft.consensus.protocols.sbft import Sbft
from ryu_bft.consensus.timers import AdaptiveTimers

PROTOCOLS: dict[str, type[Protocol]] = {"mpbft": Mpbft, "sbft": Sbft, "obft": Obft}


class Rules(NamedTuple):
    """What a level may do differently: how it reports, vouches, and divides a batch."""

    payload_store: type[PayloadStore] = PayloadStore
    outcomes: type[Outcomes] = Outcomes
    cut: Cut = cut


class Context:
    """The parts that outlast an epoch."""

    def __init__(
        self,
        committee: Committee,
        machine: StateMachine,
        listener: DecisionListener,
        keys: Keyring,
        clock: Clock,
        timers: AdaptiveTimers,
        outbox: Outbox,
        plug_in: type[Protocol] | None = None,
    ) -> None:
        self._plug_in = plug_in
        self.machine, self.listener = machine, listener
        self.keys, self.clock, self.timers, self.outbox = keys, clock, timers, outbox
        self.membership = LocalMembership(committee, keys, outbox)
        self.pool = pool = Pool()
        self.groups = groups = Groups(committee, machine.roster)
        self.evidence_pool = EvidencePool(keys, committee)
        self.suspicion = Suspicion(self.membership.peers, committee.settings, timers)
        self.lateness = Lateness(self.membership.peers, committee)
        self.scores = PeerScores(clock, committee.settings.timeout)
        self.trust = trust = Trust(
            self.evidence_pool,
            self.suspicion,
            self.lateness,
            self.scores,
            outbox,
            listener.convicted,
        )
        self.intake = Intake(pool, machine, keys, groups, trust, clock)
        standby = Standby(machine, self.membership, trust, timers, outbox)
        self.executor = Executor(
            machine, listener, pool, groups, standby, trust, keys, clock, outbox
        )

    @property
    def committee(self) -> Committee:
        return self.membership.committee

    def follow(self, latest: Charter) -> None:
        """The state's charter has changed, or `latest`, the newest that is known, has."""
        committee, membership = self.committee, self.membership
        if committee.charter is not self.machine.charter:
            committee = committee.under(self.machine.charter)
        latest = latest if latest.number > committee.number else committee.charter
        membership.follow(committee, latest)
        self.evidence_pool.follow(committee.charter, latest)
        self.groups.follow(committee)
        self.timers.follow(committee)
        self.suspicion.follow(membership.peers)
        self.lateness.follow(membership.peers, committee)

    def new_epoch(
        self,
        number: int,
        rules: Rules,
        is_behind: Callable[[], bool],
        batching: Batching,
        benched: Collection[str],
    ) -> Epoch:
        """The parts that last for one."""
        committee, membership = self.committee, self.membership
        groups, trust = self.groups, self.trust
        keys, clock, timers, outbox = self.keys, self.clock, self.timers, self.outbox
        intake, executor, quorums = self.intake, self.executor, committee.quorums
        kind = self._protocol()
        groups.are_merged = not kind.has_groups
        audience = partial(kind.audience, groups)
        wants = partial(Wants, number, membership, clock, timers)
        voting = kind.voting_type(
            number, audience, intake.gate, membership, trust, keys, clock, timers, outbox
        )
        outcomes = rules.outcomes(
            number, is_behind, wants(), executor, membership, trust, clock, timers, outbox
        )
        certifying = kind.certifying(quorums)
        payload_store = rules.payload_store(
            number, certifying, voting.ledger, wants(), intake, trust, keys, clock, outbox
        )
        parts = voting, outcomes, intake, executor, groups, membership, trust
        return Epoch(
            self.machine.level,
            batching,
            committee,
            kind(*parts, benched, clock, timers, outbox),
            payload_store,
            Complainers(voting, membership, keys, outbox),
            Closing(number, payload_store, benched, membership, trust, keys, clock, timers, outbox),
            lambda batch: Segments(number, rules.cut(batch, groups), quorums.n, outcomes, executor),
            intake,
            clock,
            timers,
            outbox,
        )

    def _protocol(self) -> type[Protocol]:
        settings = self.committee.settings
        if self._plug_in and settings.is_plug_in:
            return self._plug_in
        is_one_round = self.machine.only_orders and not settings.paper
        return OneRound if is_one_round else PROTOCOLS[settings.protocol]
