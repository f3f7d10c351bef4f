"""`ryu-bft drain` and `ryu-bft undrain`."""

from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.cli.output import json_option, print_json
from ryu_bft.cli.using.changes import impact_document, print_impact, warn_of_unconfirmed
from ryu_bft.client import network
from ryu_bft.client.connection import Connection
from ryu_bft.common import levels
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.network import Drain
from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.reporting import some_of, suggestion

what_argument = click.argument("what", metavar="SWITCH | SWITCH SWITCH | SWITCH:PORT", nargs=-1)


@click.command()
@what_argument
@click.option("--dry-run", is_flag=True, help="Only show which flows would move.")
@client_options
@json_option
def drain(what: tuple[str, ...], dry_run: bool, as_json: bool, **who: Any) -> None:
    """Move flows off a switch or a link, so that it can be serviced.

    \b
    ryu-bft drain s2       the switch s2
    ryu-bft drain s1 s2    every link between s1 and s2
    ryu-bft drain s1:3     the link at port 3 of s1

    It succeeds only once no flow passes through it any more.
    """
    with connect(**who) as admin:
        switch, ports, name = _find(admin, what)
        result = network.change(admin, Drain(switch, ports, is_trial=dry_run))
        is_moving = result.impact is not None and not dry_run
        awaited = (
            network.await_handovers(admin, result.revision, admin.timeout) if is_moving else []
        )
        counts = _counts(result)
        staying = counts.get("stays", 0)
        if is_moving and "waits" in counts and not awaited:
            again = _counts(network.change(admin, Drain(switch, ports, is_trial=True)))
            staying = sum(again.get(fate, 0) for fate in ("stays", "waits", "moved"))
    if as_json:
        is_clear = is_moving and not (awaited or staying)
        print_json({"clear": is_clear, "awaited": awaited, "impact": impact_document(result)})
    else:
        print_impact(result)
    if dry_run:
        return
    if result.impact is None:
        raise RefusedError(
            f"the drain of {name} has failed: the application is not the router, and has not said "
            "that it moved anything"
        )
    if awaited:
        raise RyuBftError(
            f"the drain of {name} is not finished: flows stay on it until {some_of(awaited)} can "
            "confirm their new paths; see to that, and run this again"
        )
    if staying:
        raise RefusedError(
            f"the drain of {name} has failed: {staying} flow(s) have no way round what is drained. "
            "It takes no new ones. Make room and run this again, or service it knowing that they "
            "will be cut"
        )
    if not as_json:
        cut = f"; that cuts {counts.get('local')} flow(s) of hosts on a drained switch"
        click.echo(f"{name} is drained, and can be serviced" + cut * ("local" in counts))


@click.command()
@what_argument
@client_options
def undrain(what: tuple[str, ...], **who: Any) -> None:
    """Let flows use a drained switch or link again. Those that moved away stay where they are."""
    with connect(**who) as admin:
        switch, ports, name = _find(admin, what)
        result = network.change(admin, Drain(switch, ports, is_drained=False))
    warn_of_unconfirmed(list(result.unconfirmed))
    click.echo(f"{name} is in use again")


def _counts(result: network.ChangeResult) -> dict[str, int]:
    return dict(result.impact.counts) if result.impact else {}


def _find(admin: Connection, what: tuple[str, ...]) -> tuple[str, tuple[int, ...], str]:
    """The switch, its ports if links are meant, and what to call it."""
    topology = network.read_blueprint(admin).topology
    admin.require(levels.NETWORK_CHANGES)
    if len(what) not in (1, 2):
        raise InputError("name a switch (s2), the links between two (s1 s2), or one link (s1:3)")
    names = [switch.name for switch in topology.switches]
    for name in (word.partition(":")[0] for word in what):
        if name not in names:
            remedy = suggestion(name, names) or f"choose from {some_of(names)}"
            raise InputError(f"there is no switch {name!r}; {remedy}")
    if len(what) == 1 and ":" not in what[0]:
        return what[0], (), what[0]
    switch = what[0].partition(":")[0]
    found = [
        (near, far)
        for ends in map(ends_of, topology.links)
        for near, far in (ends, ends[::-1])
        if all(
            w in (end[0], f"{end[0]}:{end[1]}") for w, end in zip(what, (near, far), strict=False)
        )
    ]
    if not found:
        place = f"between {what[0]} and {what[1]}" if len(what) == 2 else f"at {what[0]}"
        raise InputError(f"there is no link {place}; `ryu-bft topology show` lists them")
    return switch, tuple(near[1] for near, _ in found), f"the link {switch} - {found[0][1][0]}"
