"""What caused a change, in words. Users' text is left as it is: whoever shows it must escape it."""

import struct
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import ip_address

import msgspec

from ryu_bft.common import packets
from ryu_bft.common.messages import charter, history, hosting, network, routing, service
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.history import ChangeCause, LoggedChange
from ryu_bft.common.openflow import table, wire
from ryu_bft.common.openflow.describe import describe_message
from ryu_bft.common.openflow.rules import ARP, TCP, UDP
from ryu_bft.common.topology.differences import link_name
from ryu_bft.common.topology.edit import Edit, ends_of
from ryu_bft.common.units import format_bandwidth
from ryu_bft.routing.commands import decode_command
from ryu_bft.routing.frames import untag

decode_cause = msgspec.msgpack.Decoder(ChangeCause).decode

_UNREADABLE = msgspec.DecodeError, UnicodeDecodeError
_LONG = {"Replan": "changed the topology", "Configure": "changed the cluster's settings"}
_APP_EVENTS = {
    "Tick": "a timer of the app",
    "WebSocket": "sent data on a WebSocket",
    "Connected": "connected",
    "Greeted": "connected",
    "Disconnected": "disconnected",
    "Received": "sent the app data",
    "Screened": "sent the app data",
}


def describe_cause(cause: ChangeCause, change: LoggedChange) -> str:
    match cause:
        case service.Command(payload):
            return _command(payload)
        case history.AppCall(method, target, body, size):
            rest = f" ... ({size} bytes)" if size > len(body) else ""
            return f"{method} {target} {_text(body)}".rstrip() + rest
        case history.LongRequest(kind, size):
            return f"{_LONG.get(kind, f'reported {kind}')} ({size} bytes, too long to keep)"
        case history.RestoredFromBackup():
            return "the cluster was restored; what came after the entries before this one is lost"
        case network.Replan() | network.Drain() | network.SetOptions():
            return _network_change(cause) + _impact(change.answer)
    return _cluster_change(cause) if change.kind == "admin" else _input(cause)


def switches_named(cause: ChangeCause) -> set[str]:
    if isinstance(cause, network.Drain):
        return {cause.switch}
    if not isinstance(cause, network.Replan):
        return set()
    edit = msgspec.msgpack.decode(cause.edit, type=Edit)
    links = (*map(ends_of, edit.links), *edit.removed_links)
    named = {*edit.removed_switches, *(switch for ends in links for switch, _ in ends)}
    return named | {each.name for each in edit.switches} | {each.switch for each in edit.hosts}


def _command(payload: bytes) -> str:
    try:
        command = decode_command(payload)
    except _UNREADABLE:
        return f"called the application with {_text(payload)}"
    match command:
        case routing.Reserve(src, dst, bps, protocol, port):
            traffic = f" for {protocol}{f'/{port}' if port else ''}" if protocol else ""
            return f"reserved {format_bandwidth(bps)} from {src} to {dst}{traffic}"
        case routing.ReserveOnce(key, wanted):
            return f"{_command(encode(wanted))}, once for the key {key}"
        case routing.SetQuota(client, bps, flows):
            bandwidth = "any" if bps is None else format_bandwidth(bps)
            count = "any" if flows is None else flows
            return f"set the quota of {client}: bandwidth {bandwidth}, flows {count}"
        case routing.Pin(host, is_pinned):
            return f"{'pinned' if is_pinned else 'unpinned'} {host}"
    return f"released {command.id}"


def _network_change(change: network.NetworkChange) -> str:
    if isinstance(change, network.SetOptions):
        return f"set the options {_text(change.changes)}"
    if isinstance(change, network.Drain):
        what = ", ".join(f"{change.switch}:{port}" for port in change.ports) or change.switch
        return f"{'asked to drain' if change.is_drained else 'undrained'} {what}"
    edit = msgspec.msgpack.decode(change.edit, type=Edit)
    parts = {
        "named it": [edit.name] if edit.name else [],
        "set": [
            *(each.name for each in edit.switches),
            *(link_name(ends_of(each)) for each in edit.links),
            *(each.name for each in edit.hosts),
        ],
        "removed": [
            *edit.removed_switches,
            *map(link_name, edit.removed_links),
            *edit.removed_hosts,
        ],
    }
    done = (f"{verb} {', '.join(names)}" for verb, names in parts.items() if names)
    return f"changed the topology: {'; '.join(done) or 'nothing'}"


