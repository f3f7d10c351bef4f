"""A hosted app's part of the history.

Calls to the app are requests, so the replicated state keeps them. Its rules are its copies' output,
so each copy keeps those in its memory: a replay or a snapshot brings them back with the rest.
"""

import struct
from contextlib import suppress

import msgspec

from ryu_bft.common import limits
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.history import (
    APP_RULES_PATH,
    AppCall,
    AppEvent,
    AppMessage,
    AppRules,
    LoggedChange,
    decode_selection,
)
from ryu_bft.common.messages.hosting import HttpCall, HttpStep, Reload, Restart
from ryu_bft.common.messages.service import ChangeKind
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.hosting.entries import Entry, Tick
from ryu_bft.state.history.log import ChangeLog, FrozenShare

_MODS = {Type.FLOW_MOD.value, Type.GROUP_MOD.value, Type.METER_MOD.value}
# Where the message starts that one adds to a bundle: from OpenFlow 1.4, and in ONF's extension.
_BUNDLE_ADD, _BUNDLED_AT = 34, 16
_ONF_BUNDLE_ADD, _ONF_BUNDLED_AT = bytes.fromhex("4f4e4600000008fd"), 24
_EXPERIMENTER = Type.EXPERIMENTER.value
# Of a packet: up to its ports, or to the address that it asks for, even behind a VLAN tag.
_HEADER_BYTES, _IPV6_HEADER_BYTES = 46, 82
_IPV6 = b"\x86\xdd"
_CALL_BYTES = 1024
# More go into further entries, so that a small share loses only the oldest of them.
_RULES_PER_ENTRY = 32
_TIMER = Tick()

_decode_change = msgspec.msgpack.Decoder(HttpCall | HttpStep | Restart | Reload).decode
_decode_state = msgspec.msgpack.Decoder(tuple[int, int, int, list[FrozenShare]]).decode


def change_in(payload: bytes) -> tuple[ChangeKind, Message] | None:
    """In a client's feed that was accepted. Polling must not push the changes out."""
    message = _decode_change(payload)
    if not isinstance(message, HttpCall):
        return "admin", message
    if isinstance(message, HttpStep):
        is_change = message.step in ("last", "open", "send")
    else:
        is_for_history = (message.method, message.target) == ("POST", APP_RULES_PATH)
        is_change = message.method not in ("GET", "HEAD") and not is_for_history
    return ("command", _call(message)) if is_change else None


def _call(call: HttpCall) -> AppCall | AppEvent:
    if isinstance(call, HttpStep) and call.step in ("send", "receive", "close"):
        return AppEvent("WebSocket")
    size = len(call.body) + (call.offset if isinstance(call, HttpStep) else 0)
    return AppCall(call.method, call.target[:_CALL_BYTES], call.body[:_CALL_BYTES], size)


def _cause(news: Message | bytes) -> Message:
    if isinstance(news, bytes):
        return AppMessage(_head_of(news))
    return _call(news) if isinstance(news, HttpCall) else AppEvent(type(news).__name__)


def _head_of(raw: bytes) -> bytes:
    """Only what is shown. The rest is users' data, and does not compress."""
    with suppress(MalformedError, struct.error, IndexError):
        if wire.type_of(raw) == Type.PACKET_IN:
            frame = wire.parse_packet_in(raw)[1]
            is_ipv6 = _IPV6 in (frame[12:14], frame[16:18])
            kept = len(raw) - len(frame) + (_IPV6_HEADER_BYTES if is_ipv6 else _HEADER_BYTES)
            return raw[: min(kept, _CALL_BYTES)]
    return _without_xid(raw[: wire.HEADER.size])


def _without_xid(raw: bytes) -> bytes:
    return b"%s\0\0\0\0%s" % (raw[:4], raw[8 : limits.HISTORY_CAUSE_BYTES])


def _log_of(frozen: list[FrozenShare]) -> ChangeLog:
    return ChangeLog(frozen, limits.APP_HISTORY_BYTES_PER_KIND, least_share=0)


class WrittenRules:
    """Each rule is put down to the input that the app was dealing with when it wrote it."""

    def __init__(self, first: Entry) -> None:
        self._log = _log_of([])
        self._start, self._began = first.index, 1000 * first.wall
        self._latest = 0
        self._entry, self._sender = first, ""
        self._input: Message | bytes = first.input
        self._rules: list[tuple[str, int, bytes]] = []

    def on_timers(self, entry: Entry) -> None:
        self.on_input(entry, "", _TIMER)

    def on_input(self, entry: Entry, sender: str, news: Message | bytes) -> None:
        """`news` is the entry's input, or one OpenFlow message."""
        if self._rules:
            self.flush()
        self._entry, self._sender, self._input = entry, sender, news

    def on_write(self, switch: str, raw: bytes) -> None:
        if len(raw) < wire.HEADER.size:
            return
        if raw[1] == _BUNDLE_ADD:
            raw = raw[_BUNDLED_AT:]
        elif raw[1] == _EXPERIMENTER and raw[8:16] == _ONF_BUNDLE_ADD:
            raw = raw[_ONF_BUNDLED_AT:]
        if len(raw) >= wire.HEADER.size and wire.type_of(raw) in _MODS:
            self._rules.append((switch, self._entry.index, _without_xid(raw)))
            if len(self._rules) == _RULES_PER_ENTRY:
                self.flush()

    def flush(self) -> None:
        if not self._rules:
            return
        kind: ChangeKind = "command" if isinstance(self._input, HttpCall) else "input"
        # Times tell entries apart, and the agreed one may stand still.
        time = self._latest = max(self._latest + 1, 1000 * self._entry.wall)
        cause, index, rules = _cause(self._input), b"%d" % self._entry.index, tuple(self._rules)
        self._log.add(LoggedChange(self._sender, kind, time, encode(cause), index, (), rules))
        self._rules = []

    def answer(self, selection: bytes) -> bytes:
        try:
            rows = tuple(self._log.rows(decode_selection(selection)))
        except (msgspec.DecodeError, UnicodeDecodeError):
            rows = ()
        return encode(AppRules(self._start, self._began, rows))

    def state(self) -> bytes:
        """For a snapshot."""
        self.flush()
        return encode((self._start, self._began, self._latest, self._log.freeze()))

    def restore(self, state: bytes) -> None:
        self._start, self._began, self._latest, frozen = _decode_state(state)
        self._log, self._rules = _log_of(frozen), []
