"""`ryu-bft history`."""

import re
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any

import click

from ryu_bft.cli.options import client_options
from ryu_bft.cli.output import json_option, print_json, print_table, warn
from ryu_bft.client.client import Client
from ryu_bft.client.history.reading import KINDS, HistoryEntry, HistoryGap, HistoryListing
from ryu_bft.common.text import printable

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
_AGO = re.compile(
    r"(\d+(?:\.\d+)?) ?(S(?:EC(?:OND)?S?)?|M(?:IN(?:UTE)?S?)?|H(?:OURS?)?|D(?:AYS?)?|W(?:EEKS?)?)"
    r"(?: AGO)?"
)
_KINDS = {"admin": "changes to the cluster", "command": "calls", "input": "inputs"}
_FLOWS_SHOWN, _GAPS_SHOWN = 2, 5


def _moment(ctx: click.Context, option: click.Parameter, text: str | None) -> datetime | None:
    if text is None:
        return None
    text = text.strip().upper().replace("Z", "+00:00")
    try:
        if ago := _AGO.fullmatch(text):
            return datetime.now().astimezone() - timedelta(
                **{_UNITS[ago[2][0].lower()]: float(ago[1])}
            )
        text = re.sub(r"(^|[ T])(\d:)", r"\g<1>0\2", text)
        if re.match(r"\d\d:", text):
            moment = datetime.combine(date.today(), time.fromisoformat(text))
        else:
            moment = datetime.fromisoformat(text)
        if option.name == "until" and not moment.microsecond:
            # The day or the second that is named is included.
            moment += timedelta(seconds=1 if ":" in text else 86400, microseconds=-1)
        return moment.astimezone()
    except (ValueError, OverflowError):
        advice = "write how long ago, as 90s, 10m, 2h or 3d; or 14:30, or 2026-05-01T14:30"
        raise click.BadParameter(advice) from None


@click.command()
@click.option("--switch", help="What changed this switch's rules, or came from it.")
@click.option("--flow", metavar="ID", help="What set up, moved or ended this flow of the router.")
@click.option("--member", help="What this administrator, client or guard signed.")
@click.option(
    "--rule",
    metavar="WORDS",
    help="What added or deleted rules with these fields or values. A line of `ovs-ofctl "
    "dump-flows` will do.",
)
@click.option(
    "--kind",
    "kinds",
    type=click.Choice(KINDS),
    multiple=True,
    help="Changes to the cluster or network; calls to the application; switches' inputs; or drift.",
)
@click.option("--since", metavar="TIME", callback=_moment, help="10m, 14:30 or 2026-05-01T14:30.")
@click.option("--until", metavar="TIME", callback=_moment, help="Likewise.")
@click.option(
    "--limit", type=click.IntRange(0), default=50, help="The newest so many (50). 0 is all."
)
@click.option("--rules", "with_rules", is_flag=True, help="List the rules, as --switch does.")
@client_options
@json_option
def history(with_rules: bool, as_json: bool, limit: int, **options: Any) -> None:
    """List who changed what, and which rules came of it."""
    who = {name: options.pop(name) for name in ("directory", "identity", "timeout")}
    with Client(**who) as client:
        listing = client.history(limit=limit or None, **options)
    if as_json:
        print_json(listing)
    else:
        print_listing(listing, with_rules or bool(options["switch"] or options["rule"]))
    for warning in listing.warnings:
        warn(warning)


def print_listing(listing: HistoryListing, with_rules: bool) -> None:
    gaps = sorted(listing.dropped, key=lambda gap: (gap.kind == "input", -gap.until.timestamp()))
    for gap in gaps[:_GAPS_SHOWN]:
        click.echo(printable(_gap(gap)))
    if len(gaps) > _GAPS_SHOWN:
        click.echo(f"dropped: older entries of {len(gaps) - _GAPS_SHOWN} more; --json lists them")
    if listing.earlier:
        click.echo(f"{listing.earlier} earlier entries match; --limit 0 lists them")
    if listing.entries:
        rows = (row for entry in listing.entries for row in _rows(entry, with_rules))
        print_table(("time", "signed by", "change"), rows)
    else:
        click.echo("no entries")


def _gap(gap: HistoryGap) -> str:
    if gap.kind is None:
        return (
            f"dropped: the rules that the app wrote before its fresh start at {_local(gap.until)}"
        )
    whose = gap.member or "the app's timers"
    kind = _KINDS.get(gap.kind, "repairs")
    return f"dropped: {gap.count} older {kind} of {whose}, up to {_local(gap.until)}"


def _rows(entry: HistoryEntry, with_rules: bool) -> Iterator[tuple[str, str, str]]:
    flows, count = entry.flows, len(entry.rules) + entry.rules_omitted
    facts = [f"{len(flows)} flows"] if len(flows) > _FLOWS_SHOWN else flows[:]
    is_listed = with_rules or entry.kind == "repair"
    if count and not is_listed:
        facts.append(f"{count} rule{'s' * (count > 1)}")
    if entry.signed_time != entry.time:
        facts.append(f"signed as of {_local(entry.signed_time)}")
    summary = f"{entry.summary} [{', '.join(facts)}]" if facts else entry.summary
    yield _local(entry.time), entry.member or "-", summary
    for each in entry.rules if is_listed else ():
        yield "", "", f"  {each.switch}: {each.action} {each.rule}"
    if is_listed and entry.rules_omitted:
        yield "", "", f"  and {entry.rules_omitted} more, which were not kept"


def _local(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}"
