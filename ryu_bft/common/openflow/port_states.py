"""Which ports have a link, as overheard from a switch of any version of OpenFlow."""

import struct

from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.rules import PORTS
from ryu_bft.common.openflow.wire import Type

# A port's number, its configuration and its state.
_PORT_1_0, _PORT = struct.Struct("!H22xII"), struct.Struct("!I28xII")
_SIZE_1_0, _SIZE = 48, 64
_PORT_DELETED, _DOWN = b"\x01", 1
_MOST_PORTS = 65_536


class PortStates:
    def __init__(self) -> None:
        self.is_up: dict[int, bool] = {}
        self.has_all = False
        # Those that have been up, and are down.
        self.fallen: set[int] = set()

    def overhear(self, raw: bytes) -> None:
        kind = raw[1]
        if kind == Type.PORT_STATUS:
            self._read(raw, 16, is_deleted=raw[8:9] == _PORT_DELETED)
        elif kind == Type.FEATURES_REPLY and raw[0] < wire.VERSION:
            self._read(raw, 32)
            self.has_all = True
        elif kind == Type.MULTIPART_REPLY and dumps.dump_kind(raw) == dumps.PORTS:
            self._read(raw, 16)
            self.has_all |= not dumps.has_more(raw)

    def _read(self, raw: bytes, start: int, is_deleted: bool = False) -> None:
        layout, size = (_PORT_1_0, _SIZE_1_0) if raw[0] == wire.V1_0 else (_PORT, _SIZE)
        while start + layout.size <= len(raw):
            port, config, state = layout.unpack_from(raw, start)
            self._note(port, None if is_deleted else not (config | state) & _DOWN)
            if raw[0] >= wire.V1_4:
                size = max(layout.size, int.from_bytes(raw[start + 4 : start + 6], "big"))
            start += size

    def _note(self, port: int, is_up: bool | None) -> None:
        was_up = self.is_up.pop(port, False)
        if is_up is not False:
            self.fallen.discard(port)
        elif was_up and port in PORTS:
            self.fallen.add(port)
        if is_up is not None and len(self.is_up) < _MOST_PORTS:
            self.is_up[port] = is_up
