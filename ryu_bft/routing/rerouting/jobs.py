"""Work on many flows, done in bounded steps between which other requests are served.

While work remains, every switch holds a reminder, for which its guard looks in each second. A
leader holds one more, which is good for one step and is then replaced, so steps never pile up. A
guard that finds the work slow becomes a leader too.
"""

from contextlib import suppress
from itertools import groupby

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from ryu_bft.common.messages.base import encode
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.common.packets import BROADCAST
from ryu_bft.routing import priorities
from ryu_bft.routing.flows import registry
from ryu_bft.routing.flows.bookings import Job
from ryu_bft.routing.flows.placement import Flows
from ryu_bft.routing.paths.fabric import ports_up
from ryu_bft.routing.rerouting import bulk, draining
from ryu_bft.state.transaction import Refusal, Transaction, View

FLOWS_PER_STEP = 256
JOBS_PER_STEP = 8
# A guard joins in if fewer steps were taken since its last look.
_FAIR_PACE = 3
# Two, so that a lying guard cannot have the work to itself.
_LEADERS = 2

_JOBS, _PROGRESS = "#chores", "#chores/progress"
_STAND_BY = Rule(priorities.REMINDER, Match(eth_src=BROADCAST), idle_seconds=2)


class _Left(Struct, frozen=True, array_like=True):
    job: Job
    # The last key that was dealt with.
    cursor: str = ""
    # It was called for again meanwhile. Starting afresh each time might never reach the end.
    is_repeated: bool = False


_decode = msgspec.msgpack.Decoder(_Left).decode
_decode_leaders = msgspec.msgpack.Decoder(list[tuple[str, int]]).decode


def pending(view: View) -> list[Job]:
    return [_decode(raw).job for _, raw in view.peek_all(_JOBS)]


def steps_taken(view: View) -> int | None:
    """None if no work remains."""
    raw = view.peek(_PROGRESS, "steps")
    return None if raw is None else int(raw)


def finish(flows: Flows) -> None:
    """Take the first step of what this request calls for, and leave the rest to the guards."""
    budget = FLOWS_PER_STEP
    for _ in range(JOBS_PER_STEP):
        if not flows.jobs or budget <= 0:
            break
        job = next(iter(flows.jobs))
        del flows.jobs[job]
        done, cursor = _work(flows, _Left(job), budget)
        budget -= done
        if cursor is not None:
            _leave(flows, _Left(job, cursor))
    _leave_the_rest(flows)


def put_off(flows: Flows, job: Job) -> None:
    _leave(flows, _Left(job))


