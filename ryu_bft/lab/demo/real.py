"""The demo on Open vSwitch."""

import re
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from ryu_bft.client.connection import Connection
from ryu_bft.client.proofs import describe
from ryu_bft.common.errors import RyuBftError
from ryu_bft.lab.demo.story import Pair
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.plan import GUARDS
from ryu_bft.lab.faults.data_plane import ROGUE_PRIORITY, WRONG_PORT

T = TypeVar("T")
PATIENCE_SECONDS = 15


class RealStage:
    def __init__(self, emulation: Emulation, admin: Connection) -> None:
        self._emulation = emulation
        self._admin = admin
        self._switches = [switch.name for switch in emulation.plan.topology.switches]

    def reached(self, pairs: Sequence[Pair]) -> int:
        wait = str(PATIENCE_SECONDS)
        pings = [self._run(src.name, "ping", "-c1", "-W", wait, dst.ip) for src, dst in pairs]
        return sum(" 1 received" in ping for ping in pings)

    def serving_replica(self, switch: str) -> str:
        return self._admin.survey().groups(self._admin.bundle)[switch][0]

    def corrupt(self, replica: str, kind: str) -> None:
        self._emulation.fault(replica, kind)

    def refusals(self, replica: str) -> int:
        pattern = re.compile(rf"(\S+): refused a FLOW_MOD on the word of {replica} alone")
        log = self._emulation.processes.log_path(GUARDS)

        def count() -> int:
            return len(set(pattern.findall(log.read_text())))

        _wait_for(lambda: count() == len(self._switches))
        return count()

    def charge(self, replica: str) -> str | None:
        proof = _wait_for(lambda: self._admin.survey().proofs.get(replica))
        return describe(proof).summary if proof else None

    def bad_rules(self) -> int:
        count = 0
        for switch in self._switches:
            dump = self._run(switch, "ovs-ofctl", "-O", "OpenFlow13", "dump-flows", switch)
            if "actions=" not in dump:
                raise RyuBftError(f"{switch} has lost its rules: {dump}")
            count += dump.count(f"output:{WRONG_PORT}") + dump.count(f"priority={ROGUE_PRIORITY}")
        return count

    def _run(self, node: str, *argv: str) -> str:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        output: str = self._emulation.network.popen(node, argv, text=True, **pipes).communicate()[0]
        return output


def _wait_for(condition: Callable[[], T]) -> T:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return value
