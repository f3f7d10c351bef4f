"""The runs of one epoch, and which of them stand in each other's way."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from ryu_bft.common import limits
from ryu_bft.common.messages.voting import Certificate, Claim, Confirm, Decision, Run, Vote


def any_conflict(runs: Iterable[Run]) -> bool:
    claims = [claim for run in runs for claim in run.claims]
    return len(claims) != len(set(claims))


@dataclass(slots=True, eq=False)
class Tally:
    """What peers have said about one digest, which may come before the run itself."""

    proposers: set[str] = field(default_factory=set)
    votes: dict[str, Vote] = field(default_factory=dict)
    confirms: dict[str, Confirm] = field(default_factory=dict)
    # Replicas that say the run is decided.
    vouchers: set[str] = field(default_factory=set)


@dataclass(slots=True, eq=False)
class RunState:
    """One run, and what this replica has done about it."""

    run: Run
    tally: Tally
    since: float
    proposed: bool = False
    voted: bool = False
    quorum_at: float | None = None
    certificate: Certificate | None = None
    decision: Decision | None = None
    # Who was sent the decision in answer to a CONFIRM. If it was lost, they fetch it.
    told: set[str] = field(default_factory=set)
    is_proven: bool | None = None
    dead: bool = False
    applied: bool = False


class Ledger:
    def __init__(self) -> None:
        self.entries: dict[bytes, RunState] = {}
        # Neither decided nor dead.
        self.open: dict[bytes, RunState] = {}
        self.decided: list[RunState] = []
        # Set by whatever might let another rule fire.
        self.changed = False
        self._unapplied: list[RunState] = []
        self._tallies: dict[bytes, Tally] = {}
        self._claimants: dict[Claim, list[RunState]] = {}
        self._winners: dict[Claim, RunState] = {}
        self._digests_from: Counter[str] = Counter()
        self._bytes_from: Counter[str] = Counter()

    def tally(self, digest: bytes, sender: str) -> Tally | None:
        """None once `sender` has brought up more runs than any correct replica would."""
        if digest not in self._tallies:
            if self._digests_from[sender] >= limits.RUNS_HEARD_PER_PEER:
                return None
            self._digests_from[sender] += 1
            self._tallies[digest] = Tally()
        self.changed = True
        return self._tallies[digest]

    def afford(self, size: int, sender: str) -> bool:
        """Charge `sender` for something that is to be kept until the epoch ends."""
        if size > limits.RUN_BYTES or self._bytes_from[sender] > limits.RUN_BYTES_HEARD_PER_PEER:
            return False
        self._bytes_from[sender] += size
        return True

    def hear(self, run: Run, sender: str, now: float) -> RunState | None:
        known = run.digest in self.entries
        if self.tally(run.digest, sender) and (known or self.afford(run.size, sender)):
            return self.enter(run, now)
        return None

    def enter(self, run: Run, now: float) -> RunState:
        self.changed = True
        if entry := self.entries.get(run.digest):
            return entry
        entry = RunState(run, self._tallies.setdefault(run.digest, Tally()), now)
        self.entries[run.digest] = entry
        entry.dead = not self._winners.keys().isdisjoint(run.claims)
        if not entry.dead:
            self.open[run.digest] = entry
            for claim in run.claims:
                self._claimants.setdefault(claim, []).append(entry)
        return entry

    def unapplied(self) -> list[RunState]:
        """Decided runs that wait for others to be applied first."""
        self._unapplied = [entry for entry in self._unapplied if not entry.applied]
        return self._unapplied

    def winner(self, claim: Claim) -> RunState | None:
        return self._winners.get(claim)

    def claimants(self, claim: Claim) -> list[RunState]:
        """The live runs, decided or not, that hold `claim`."""
        return [entry for entry in self._claimants.get(claim, ()) if not entry.dead]

    def heard_from(self, run: Run) -> set[str]:
        """Who has voted for `run`, or for any rival of it, live or dead."""
        holders = (entry for claim in run.claims for entry in self._claimants.get(claim, ()))
        return {voter for entry in holders for voter in entry.tally.votes}

    def rivals(self, run: Run) -> list[RunState]:
        """The live runs that conflict with `run`, oldest first."""
        rivals = {
            entry.run.digest: entry
            for claim in run.claims
            for entry in self._claimants.get(claim, ())
            if not entry.dead
        }
        rivals.pop(run.digest, None)
        return sorted(rivals.values(), key=lambda entry: (entry.since, entry.run.digest))

    def decide(self, entry: RunState, decision: Decision) -> list[RunState]:
        """Returns the runs that die of it."""
        if entry.dead:
            raise SafetyError("two conflicting runs are both decided")
        killed = self.rivals(entry.run)
        for rival in killed:
            rival.dead = True
            del self.open[rival.run.digest]
        entry.decision = decision
        del self.open[entry.run.digest]
        self.decided.append(entry)
        self._unapplied.append(entry)
        self._winners.update(dict.fromkeys(entry.run.claims, entry))
        self.changed = True
        return killed


class SafetyError(Exception):
    """An invariant broke: more than f replicas lie, or there is a bug. The replica must stop."""


class DivergedError(SafetyError):
    """What the cluster agreed on does not fit this replica's state, so that state is wrong."""