def on_reminder(flows: Flows, switch: str, rule: Rule) -> None:
    tx = flows.tx
    steps, request = _steps(tx), encode((tx.caller.name, tx.caller.counter))
    if tx.get(_PROGRESS, "request") == request:
        return
    if rule == _STAND_BY:
        seen = tx.get(_PROGRESS, f"seen {switch}") or 0
        if steps - int(seen) >= _FAIR_PACE or switch in dict(_leaders(tx)):
            tx.put(_PROGRESS, f"seen {switch}", b"%d" % steps)
            return
        # So that the guards that look in next do not all join.
        steps += _FAIR_PACE
    tx.put(_PROGRESS, "request", request)
    tx.put(_PROGRESS, "steps", b"%d" % (steps + 1))
    _hand_turn(tx, switch, steps + 1)
    keys = tx.keys_with(_JOBS, "")
    turn = steps * JOBS_PER_STEP % max(1, len(keys))
    keys = (keys[turn:] + keys[:turn])[:JOBS_PER_STEP]
    for key in keys:
        left = _decode(tx.get(_JOBS, key) or b"")
        _, cursor = _work(flows, left, max(1, FLOWS_PER_STEP // len(keys)))
        if cursor is not None:
            tx.put(_JOBS, key, encode(replace(left, cursor=cursor)))
        elif left.is_repeated:
            tx.put(_JOBS, key, encode(_Left(left.job)))
        else:
            tx.delete(_JOBS, key)
    _leave_the_rest(flows)
    if not tx.keys_with(_JOBS, ""):
        for name, step in _leaders(tx):
            tx.withdraw(name, _turn(step))
        for name in flows.fabric.exits:
            tx.withdraw(name, _STAND_BY)
        for key in tx.keys_with(_PROGRESS, ""):
            tx.delete(_PROGRESS, key)


def follow_switches(flows: Flows) -> None:
    """Work that is under way goes on with the switches that there are now."""
    tx = flows.tx
    if tx.get(_PROGRESS, "steps") is not None:
        leaders = [leader for leader in _leaders(tx) if leader[0] in flows.fabric.exits]
        tx.put(_PROGRESS, "leaders", encode(leaders))
        _stand_by(flows)


def _stand_by(flows: Flows) -> None:
    for switch in flows.fabric.exits:
        with suppress(Refusal):
            flows.tx.install(switch, _STAND_BY)


def _turn(step: int) -> Rule:
    match = Match(eth_dst=step.to_bytes(6, "big"), eth_src=BROADCAST)
    return Rule(priorities.REMINDER, match, idle_seconds=1)


def _leaders(tx: Transaction) -> list[tuple[str, int]]:
    """Each with the number of its turn. The one that has waited longest for it comes first."""
    raw = tx.get(_PROGRESS, "leaders")
    return _decode_leaders(raw) if raw else []


def _hand_turn(tx: Transaction, switch: str, step: int) -> None:
    old = _leaders(tx)
    kept = [leader for leader in old if leader[0] != switch][1 - _LEADERS :]
    for name, number in old:
        if (name, number) not in kept:
            tx.withdraw(name, _turn(number))
    with suppress(Refusal):
        tx.install(switch, _turn(step))
        kept.append((switch, step))
    tx.put(_PROGRESS, "leaders", encode(kept))


def _steps(tx: Transaction) -> int:
    return int(tx.get(_PROGRESS, "steps") or 0)


def _work(flows: Flows, left: _Left, budget: int) -> tuple[int, str | None]:
    """How many flows it looked at, and where to go on, if anywhere."""
    tx, (partition, fragment) = flows.tx, left.job
    if left.job == draining.JOB:
        return draining.step(flows, left.cursor, budget)
    keys = [key for key in registry.listed(tx, partition, fragment) if key > left.cursor]
    companions, looked = flows.companions, 0
    for _, alike in groupby(keys[:budget], bulk.kind_of):
        run = list(alike)
        is_many = len(run) >= bulk.SMALLEST and partition != registry.STRANDED
        if is_many and bulk.move(flows, run):
            looked += len(run)
            continue
        for key in run:
            if looked + flows.companions - companions >= budget:
                return budget, keys[looked - 1]
            looked += 1
            if flow := registry.flow_at(tx, key):
                flows.review(flow)
    if looked < len(keys):
        return budget, keys[looked - 1]
    if keys and partition != registry.STRANDED:
        flows.adjust_best_effort_meters(partition)
    return looked + flows.companions - companions, None


def _leave_the_rest(flows: Flows) -> None:
    for job in flows.jobs:
        _leave(flows, _Left(job))
    flows.jobs.clear()


def _leave(flows: Flows, left: _Left) -> None:
    tx, key = flows.tx, " ".join(left.job)
    if raw := tx.get(_JOBS, key):
        left = replace(_decode(raw), is_repeated=True)
    tx.put(_JOBS, key, encode(left))
    if tx.get(_PROGRESS, "steps") is None:
        tx.put(_PROGRESS, "steps", b"0")
        live = [switch for switch in flows.fabric.exits if ports_up(tx, switch)]
        for leader in [tx.caller.name] if tx.caller.name in live else live[:1]:
            _hand_turn(tx, leader, 0)
        _stand_by(flows)