def _impact(answer: bytes) -> str:
    with suppress(*_UNREADABLE):
        remarks = msgspec.msgpack.decode(answer, type=network.Changed).remarks
        counts = msgspec.msgpack.decode(remarks, type=routing.Impact).counts
        words = {
            "stays": "left on it, so the drain FAILED",
            "waits": "still to move",
            "local": "ending there",
        }
        if fates := [f"{count} {words.get(fate, fate)}" for fate, count in counts if count]:
            return f" (flows: {', '.join(fates)})"
    return ""


def _cluster_change(cause: ChangeCause) -> str:
    match cause:
        case service.Enrol(member) if member.role == "revoked":
            return f"revoked {member.name}"
        case service.Enrol(member):
            return f"enrolled {member.name} as {member.role}, with key {member.key.hex()[:16]}"
        case service.Upgrade(level):
            return f"raised the level to {level}"
        case service.BarReassigner(barred):
            return (
                "reset the groups, and barred the REASSIGNER" if barred else "let the REASSIGNER in"
            )
        case charter.AddReplica(_, replica):
            return f"added the replica {replica.name} at {replica.address}"
        case charter.RemoveReplica(_, name):
            return f"removed the replica {name}"
        case charter.Configure(_, None, None, None, ()):
            return "asked for a backup"
        case charter.Configure(_, protocol, f, a, figures):
            given = ("protocol", protocol), ("max_byzantine", f), ("max_crashed", a)
            settings = [f"{name}={value}" for name, value in given if value is not None]
            return "set " + ", ".join(settings + [f"{k}={v or 'default'}" for k, v in figures])
        case hosting.Restart():
            return "asked to start the app afresh"
        case hosting.Reload():
            return "asked to load the app's files anew"
    return type(cause).__name__


def _input(cause: ChangeCause) -> str:
    match cause:
        case service.PacketIn(port, headers):
            return _packet(port, headers)
        case history.AppMessage(head):
            return _message(head)
        case history.AppEvent(kind):
            return _APP_EVENTS.get(kind, "the app was started or restored")
        case service.PortsUp(ports) | network.PortsAt(_, ports):
            return f"reported that ports {_listed(ports)} are up" if ports else "lost its switch"
        case service.Cables(cables):
            faults = [f"port {each.port} {each.state}" for each in cables if each.state != "ok"]
            return f"reported its cables: {_listed(faults) or 'all ok'}"
        case service.RulesIdle(keys) if all(map(table.is_reminder, keys)):
            return "reminded the router of a timer, or of work left from an earlier change"
        case service.RulesIdle(keys):
            return f"reported idle rules: {len(keys)}"
        case service.Capacity(rules, meters):
            return f"reported room for {rules} rules and {meters} meters"
        case service.EntriesRefused(entries):
            return f"refused rules or meters: {_listed(dict.fromkeys(why for _, why in entries))}"
        case service.Repaired(count, entries):
            rest = f"; {len(entries)} of {count} findings are kept" if count > len(entries) else ""
            return f"repaired its switch, which was changed behind its back{rest}"
    return type(cause).__name__


def _message(head: bytes) -> str:
    with suppress(MalformedError, struct.error, IndexError):
        if wire.type_of(head) == wire.Type.PACKET_IN:
            return _packet(*wire.parse_packet_in(head))
    return f"sent {describe_message(head).partition(' ')[0]}"


def _packet(port: int, frame: bytes) -> str:
    text = f"packet at port {port}, {frame[6:12].hex(':')} > {frame[:6].hex(':')}"
    tag, untagged = untag(frame) or (None, frame)
    text += "" if tag is None else f", VLAN {tag}"
    if (packet := packets.parse(untagged)) is None:
        return f"{text}, type 0x{untagged[12:14].hex()}"
    names = {TCP: "tcp", UDP: "udp", 1: "icmp", 58: "icmpv6"}
    kind = "arp" if packet.eth_type == ARP else names.get(packet.ip_proto or 0, "ip")
    kind += "" if packet.dst_port is None else f"/{packet.dst_port}"
    return f"{text}, {kind} {ip_address(packet.ip_src)} > {ip_address(packet.ip_dst)}"


def _listed(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def _text(data: bytes) -> str:
    return data.decode(errors="backslashreplace")
