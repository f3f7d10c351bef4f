"""Replicas known by name, on a private machine whose /etc/hosts the test writes."""

import pytest

from ryu_bft.common.address import Address
from tests.machine import private_machine
from tests.rig import eventually

# 10.9.0.2 swallows packets; at 10.9.0.1 nothing listens for c3.
NETWORK = """
ip link add void type veth peer beyond
ip address add 10.9.0.1/24 dev void
ip link set void up
ip link set beyond up
ip neighbour add 10.9.0.2 lladdr 02:00:00:00:00:99 dev void
ip address add fd00::1/128 dev lo
ip address add fe80::1/64 dev void nodad
sysctl -qw net.ipv6.bindv6only=1
cat >/etc/hosts <<END
fd00::1 only-six
10.20.0.2 only-four
10.9.0.1 first-refuses
fd00::1 first-refuses
10.9.0.2 first-is-silent
fd00::1 first-is-silent
END
echo "multi on" >/etc/host.conf
ryu-bft init d --topology ring:3 --host only-six --host only-four --host first-refuses \
  --host first-is-silent --host fe80::1%void
sed -i 's/\\[::\\]/[fd00::1]/' d/c3/member.toml
"""


@pytest.mark.switches
def test_every_replica_is_reached_whichever_address_of_its_name_works(tmp_path):
    with private_machine(tmp_path) as machine:
        machine.sh(NETWORK)
        for number in range(1, 6):
            machine.start(f"c{number}", f"setpriv --pdeathsig KILL ryu-bft replica d/c{number}")
        ready = "for n in 1 2 3 4 5; do curl -s -m 5 127.0.0.1:970$n/metrics || true; done"
        linked = 'ryu_bft_members_connected{role="replica"} 4'
        eventually(lambda: machine.sh(ready).count(linked) == 5, 90)
        assert machine.sh("ryu-bft flows --dir d/admin --json")


def test_a_machine_without_ipv6_listens_on_ipv4(monkeypatch):
    from ryu_bft.deployment.net import endpoints

    def listen(address):
        if ":" in address.host:
            raise OSError(97, "Address family not supported by protocol")
        return address

    monkeypatch.setattr(endpoints, "_bind_one", listen)
    assert endpoints._bind_all(Address("::", 6701)) == [Address("0.0.0.0", 6701)]
