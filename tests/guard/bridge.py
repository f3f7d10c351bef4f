"""A real guard, stepped by the test, on a real bridge. The test speaks for the replicas."""

import time

from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.service import Installed, Request, Update
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.guard.table_shell import TableShell
from tests.machine import DATAPATH_TYPE

# Port 1 leads to the interface `far1`, and so on.
CABLES = """
for n in 1 2 3; do
  ip link add near$n type veth peer far$n
  for end in near$n far$n; do ip link set $end addrgenmode none; ip link set $end up; done
done
"""
NEW_BRIDGE = f"""
ovs-vsctl --if-exists del-br s1
ovs-vsctl add-br s1 -- set bridge s1 datapath_type={DATAPATH_TYPE} fail_mode=secure \
  other-config:datapath-id=0000000000000001 other-config:disable-in-band=true \
  $(for n in 1 2 3; do echo -- add-port s1 near$n -- set interface near$n ofport_request=$n; done)
"""


class Guarded:
    def __init__(self, machine, deployment, level):
        self.machine = machine
        self.sent = []
        self.version = 0
        self._reactor = Reactor()
        self._replicas = [Bundle(deployment / name) for name in ("c1", "c2")]
        (deployment / "s1/state/switch.version").unlink(missing_ok=True)
        self.shell = TableShell(self._reactor, Bundle(deployment / "s1"))
        self.shell.guard.requester.level = level
        self.shell._uplinks.close()
        self.shell._uplinks.send = lambda envelopes: self.sent.extend(m for _, m in envelopes)

    def close(self):
        self.shell.dialer.stop()
        self._reactor.close()

    def agree(self, *openflow):
        """The first update is the whole configuration."""
        self.version += 1
        update = Update("s1", self.version, self.version == 1, openflow)
        for replica in self._replicas:
            keys = replica.cluster.keyring(replica.name, replica.seed, replica.cluster.roster())
            sealed = SealedUpdate(keys.sign(Seal.of(update)), update)
            self.shell.guard.receive(replica.name, sealed, time.monotonic())

    def install(self, *openflow):
        self.agree(*openflow)
        self.until(lambda: self.confirmed == self.version)

    def until(self, condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, f"still {value!r} after {seconds} s"
            pause = time.monotonic() + 0.05
            while time.monotonic() < pause:
                self.shell.step()
                self._reactor.poll(pause)
        return value

    @property
    def confirmed(self):
        return max((m.version for m in self.sent if isinstance(m, Installed)), default=0)

    def requests(self, kind):
        """Their bodies, oldest first, without retransmissions."""
        requests = {m.counter: m.body for m in self.sent if isinstance(m, Request)}
        return [body for body in requests.values() if isinstance(body, kind)]

    def rules(self):
        """Without the guard's own, for probes."""
        lines = self.machine.rules("s1").splitlines()
        return sorted(line.strip() for line in lines if "priority=6144" not in line)

    def metric(self, name):
        (value,) = (s.value for s in self.shell.samples() if s.metric.name == f"ryu_bft_{name}")
        return value
