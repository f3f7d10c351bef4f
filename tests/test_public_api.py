"""Users' code depends on every line here. Add to it; change nothing."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import ryu_bft

CONSTANTS = {"ARP": 0x806, "IPV4": 0x800, "IPV6": 0x86DD, "TCP": 6, "UDP": 17}
CONSTANTS["CONTROLLER"] = 0xFFFFFFFD
ERRORS = {
    "RyuBftError": "Exception",
    "InputError": "RyuBftError",
    "RefusedError": "RyuBftError",
    "UnconfirmedError": "RyuBftError",
    "Refusal": "Exception",
}
FIELDS = {
    "Experiment": "topology workload seconds faults source seed name protocol replicas "
    "max_byzantine max_crashed paper application options placement in_band speeds groups",
    "Reservations": "per_second pairs bandwidth outstanding client",
    "FirstPackets": "per_second pairs",
    "TimedFault": "at target kind",
    "RequestRow": "experiment name source topology protocol replicas seed kind src dst sent_s fate "
    "reason received_ms decided_ms executed_ms installed_ms finished_ms replica_messages "
    "switch_messages executions retried batched",
    "Flow": "id status src dst path bandwidth_bps kind owner protocol port out_ports reason",
    "HostRecord": "name mac switch port addresses",
    "Match": "in_port eth_dst eth_src unicast untagged eth_type ip_proto ipv4_src ipv4_dst "
    "src_port dst_port icmpv6_type",
    "Packet": "eth_dst eth_src eth_type ip_src ip_dst ip_proto src_port dst_port is_question "
    "is_answer",
    "Rule": "priority match output meter idle_seconds",
    "Status": "protocol replicas groups max_byzantine max_crashed faults_left byzantine_left "
    "assignment switches_behind",
    "Topology": "name switches links hosts",
    "Verdict": "forward reply",
}
SIGNATURES = """
Application(topology)
Application.start(tx)
Application.on_packet(tx, switch, port, headers)
Application.on_ports(tx, switch, ports)
Application.on_idle(tx, switch, rule)
Application.on_cables(tx, switch, cables)
Application.on_capacity(tx, switch, rules, meters)
Application.on_refused(tx, switch, entry, reason)
Application.on_reconfigure(tx, previous)
Application.on_upgrade(tx)
Application.on_level(tx)
Application.on_command(tx, payload)
Application.on_query(view, payload)
Router(topology, default_bandwidth=100000, idle_seconds=60, *, hosts_per_port=1024, broadcast_rate=None)
Router.permits(tx, src, dst)
Router.permits_broadcast(tx, src)
Router.find_host(tx, name)
Router.is_connected(tx, src, dst)
Router.disconnect(tx, host)
View.peek(partition, key)
View.peek_all(partition)
Transaction.claim(partition)
Transaction.get(partition, key)
Transaction.get_all(partition)
Transaction.put(partition, key, value)
Transaction.delete(partition, key)
Transaction.install(switch, rule)
Transaction.uninstall(switch, priority, match)
Transaction.has_meter(switch, meter)
Transaction.set_meter(switch, meter, bits_per_second)
Transaction.remove_meter(switch, meter)
Transaction.emit(switch, port, packet)
Transaction.attempt()
parse_packet(frame)
RyuBft(name, *arguments, **options)
Client(directory=None, *, identity='admin', timeout=30.0)
Client.call(payload)
Client.query(payload)
Client.status()
Client.reserve(src, dst, bandwidth, *, protocol=None, port=None, idempotency_key=None)
Client.release(flow_id)
Client.flows()
Client.hosts()
Client.pin(host, pinned=True)
Client.quotas()
Client.set_quota(client, *, bandwidth=None, flows=None)
Client.close()
Testbed(application, topology='ring:4', **options)
Testbed.call(payload, caller='admin')
Testbed.query(payload)
Testbed.send(src, dst, dst_port=80, src_port=40000)
Testbed.packet_in(switch, port, frame)
Testbed.set_link(a, b, *, up)
Testbed.report_ports(switch, ports)
Testbed.expire(switch)
Testbed.rules(switch)
check_determinism(application, script, topology='ring:4', **options)
simulate(application, commands=(), protocols=('mpbft', 'sbft', 'obft'), seeds=range(0, 10), **options)
run_experiments(experiments, out='results.csv', *, quiet=False)
""".strip().splitlines()  # noqa: E501
CALLABLES = [line.partition("(")[0] for line in SIGNATURES]


def test_the_names():
    expected = {*CONSTANTS, *ERRORS, *FIELDS, *(name.partition(".")[0] for name in CALLABLES)}
    assert set(ryu_bft.__all__) == expected
    assert {name: getattr(ryu_bft, name) for name in CONSTANTS} == CONSTANTS
    assert {name: getattr(ryu_bft, name).__base__.__name__ for name in ERRORS} == ERRORS
    assert not hasattr(ryu_bft, "Machine")


@pytest.mark.parametrize("name", FIELDS)
def test_the_fields(name):
    kind = getattr(ryu_bft, name)
    fields = kind.__dataclass_fields__ if dataclasses.is_dataclass(kind) else kind.__struct_fields__
    expected = FIELDS[name].split()
    assert list(fields)[: len(expected)] == expected


def test_the_signatures():
    def shown(path):
        owner, _, method = path.partition(".")
        target = getattr(ryu_bft, owner)
        parameters = inspect.signature(getattr(target, method) if method else target).parameters
        bare = [p.replace(annotation=p.empty) for p in parameters.values() if p.name != "self"]
        return f"{path}{inspect.Signature(bare)}"

    assert list(map(shown, CALLABLES)) == SIGNATURES


def test_the_manual_and_the_type_checker_know_every_name():
    docs = Path(__file__).parents[1] / "docs"
    manual = (docs / "applications.md").read_text() + (docs / "experiments.md").read_text()
    names = {*ryu_bft.__all__, *(name.rpartition(".")[2] for name in CALLABLES)}
    assert [name for name in names if f"`{name}" not in manual] == []
    assert [n for n in ryu_bft.__all__ if f"{n} as {n}" not in inspect.getsource(ryu_bft)] == []


def test_importing_the_package_loads_nothing_else():
    code = "import sys, ryu_bft; print([m for m in sys.modules if m.startswith('ryu_bft.')])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
