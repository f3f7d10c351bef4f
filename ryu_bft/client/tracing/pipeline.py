"""What one switch does with one packet, by OpenFlow's rules."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ryu_bft.client.tracing.headers import Headers
from ryu_bft.common.openflow import contents, wire
from ryu_bft.common.openflow.contents import VLAN_PRESENT, MatchField, SwitchAction
from ryu_bft.common.openflow.dumps import SwitchGroup, SwitchRule, SwitchTables

# Open vSwitch has the same bound on tables and groups that lead to each other.
_DEPTH, _ACTIONS = 64, 4096
_HARMLESS = {"meter", "queue", "note", "learn", "copy_ttl_in", "copy_ttl_out"}
_HARMLESS |= {"set_mpls_ttl", "dec_mpls_ttl"}
_ZERO_AT_FIRST = ("metadata", "tunnel_id", "ct_state", "packet_type", "reg", "xreg")
_ORDER_IN_A_SET = ("pop_vlan", "pop_mpls", "push_mpls", "push_vlan", "dec_ttl", "set_ttl", "set")
_FLOODS = contents.PORT_FLOOD, contents.PORT_ALL, contents.PORT_NORMAL
_TAG_FIELDS = {"vlan": ("vlan_vid", "vlan_pcp"), "mpls": ("mpls_label", "mpls_tc", "mpls_bos")}
# Marks the field of a tag that lies under another.
_INNER = "'"


class _Unforeseeable(Exception):
    pass


@dataclass
class Passage:
    """`outputs` are real ports or the controller. With none, `end` says what became of it."""

    rules: list[SwitchRule] = field(default_factory=list)
    outputs: list[tuple[int, Headers]] = field(default_factory=list)
    # The table in which no rule matched.
    missed: int | None = None
    end: str = "drops it"
    # Why the rest cannot be foreseen.
    doubt: str = ""
    # The most buckets in a group that picks one by a hash.
    choices: int = 1


def pass_through(tables: SwitchTables, port: int, headers: Headers, choice: int = 0) -> Passage:
    """`choice` stands for the hash by which groups select a bucket."""
    run = _Pipeline(tables, port, choice)
    try:
        run.process(headers | {"in_port": port, "in_phy_port": port})
    except _Unforeseeable as doubt:
        run.passage.doubt = str(doubt)
    return run.passage


class _Pipeline:
    def __init__(self, tables: SwitchTables, port: int, choice: int) -> None:
        self.passage = Passage()
        self._tables, self._port, self._choice = tables, port, choice
        self._action_set: dict[tuple[str, str], SwitchAction] = {}
        self._budget = _ACTIONS

    def process(self, headers: Headers) -> None:
        if self._enter(0, headers, 0):
            self._apply(_as_a_set(self._action_set.values()), headers, 0)
        elif self._tables.version < wire.VERSION:
            self._output(wire.PORT_CONTROLLER, headers)

    def _enter(self, table: int, headers: Headers, depth: int) -> bool:
        """Returns False if the pipeline has ended on a table miss."""
        if rule := self._look_up(table, headers):
            self.passage.rules.append(rule)
            return self._apply(rule.actions, headers, depth + 1)
        self.passage.missed = table
        return False

    def _look_up(self, table: int, headers: Headers) -> SwitchRule | None:
        found = None
        for rule in (rule for rule in self._tables.rules if rule.table == table):
            if found and rule.priority < found.priority:
                break
            results = {each.name: _matches(each, headers) for each in rule.match}
            if False in results.values() or (found and found.actions == rule.actions):
                continue
            if found or None in results.values():
                self.passage.rules.append(rule)
                unknown = " and ".join(name for name, result in results.items() if result is None)
                raise _Unforeseeable(
                    f"two rules of priority {rule.priority} match, and the switch may take either"
                    if found
                    else f"whether a rule matches depends on its {unknown}"
                )
            found = rule
        return found

    def _apply(self, actions: Iterable[SwitchAction], headers: Headers, depth: int) -> bool:
        for action in actions:
            name, number = action.name, action.number or 0
            self._budget -= 1
            if depth > _DEPTH or self._budget < 0:
                raise _Unforeseeable("its tables or groups lead round in a circle")
            if name == "goto_table":
                return self._enter(number, headers, depth)
            if name == "output":
                self._output(number, headers)
            elif name == "resubmit":
                self._enter(number, headers, depth)
            elif name == "group":
                self._group(self._tables.groups.get(number), headers, depth)
            elif name == "write_actions":
                self._action_set |= {_slot(each): each for each in action.actions}
            elif name == "clear_actions":
                self._action_set.clear()
            elif name == "dec_ttl" and headers.get("ip_ttl", 2) <= 1:
                self.passage.end = "drops it, as its time to live is over"
                break
            elif name not in _HARMLESS:
                _rewrite(action, headers)
        return True

    def _group(self, group: SwitchGroup | None, headers: Headers, depth: int) -> None:
        buckets = list(group.buckets) if group else []
        if group and group.kind in ("select", "fast_failover"):
            buckets = [bucket for bucket in buckets if self._is_live(bucket.watch_port)]
            if buckets and group.kind == "select":
                self.passage.choices = max(self.passage.choices, len(buckets))
                buckets = [buckets[self._choice % len(buckets)]]
            del buckets[1:]
        if not buckets:
            self.passage.end = "gives it to a group that has no live bucket"
        for bucket in buckets:
            self._apply(_as_a_set(bucket.actions), dict(headers), depth + 1)

    def _is_live(self, number: int) -> bool:
        port = self._tables.ports.get(number)
        return number == wire.ANY or bool(port and port.has_link and not port.is_off)

    def _output(self, number: int, headers: Headers) -> None:
        if number in _FLOODS:
            ports = [
                port.number
                for port in self._tables.ports.values()
                if port.number < wire.PORT_MAX and port.number != self._port
                if number != contents.PORT_FLOOD or port.is_flooded
            ]
            self.passage.end = "floods it, and has no port to flood it to"
        elif number == self._port:
            ports = []
            self.passage.end = (
                f"names port {number}, where it came in; only `in_port` sends it back"
            )
        else:
            ports = [self._port if number == wire.PORT_IN else number]
        on_the_wire = {
            k: n for k, n in headers.items() if not k.startswith((*_ZERO_AT_FIRST, "in_"))
        }
        self.passage.outputs += [(port, on_the_wire) for port in ports]


def _matches(wanted: MatchField, headers: Headers) -> bool | None:
    mask = int.from_bytes(wanted.mask, "big") if wanted.mask else -1
    value = headers.get(wanted.name, 0 if wanted.name.startswith(_ZERO_AT_FIRST) else None)
    return None if value is None else not (value ^ int.from_bytes(wanted.value, "big")) & mask


def _slot(action: SwitchAction) -> tuple[str, str]:
    return action.name, action.field.name if action.field else ""


def _as_a_set(actions: Iterable[SwitchAction]) -> Iterator[SwitchAction]:
    """In OpenFlow's order. A group takes the place of an output."""
    held = {_slot(action): action for action in actions}
    last = held.pop(("output", ""), None)
    last = held.pop(("group", ""), last)
    rank = {name: number for number, name in enumerate(_ORDER_IN_A_SET)}
    yield from sorted(held.values(), key=lambda action: rank.get(action.name, len(rank)))
    yield from filter(None, [last])


