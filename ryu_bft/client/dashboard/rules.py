"""The rules of the switches that viewers are looking at."""

import re
from dataclasses import dataclass, field

from ryu_bft.client.connection import Connection
from ryu_bft.client.dashboard.on_demand import OnDemandReader
from ryu_bft.client.dashboard.traffic import FILTER_WORDS
from ryu_bft.client.tracing.tables import read_tables
from ryu_bft.common.openflow.contents import actions_in_words
from ryu_bft.common.openflow.dumps import SwitchRule

SHOWN_RULES = 200
PAUSE_SECONDS = 2.0


@dataclass(frozen=True)
class RuleRow:
    table: int
    priority: int
    match: str
    actions: str
    packets: int

    @staticmethod
    def of(rule: SwitchRule) -> "RuleRow":
        match, actions = " ".join(map(str, rule.match)), actions_in_words(rule.actions)
        return RuleRow(rule.table, rule.priority, match, actions, rule.packets)


@dataclass(frozen=True)
class RulePage:
    """`time` is None until the switch has been read."""

    switch: str
    time: float | None = None
    problem: str = ""
    total: int = 0
    matching: int = 0
    rules: list[RuleRow] = field(default_factory=list)


class RuleReader(OnDemandReader[list[RuleRow]]):
    def __init__(self, beside: Connection) -> None:
        super().__init__(beside, _read_rules, PAUSE_SECONDS)

    def page(self, switch: str, wanted: str = "") -> RulePage:
        seen = self.latest(switch)
        rules = seen.found or []
        found = _matching(rules, wanted)
        return RulePage(
            switch, seen.time, seen.problem, len(rules), len(found), found[:SHOWN_RULES]
        )


def _read_rules(connection: Connection, switch: str) -> list[RuleRow]:
    return list(map(RuleRow.of, read_tables(connection, switch).rules))


def _matching(rules: list[RuleRow], wanted: str) -> list[RuleRow]:
    """Every word must occur, and not as part of a longer number."""
    words = wanted.casefold().split()[:FILTER_WORDS]
    patterns = [
        re.compile(r"(?<!\d)" * w[0].isdigit() + re.escape(w) + r"(?!\d)" * w[-1].isdigit())
        for w in words
    ]

    def is_match(rule: RuleRow) -> bool:
        text = f"table={rule.table} priority={rule.priority} {rule.match} {rule.actions}"
        return all(pattern.search(text) for pattern in patterns)

    return list(filter(is_match, rules)) if patterns else rules
