"""Looking at a running emulation the way its user would."""

import re
from concurrent.futures import ThreadPoolExecutor

from tests.rig import eventually

PROTOCOLS = ("obft", "sbft", "mpbft")


def ping_all(net):
    """One ping for every ordered pair, from cold ARP caches. Returns how many were answered."""

    def from_host(host):
        others = [ip for name, ip in net.ips.items() if name != host]
        pings = "".join(f"ping -n -q -c 1 -W 20 {ip}\n" for ip in others)
        return net.on(host, "sh", "-c", pings, timeout=200)

    def echoes_received(host):
        """By the kernel's count, since ping is gone before a duplicate could arrive."""
        lines = net.on(host, "cat", "/proc/net/snmp").splitlines()
        names, values = (line.split() for line in lines if line.startswith("Icmp:"))
        return sum(int(values[names.index(name)]) for name in ("InEchos", "InEchoReps"))

    with ThreadPoolExecutor(4) as pool:
        # Before any ping: a flush also drops the replies that are waiting for an address.
        list(pool.map(lambda host: net.on(host, "ip", "neigh", "flush", "all"), net.ips))
        before = sum(pool.map(echoes_received, net.ips))
        output = "".join(pool.map(from_host, net.ips))
        answered = output.count("1 packets transmitted, 1 received")
        assert sum(pool.map(echoes_received, net.ips)) - before == 2 * answered, output
    return answered


def iperf(net, src, dst, *flags, port=5201):
    """The receiver's rate, in Mbit/s."""
    server = net.start_on(dst, "iperf3", "--port", port, "--server", "--one-off", "--forceflush")
    try:
        while "listening" not in (line := server.stdout.readline()):
            assert line, "iperf3 did not start"
        output = net.on(
            src, "iperf3", "--client", net.ips[dst], "--port", port, "--format", "m", *flags
        )
    finally:
        server.kill()
        server.communicate()
    found = re.search(r"([\d.]+) Mbits/sec.*receiver", output)
    assert found, output
    return float(found[1])


def all_rules(net):
    with ThreadPoolExecutor(4) as pool:
        return dict(zip(net.switches, pool.map(net.rules, net.switches), strict=True))


def forwarding(net):
    """What the switches' own tables forward: (switch, source host, destination host, port)."""
    found = set()
    for switch, rules in all_rules(net).items():
        for rule in rules:
            if match := re.search(r"dl_src=(\S+?),dl_dst=([0-9a-f:]+).*output:(\d+)", rule):
                found.add((switch, *(f"h{int(match[i][-2:], 16)}" for i in (1, 2)), int(match[3])))
    return found


def tables_match_flows(net):
    def compare():
        listed = {
            (switch, flow.src, flow.dst, port)
            for flow in net.client.flows()
            for switch, port in zip(flow.path, flow.out_ports, strict=True)
        }
        return listed == forwarding(net)

    return eventually(compare)


def replicas_agree(client, count):
    def compare():
        hashes = [replica.state_hash for replica in client.status().replicas if replica.state_hash]
        return len(hashes) == count and len(set(hashes)) == 1

    return eventually(compare, 60)