def _rewrite(action: SwitchAction, headers: Headers) -> None:
    verb, _, tag = action.name.partition("_")
    if action.field:
        _set(action.field, headers)
    elif verb in ("push", "pop") and tag in _TAG_FIELDS:
        _shift(headers, _TAG_FIELDS[tag], is_push=verb == "push")
        if tag == "mpls":
            headers["eth_type"] = action.number or 0
            if verb == "push":
                headers["mpls_bos"] = int("mpls_label" + _INNER not in headers)
                headers |= {name: headers.get(name, 0) for name in _TAG_FIELDS[tag]}
        else:
            headers["vlan_vid"] = headers.get("vlan_vid", 0) | VLAN_PRESENT * (verb == "push")
    elif action.name == "set_ttl":
        headers["ip_ttl"] = action.number or 0
    elif action.name == "dec_ttl":
        headers["ip_ttl"] = headers.get("ip_ttl", 64) - 1
    else:
        raise _Unforeseeable(f"the action `{action.name}` is not followed")


def _shift(headers: Headers, names: tuple[str, ...], is_push: bool) -> None:
    """A new tag starts as a copy of the one under it."""
    stack = {name: n for name, n in headers.items() if name.rstrip(_INNER) in names}
    if is_push:
        headers |= {name + _INNER: n for name, n in stack.items()}
        return
    for name in stack:
        del headers[name]
    headers |= {name[:-1]: n for name, n in stack.items() if name.endswith(_INNER)}


def _set(new: MatchField, headers: Headers) -> None:
    name, value = new.name, int.from_bytes(new.value, "big")
    if name.startswith("tp_"):
        name = contents.TRANSPORTS.get(headers.get("ip_proto", 0), "tp") + name[2:]
    elif name == "ip_tos":
        name, value = "ip_dscp", value >> 2
    elif name == "vlan_vid":
        value |= VLAN_PRESENT
    mask = int.from_bytes(new.mask, "big") if new.mask else -1
    headers[name] = headers.get(name, 0) & ~mask | value & mask
