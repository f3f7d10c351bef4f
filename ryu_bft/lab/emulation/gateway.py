"""The gateway of an emulation: `python -m ... BUNDLE OUTSIDE PID...`.

Under Mininet, an app shares its network with the machine and with the switches. Here each of those
has a namespace. So this runs in the machine's, and reaches a loopback port of the emulation's own
where one of the PIDs sees a listener on it.
"""

import socket
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

from ryu_bft.common.address import Address
from ryu_bft.common.messages.gateway import Bind, Connect
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.observe.logs import configure_logging
from ryu_bft.gateway.service import Gateway
from ryu_bft.gateway.sockets import new_socket
from ryu_bft.lab.emulation.devices.namespaces import join, network_of

_LISTENING = "0A"


def _socket_for(pids: list[int], order: Bind) -> socket.socket:
    is_local = isinstance(order, Connect) and Address(*order.address).is_local
    for pid in pids if is_local and not order.is_datagram else ():
        if _listens(pid, order.address[1]):
            with network_of(pid):
                return new_socket(order)
    return new_socket(order)


def _listens(pid: int, port: int) -> bool:
    for table in ("tcp", "tcp6"):
        with suppress(OSError):
            rows = map(str.split, Path(f"/proc/{pid}/net/{table}").read_text().splitlines())
            if any(row[1].endswith(f":{port:04X}") and row[3] == _LISTENING for row in rows):
                return True
    return False


if __name__ == "__main__":
    join(sys.argv[2])
    bundle = Bundle(Path(sys.argv[1]), "gateway")
    configure_logging(bundle)
    Gateway(bundle, partial(_socket_for, list(map(int, sys.argv[3:])))).run()
