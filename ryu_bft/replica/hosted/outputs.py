"""What becomes of a copy's outputs: they are sent on, vouched for, and compared with the peers'."""

from collections.abc import Container

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.hosting import Hangup
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.core import Consensus
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import AppOutput
from ryu_bft.hosting.failures.explain import describe_difference
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.output.responses import Responses
from ryu_bft.hosting.output.sender import OutputSender
from ryu_bft.hosting.output.streams import Streams
from ryu_bft.hosting.output.vouching import Vouching
from ryu_bft.replica.hosted.journal import JournalState
from ryu_bft.state.machine import Machine
from ryu_bft.state.transaction import View

# Comparing takes a sync and a round of messages, so it is done for many outputs at once.
_COMPARISON_SECONDS = 0.1
# Not stretched like the slots, since a peer whose timers are not may be about to stall.
_REPEAT_SECONDS = 1.0
_DISSENT_NOTED_EVERY = 5.0


class CopyOutputs:
    def __init__(
        self,
        ctx: Context,
        consensus: Consensus,
        machine: Machine,
        level2_sender: type[OutputSender],
    ) -> None:
        self.vouching = Vouching(floor=0)
        self.streams = Streams(ctx.clock)
        self.responses = Responses()
        self._ctx, self._consensus, self._machine = ctx, consensus, machine
        self._is_prompt = levels.PROMPT_OUTPUT.at(machine.level)
        self._sender = self._new_sender(OutputSender if self._is_prompt else level2_sender)
        self._could_vouch = False
        self._roster, self._roster_number = dict(machine.roster), machine.roster_number
        self._named: set[str] = set()
        self._note_dissent_at = self._repeat_at = 0.0

    def follow(self, head: Head) -> None:
        """The replicated state may have changed."""
        self._raise_floor(head)
        self._follow_roster()
        self._follow_level()

    def take(self, output: AppOutput) -> None:
        vouching = self.vouching
        if vouching.is_retracing:
            replayed = vouching.retrace(output)
        elif vouching.add(output, self._ctx.clock.now):
            self._sender.on_written(output)
            return
        else:
            replayed = [(output.index, written) for written in output.written]
        for index, written in replayed:
            self.streams.note(index, written.switch, written.continuation)

    def vouch(self, repeat: bool) -> None:
        """With `repeat`, even if there is nothing new, in case the latest was lost."""
        ctx, since = self._ctx, self.vouching.unsent_since
        if since is None:
            is_due = repeat or ctx.clock.now >= self._repeat_at
        else:
            is_due = ctx.clock.passed(since + _COMPARISON_SECONDS * self._is_prompt)
        for vouch in self.vouching.vouches(repeat=True) if is_due else ():
            # It may vouch once for each entry, so no restart may find the journal shorter.
            if since is not None:
                ctx.outbox.records += self._consensus.deferral.release()
            self._repeat_at = ctx.clock.now + _REPEAT_SECONDS
            ctx.outbox.send(ctx.membership.peers, vouch)

    def compare(self, keys: dict[str, bytes], gone: Container[str]) -> None:
        """`keys` are the replicas' latest, and `gone` those that have given up their copies."""
        ctx, vouching = self._ctx, self.vouching
        vouching.follow_keys(keys)
        peers, quorums = ctx.membership.peers, ctx.committee.quorums
        for output, is_vouched in vouching.decided(peers, quorums, ctx.clock.now, gone):
            self._sender.on_compared(output, is_vouched)
        if vouching.dissenters.keys() != self._named:
            self._named = set(vouching.dissenters)
            self._note_dissent()

    @property
    def is_outvoted(self) -> bool:
        """Only when the copies that do not differ from this one are too few for a quorum."""
        quorums, peers = self._ctx.committee.quorums, self._ctx.membership.peers
        dissenters = sum(name in peers for name in self.vouching.dissenters)
        return quorums.n - dissenters < quorums.quorum

    def tend_sessions(self, journal: JournalState, linked: Container[str]) -> None:
        ctx = self._ctx
        for name, message in self.streams.overdue(2 * ctx.timers.timeout):
            if name in linked:
                ctx.outbox.send((name,), message)
        for name, session in self.streams.sessions():
            sender = ledger.sender(journal.view, name)
            if session and sender.session == session and not sender.is_open_in(journal.head.run):
                ctx.outbox.send((name,), Hangup(session))

    def _raise_floor(self, head: Head) -> None:
        """What a witness is long past needs no word of ours. Nor may we give one twice.

        An earlier life may have vouched for all that the journal holds once this one may vote. That
        is known only after a step, which applies what was stored of the open epoch.
        """
        may_vouch = self._ctx.membership.may_vote_in(self._consensus.epoch.number)
        is_past = head.settled - limits.ENTRIES_FOR_STRAGGLERS
        floor = is_past if may_vouch and self._could_vouch else head.last
        self.vouching.floor, self._could_vouch = max(self.vouching.floor, floor), may_vouch

    def _follow_roster(self) -> None:
        machine = self._machine
        if machine.roster_number != self._roster_number:
            for name, member in self._roster.items():
                if machine.roster.get(name) != member:
                    self.responses.forget_questions(name)
            self._roster, self._roster_number = dict(machine.roster), machine.roster_number

    def _follow_level(self) -> None:
        if not self._is_prompt and levels.PROMPT_OUTPUT.at(self._machine.level):
            self._is_prompt, self._sender = True, self._new_sender(OutputSender)
            for output in self.vouching.pending:
                self._sender.on_written(output)

    def _new_sender(self, kind: type[OutputSender]) -> OutputSender:
        ctx = self._ctx
        return kind(self.streams, self.responses, ctx.keys, ctx.outbox, self._has_sessions)

    def _has_sessions(self, name: str) -> bool:
        machine = self._machine
        member = machine.roster.get(name)
        if member is None or member.role != "gateway":
            return name in machine.switches
        # After a skip, the replay's orders must not follow those of the copies before it.
        view = View(machine.partitions)
        return ledger.sender(view, name).is_open_in(ledger.head(view).run)

    def _note_dissent(self) -> None:
        ctx, dissenters = self._ctx, self.vouching.dissenters
        if dissenters and (self.is_outvoted or ctx.clock.now >= self._note_dissent_at):
            self._note_dissent_at = ctx.clock.now + _DISSENT_NOTED_EVERY
            difference = self.vouching.difference
            ours = describe_difference(difference) if difference else "is not kept"
            ctx.outbox.note("copies_differ", f"{', '.join(dissenters)}; this replica's side {ours}")
