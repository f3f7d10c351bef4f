"""`ryu-bft guard`, with a stopwatch on its switches' connections."""

import sys
from pathlib import Path

from ryu_bft.common.openflow import wire
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.link import SocketLink
from ryu_bft.deployment.observe.logs import configure_logging
from ryu_bft.guard.installer import AUDIT_XID
from ryu_bft.guard.service import run_guards
from ryu_bft.guard.switch import SwitchConnection
from ryu_bft.lab.bench.tools.stopwatch import Stopwatch


def main(directories: list[Path]) -> None:
    watch = Stopwatch()

    class Timed(SwitchConnection):
        def received(self, link: SocketLink, raw: bytes) -> None:
            if raw[1] == wire.Type.PACKET_IN:
                watch.note(watch.packet_ins)
            elif raw[1] == wire.Type.BARRIER_REPLY and wire.xid_of(raw) != AUDIT_XID:
                watch.note(watch.confirmations)
            super().received(link, raw)

    bundles = [Bundle(directory, "guard") for directory in directories]
    configure_logging(bundles[0])
    run_guards(bundles, Timed)
    watch.save(directories[0].parents[1])


if __name__ == "__main__":
    main([Path(argument) for argument in sys.argv[1:]])
