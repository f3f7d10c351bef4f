"""What the commands that change the network print."""

import click

from ryu_bft.cli.output import print_table, warn
from ryu_bft.client.network import ChangeResult
from ryu_bft.common.messages.routing import Affected, Fate

_FLOWS_SHOWN = 20
_FATES: dict[Fate, str] = {
    "stranded": "stranded",
    "stays": "with no other way",
    "waits": "to move in later steps, if they can",
    "moved": "moved",
    "local": "starting or ending there",
    "ended": "ended",
}


def impact_document(result: ChangeResult) -> dict[str, object] | None:
    if result.impact is None:
        return None
    flows = [{key: getattr(f, key) for key in f.__struct_fields__} for f in result.impact.flows]
    return {**dict.fromkeys(_FATES, 0), **dict(result.impact.counts), "flows": flows}


def print_impact(result: ChangeResult) -> None:
    if (impact := result.impact) is None:
        return
    if not impact.counts:
        click.echo("No flow is affected.")
        return
    click.echo("Flows: " + ", ".join(f"{n} {_FATES[fate]}" for fate, n in impact.counts) + ".")
    shown = impact.flows[:_FLOWS_SHOWN]
    rows = ((f.id, f.src, f.dst, " ".join(f.old_path), _afterwards(f)) for f in shown)
    print_table(("flow", "from", "to", "before", "after"), rows)
    if more := sum(count for _, count in impact.counts) - len(shown):
        click.echo(f"... and {more} more")


def warn_of_unconfirmed(switches: list[str]) -> None:
    if switches:
        warn(f"{', '.join(switches)} did not confirm in time; a guard catches up when it is back")


def _afterwards(flow: Affected) -> str:
    if flow.fate == "stranded":
        return f"stranded: {flow.reason}"
    if flow.fate == "waits":
        return "not known yet"
    if flow.fate == "ended":
        return "ended; its next packet asks again"
    return " ".join(flow.new_path) if flow.fate == "moved" else f"the same ({_FATES[flow.fate]})"
