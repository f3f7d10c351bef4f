"""What commands print: results on standard output, everything else on standard error."""

import json
from collections.abc import Iterable, Sequence

import click
import msgspec

from ryu_bft.common.text import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def print_json(document: object) -> None:
    """JSON lets some controls pass that would steer a terminal, so those are escaped too."""
    text = msgspec.json.format(msgspec.json.encode(document), indent=2).decode()
    controls = (each for each in set(text) if not each.isprintable() and each != "\n")
    click.echo(text.translate({ord(each): json.dumps(each)[1:-1] for each in controls}))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())


def progress(message: str) -> None:
    click.echo(message, err=True)


def warn(message: str) -> None:
    click.echo(f"warning: {printable(message)}", err=True)
