"""What a switch says of itself: its software, its ports, and how much it holds."""

import re
import struct

from ryu_bft.common.openflow import switch_messages as dumps
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.wire import Type

NO_METERS = (
    "has no meters, so it polices no traffic. On the kernel datapath this is Open vSwitch's bug "
    "337 (fixed in 3.3.7, 3.4.5 and 3.5.3): ovs-vswitchd restarted with 1,018 meters or more"
)
METERS_CURE = "stop ovs-vswitchd, run `ovs-dpctl del-dp ovs-system`, and start it again"

_PORT = struct.Struct("!I12x16sII24x")
_TABLE = struct.Struct("!HB57xI")
_PORT_DELETED, _PORT_MODIFIED = b"\x01", b"\x02"
# OFPPC_PORT_DOWN, NO_RECV and NO_FWD.
_TURNED_OFF = 1 | 4 | 32
_LINK_DOWN, _LIVE = 1, 4
_FIRST_TO_REPORT_LIVENESS = 2, 8


class Features:
    """Give it the replies to `inquiry` and `limits_request`, and each port status."""

    def __init__(self) -> None:
        # None for as long as the switch has not said.
        self.max_rules: int | None = None
        self.max_meters: int | None = None
        self.port_names: dict[int, str] = {}
        self._states: dict[int, tuple[bool, bool]] = {}
        self._has_all_ports = False
        # OpenFlow 1.3 leaves the flag optional, and many switches never set it.
        self._reports_liveness = False

    @property
    def ports_up(self) -> set[int]:
        """A port is not live while BFD, CFM, LACP or RSTP holds it down."""
        return {
            port
            for port, (is_on, is_live) in self._states.items()
            if port < wire.PORT_MAX and is_on and (is_live or not self._reports_liveness)
        }

    def read(self, raw: bytes) -> bool:
        """Whether there is news of ports. A dump in several parts is news only once it is whole."""
        kind = dumps.PORTS if raw[1] == Type.PORT_STATUS else dumps.dump_kind(raw)
        if kind == dumps.PORTS:
            self._read_ports(raw)
            return self._has_all_ports
        if kind == dumps.DESCRIPTION:
            self._read_description(raw[16:])
        elif kind == dumps.METER_FEATURES and len(raw) >= 20:
            self.max_meters = int.from_bytes(raw[16:20], "big")
        elif kind == dumps.TABLE_FEATURES:
            for entry in dumps.dump_entries(raw):
                if len(entry) >= _TABLE.size and entry[2] == 0:
                    self.max_rules = _TABLE.unpack_from(entry)[2]
        return False

    def _read_ports(self, raw: bytes) -> None:
        is_status = raw[1] == Type.PORT_STATUS
        for start in range(16, len(raw) - _PORT.size + 1, _PORT.size):
            port, name, config, state = _PORT.unpack_from(raw, start)
            if is_status and raw[8:9] == _PORT_DELETED:
                self._states.pop(port, None)
                self.port_names.pop(port, None)
                continue
            is_on = not (config & _TURNED_OFF or state & _LINK_DOWN)
            self._states[port] = is_on, bool(state & _LIVE)
            self._reports_liveness |= bool(state & _LIVE)
            self.port_names[port] = name.partition(b"\0")[0].decode(errors="replace")
        self._has_all_ports |= not (is_status or dumps.has_more(raw))

    def _read_description(self, body: bytes) -> None:
        """Otherwise a switch with no live port would pass for one that does not report them."""
        version = re.match(rb"(\d{1,4})\.(\d{1,4})", body[512:768])
        if version and body[256:512].startswith(b"Open vSwitch"):
            numbers = int(version[1]), int(version[2])
            self._reports_liveness |= numbers >= _FIRST_TO_REPORT_LIVENESS


def describe_port(
    port: int, name: str, mac: bytes = b"", is_up: bool = True, version: int = wire.VERSION
) -> bytes:
    """As a switch would, of a copper port of 1 Gbit/s."""
    if version == wire.V1_0:
        return struct.pack("!H6s16sIII12x", port, mac, name.encode(), 0, not is_up, 0xA0)
    state = _LIVE if is_up else _LINK_DOWN
    if version >= wire.V1_4:
        ethernet = struct.pack("!HH4xI12xII", 0, 32, 0x820, 10**6, 0)
        return struct.pack("!IH2x6s2x16sII", port, 72, mac, name.encode(), 0, state) + ethernet
    return struct.pack("!I4x6s2x16sIII12xII", port, mac, name.encode(), 0, state, 0x820, 10**6, 0)


def port_status(description: bytes, version: int = wire.VERSION) -> bytes:
    return wire.message(Type.PORT_STATUS, wire.padded(_PORT_MODIFIED) + description, 0, version)


def port_stats(
    port: int, packets: int, size: int, seconds: int, version: int = wire.VERSION
) -> bytes:
    """As a switch would, of a port that has sent as much as it has received."""
    counters = struct.pack("!4Q32x", packets, packets, size, size)
    if version >= wire.V1_4:
        return struct.pack("!H2xII4x", 120, port, seconds) + counters + struct.pack("!HH36x", 0, 40)
    head = struct.pack("!H6x" if version == wire.V1_0 else "!I4x", port)
    duration = struct.pack("!I4x", seconds) if version == wire.VERSION else b""
    return head + counters + bytes(32) + duration
