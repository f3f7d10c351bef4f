"""`ryu-bft upgrade`."""

from dataclasses import dataclass
from typing import Any

import click

from ryu_bft.cli.options import client_options, connect
from ryu_bft.cli.output import json_option, print_json, print_table
from ryu_bft.client.survey import Survey
from ryu_bft.common import levels
from ryu_bft.common.errors import RefusedError
from ryu_bft.common.messages.service import Upgrade


@dataclass(frozen=True)
class Obstacle:
    name: str
    role: str
    # None if too few upgraded replicas have a link to it.
    level: int | None


@click.command()
@click.option("--dry-run", is_flag=True, help="Only say who is in the way.")
@click.option(
    "--force",
    is_flag=True,
    help="Shut out whoever is in the way, as long as enough replicas remain.",
)
@client_options
@json_option
def upgrade(dry_run: bool, force: bool, as_json: bool, **who: Any) -> None:
    """Raise the cluster's level while it serves. Install this build everywhere first."""
    with connect(**who) as connection:
        survey, quorums = connection.survey(), connection.bundle.quorums
        level, obstacles = survey.level, _obstacles(survey)
        too_many = sum(each.role == "replica" for each in obstacles) > quorums.f + quorums.a
        is_blocked = bool(obstacles) and (too_many or not force)
        if level < levels.HIGHEST and not (dry_run or is_blocked):
            connection.request(Upgrade(levels.HIGHEST))
            level = levels.HIGHEST
    if as_json:
        print_json({"level": level, "highest": levels.HIGHEST, "in_the_way": obstacles})
    elif level == levels.HIGHEST:
        click.echo(
            f"the cluster is {'now' if survey.level < level else 'already'} at level {level}"
        )
    elif obstacles:
        rows = ((o.name, o.role, o.level or "unknown: no link to it") for o in obstacles)
        print_table(("in the way", "role", "highest level"), rows)
    else:
        click.echo(f"nobody is in the way of level {levels.HIGHEST}")
    if is_blocked:
        names = ", ".join(each.name for each in obstacles)
        shortcut = "" if too_many else ", or use --force to shut them out"
        raise RefusedError(
            f"{names} would not follow to level {levels.HIGHEST}; start this build there{shortcut}"
        )


def _obstacles(survey: Survey) -> list[Obstacle]:
    """Replicas and guards are needed. Any other member counts only while it is connected."""
    if survey.level >= levels.HIGHEST:
        return []
    members = ((survey.roster[name], level) for name, level in survey.member_levels().items())
    return [
        Obstacle(member.name, member.role, level)
        for member, level in members
        if (member.role in ("replica", "guard") if level is None else level < levels.HIGHEST)
    ]
