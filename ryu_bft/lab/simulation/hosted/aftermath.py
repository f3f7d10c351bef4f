"""What must come true once the storm is over, while the liars go on lying."""

from collections.abc import Callable

from ryu_bft.common import levels
from ryu_bft.hosting import dormancy, ledger
from ryu_bft.hosting.entries import MICROSECONDS, decode_entry
from ryu_bft.hosting.memory import records
from ryu_bft.lab.simulation.checks.audit import check_convictions, settle
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.hosted.processes import HostingReplica
from ryu_bft.lab.simulation.hosted.world import HostedWorld
from ryu_bft.state.transaction import View

_PATIENCE_SECONDS = 90.0
_LOOK_SECONDS = 0.05
# The agreed time is a round of pulses behind, and the date is set only when it is out by a second.
_DATE_TOLERANCE = 3.0


def check_aftermath(world: HostedWorld) -> None:
    """Raises `Violation`. Nothing is sent at first, as new inputs would hide a stuck copy."""
    _await(
        world,
        "liveness",
        lambda: next(filter(None, (each() for each in world.unsettled_checks)), None),
    )
    _await(world, "liveness", lambda: _what_copy_is_behind(world))
    _await(world, "liveness", _Probes(world, "echo").what_is_unanswered)
    _await(world, "app time", _Probes(world, "later", switches=1).what_is_unanswered)
    _await(world, "app time", lambda: _what_is_wrong_with_the_date(world))
    _await(world, "snapshots", lambda: _what_keeps_snapshots_away(world))
    _check_bars(world)
    settle(world)
    for error in world.history.failures:
        raise error


def check_lies_about_time(world: HostedWorld, left: int, heard: int) -> None:
    """The first lie shows that this guard tells the time. Its timers must fire after the second."""
    guard = next(iter(world.relays.values()))
    for _ in range(2):
        guard.lie_about_time(left, heard)
        _await(world, "app time", _Probes(world, "later", switches=1).what_is_unanswered)
    _await(world, "app time", lambda: _what_is_wrong_with_the_date(world))


def check_waking(world: HostedWorld, seconds: float, verb: str) -> None:
    """However long nothing has happened, the next input must get the present time and date."""
    time = _live_replicas(world)[0].hosting.head.now / MICROSECONDS + seconds
    world.network.run(seconds)
    before = _live_replicas(world)[0].hosting.head.last
    date = min(each.wall for each in _live_replicas(world))
    _await(world, "liveness", _Probes(world, verb).what_is_unanswered)
    for replica in _live_replicas(world):
        view, head = View(replica.node.machine.partitions), replica.hosting.head
        timed = range(before + 1, (dormancy.read(view) or head).last + 1)
        for entry in map(decode_entry, filter(None, (ledger.entry(view, each) for each in timed))):
            behind = max(time - entry.time / MICROSECONDS, date - entry.wall / MICROSECONDS)
            if entry.sender and behind > _DATE_TOLERANCE:
                raise Violation("app time", f"entry {entry.index} is {behind:.0f} s too early")


def _await(world: HostedWorld, check: str, what_is_left: Callable[[], str | None]) -> None:
    deadline = world.network.now + _PATIENCE_SECONDS
    while left := what_is_left():
        if world.network.now > deadline:
            check_convictions(world)
            raise Violation(check, f"after {_PATIENCE_SECONDS:g} calm seconds, {left}")
        world.network.run(_LOOK_SECONDS)


def _live_replicas(world: HostedWorld) -> list[HostingReplica]:
    return [each for each in world.hosting_replicas.values() if each.is_correct and each.is_up]


def _what_copy_is_behind(world: HostedWorld) -> str | None:
    run = world.app_history.run
    for replica in _live_replicas(world):
        health = replica.hosting.health()
        is_level = (health.run.number, health.state, health.behind) == (run.number, "running", 0)
        if not (is_level or world.app_history.has_lost(replica.name, run.number)):
            return f"the copy of {replica.name} is {health.state}, {health.behind} inputs behind"
    return None


class _Probes:
    """A host on each switch sends a packet, and another whenever its session may have lost that."""

    def __init__(self, world: HostedWorld, verb: str, switches: int | None = None) -> None:
        self._world, self._verb = world, verb
        self._waiting = dict.fromkeys(list(world.relays.values())[:switches], (0, 0))

    def what_is_unanswered(self) -> str | None:
        for guard, (session, serial) in list(self._waiting.items()):
            if serial in guard.answered:
                del self._waiting[guard]
            elif (current := guard.relay.following.session) not in (0, session):
                self._waiting[guard] = current, guard.packet(self._verb)
        unanswered = (f"`{self._verb}` at {each.name} is unanswered" for each in self._waiting)
        return next(unanswered, None)


def _what_is_wrong_with_the_date(world: HostedWorld) -> str | None:
    replicas = _live_replicas(world)
    view, clocks = View(replicas[0].node.machine.partitions), [each.wall for each in replicas]
    date = (ledger.head(view).now + ledger.skew(view)) / MICROSECONDS
    if (error := max(min(clocks) - date, date - max(clocks))) > _DATE_TOLERANCE:
        return f"the app's date is {error:.0f} s from every correct clock"
    return None


def _what_keeps_snapshots_away(world: HostedWorld) -> str | None:
    view = View(_live_replicas(world)[0].node.machine.partitions)
    record = records.read(view)
    is_wanted = record.asked > ledger.head(view).run.start and world.app_history.can_be_kept
    return "no snapshot has been stored" if is_wanted and not record.latest else None


def _check_bars(world: HostedWorld) -> None:
    """No guard lies, so only hosts may be barred."""
    if levels.APP_RECOVERY.at(world.cluster.founding_level):
        for guard in world.relays.values():
            if any("failed on" in ending for ending in guard.endings):
                raise Violation("bars", f"{guard.name} was barred as a whole")
