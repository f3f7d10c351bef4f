"""Replacing all copies with care: each replica first tries the code, on a snapshot if need be.

The copies that run go on meanwhile, and also if the trial fails.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import Cause, DetailedPulse, Renewal, Stage, TrialResult
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.memory.records import Generation, MemoryRecord, Relaunch

# A replica that cannot replay gets a restore as a favour, though it may be lying. In seconds: the
# pauses after favours in a row, the most that a replica must wait, and when one is forgotten.
_PAUSES, _LONGEST_WAIT, _LAPSE = (0, 0, 0, 10, 40, 160, 640, 3600), 300, 3600
_SNAPSHOT_PATIENCE = 15 * MICROSECONDS
# Loading may take ten minutes of the processor's time.
_TRIAL_PATIENCE = 900 * MICROSECONDS
_UNEDITED = (
    "the code is as before, so its memory is not given up; mend the other replicas' files, or use "
    "`ryu-bft restart-app`"
)


def pause_after_favour(record: MemoryRecord) -> int:
    return _PAUSES[record.favours] * MICROSECONDS


def begin(
    record: MemoryRecord, head: Head, cause: Cause, keeps_memory: bool, stage: Stage = "trial"
) -> int:
    """It takes the place of any that is under way. Returns its number."""
    number = record.renewal.number + 1 if record.renewal else 1
    record.renewal = Renewal(number, cause, keeps_memory, stage, head.now, head.last)
    return number


def refuse(record: MemoryRecord, head: Head, problem: str) -> None:
    if renewal := record.open_renewal:
        problem = problem[: limits.PROBLEM_CHARACTERS]
        record.renewal = replace(renewal, stage="refused", time=head.now, problem=problem)


def withdraw(record: MemoryRecord, head: Head) -> None:
    """The options have been set back to those that run. That is a renewal which is done at once."""
    begin(record, head, "asked", keeps_memory=True, stage="done")


def is_favour_too_soon(record: MemoryRecord, head: Head) -> bool:
    pause = min(pause_after_favour(record), _LONGEST_WAIT * MICROSECONDS)
    return head.now < record.favoured_at + pause


def note_favour(record: MemoryRecord, head: Head) -> None:
    lapsed = (head.now - record.favoured_at) // (_LAPSE * MICROSECONDS)
    recent = max(0, record.favours - lapsed)
    record.favours, record.favoured_at = min(recent + 1, len(_PAUSES) - 1), head.now


def grant_favour(record: MemoryRecord, head: Head) -> None:
    """To a replica that says that the journal no longer reaches back far enough for it."""
    is_possible = record.latest is not None or not record.unkept
    is_needed = not (record.can_replay(head) or record.open_renewal)
    if is_possible and is_needed and not is_favour_too_soon(record, head):
        note_favour(record, head)
        begin(record, head, "forgotten", keeps_memory=True, stage="snapshot")


def agree_on_code(record: MemoryRecord, pulses: Iterable[DetailedPulse], quorums: Quorums) -> None:
    for code, count in Counter(each.code for each in pulses if each.code).items():
        if count >= quorums.quorum:
            record.generation.code = code


def note_relaunch(record: MemoryRecord, head: Head, why: Relaunch) -> None:
    """The newest entry is its `Resumed` or its `Started`."""
    old, record.attempt = record.generation, None
    if why.keeps_memory:
        new = Generation(old.number + 1, record.latest, head.last, head.now, why.cause)
        new.retries = old.retries + 1 if head.settled < old.start else 0
        new.version = old.version + (why.code is not None)
        new.code = old.code if why.code is None else why.code
    else:
        new = Generation(code=why.code or b"")
        record.latest, record.unkept = None, ()
        record.asked, record.asked_at, record.asked_size = head.last, head.now, head.size
    record.generation = new
    if (renewal := record.open_renewal) and renewal.cause != "asked":
        record.renewal = replace(renewal, stage="done", time=head.now)


def advance(
    record: MemoryRecord, head: Head, pulses: Mapping[str, DetailedPulse], quorums: Quorums
) -> Relaunch | None:
    renewal = record.open_renewal
    if renewal is None:
        return None
    if renewal.stage == "snapshot":
        _await_snapshot(record, head, renewal)
    elif renewal.keeps_memory and record.latest is None:
        refuse(record, head, "the journal no longer reaches back to a snapshot")
    else:
        said = {name: each.trial for name, each in pulses.items() if each.trial}
        results = {name: each for name, each in said.items() if each.renewal == renewal.number}
        if renewal.cause == "changed" and record.latest and not renewal.keeps_memory:
            # Or one edited replica and a liar could have the others start afresh.
            for name, result in results.items():
                if result.code == record.generation.code:
                    results[name] = replace(result, problem=_UNEDITED)
        return _weigh(record, head, renewal, results, quorums)
    return None


def _await_snapshot(record: MemoryRecord, head: Head, renewal: Renewal) -> None:
    """A new one leaves little to replay. An old one will do for the code that took it."""
    is_new = record.latest is not None and record.latest.index > renewal.after
    has_failed = record.asked > renewal.after and not record.attempt and bool(record.unkept)
    is_stuck = head.settled < record.asked and head.now > renewal.time + _SNAPSHOT_PATIENCE
    if is_new or (record.latest and (is_stuck or (has_failed and renewal.cause != "asked"))):
        record.renewal = replace(renewal, stage="trial", time=head.now)
    elif has_failed:
        refuse(record, head, "\n".join(("its memory cannot be kept:", *record.unkept)))
    elif is_stuck or head.now > renewal.time + _TRIAL_PATIENCE:
        refuse(record, head, "too few copies run to give a snapshot")


def _weigh(
    record: MemoryRecord,
    head: Head,
    renewal: Renewal,
    results: Mapping[str, TrialResult],
    quorums: Quorums,
) -> Relaunch | None:
    """The correct replicas make a quorum, so no liar decides either way."""
    codes = Counter(each.code for each in results.values() if not each.problem)
    code, alike = codes.most_common(1)[0] if codes else (b"", 0)
    # Unless an administrator waits for the answer, files may differ if what they do does not.
    passed = alike if renewal.cause == "asked" else codes.total()
    if passed >= quorums.quorum:
        record.renewal = replace(renewal, stage="done", time=head.now)
        agreed = code if alike >= quorums.quorum else b""
        tried = None if renewal.is_for_same_code else agreed
        return Relaunch(renewal.cause, renewal.keeps_memory, code=tried)
    if passed + quorums.n - len(results) < quorums.quorum:
        refuse(record, head, _describe_failure(results, quorums))
    elif head.now > renewal.time + _TRIAL_PATIENCE:
        refuse(record, head, "too few replicas have tried it in time")
    return None


def _describe_failure(results: Mapping[str, TrialResult], quorums: Quorums) -> str:
    problems = Counter(each.problem for each in results.values() if each.problem)
    if problems.total() <= quorums.n - quorums.quorum:
        seen = (f"{name} has {each.code.hex()[:12]}" for name, each in sorted(results.items()))
        return f"the app's files are not the same on all machines: {', '.join(seen)}"
    [(problem, _)] = problems.most_common(1)
    names = sorted(name for name, each in results.items() if each.problem == problem)
    return f"on {' and '.join(names)}, {problem}"
