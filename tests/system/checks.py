"""Looking at a running emulation the way its user would."""

import re
from concurrent.futures import ThreadPoolExecutor

from tests.rig import eventually

PROTOCOLS = ("obft", "sbft", "mpbft")


def ping_all(net):
    """Every ordered pair, twice, from cold ARP caches. Returns how many pairs lost nothing."""

    def from_host(host):
        others = [ip for name, ip in net.ips.items() if name != host]
        pings = "".join(f"ping -n -q -c 2 -i 0.01 -W 20 {ip}\n" for ip in others)
        return net.on(host, "sh", "-c", f"ip neigh flush all\n{pings}", timeout=200)

    with ThreadPoolExecutor(4) as pool:
        output = "".join(pool.map(from_host, net.ips))
    assert "duplicates" not in output, output
    return output.count("2 packets transmitted, 2 received, 0% packet loss")


def iperf(net, src, dst, *flags):
    """The receiver's rate, in Mbit/s."""
    server = net.start_on(dst, "iperf3", "--server", "--one-off", "--forceflush")
    try:
        while "listening" not in (line := server.stdout.readline()):
            assert line, "iperf3 did not start"
        output = net.on(src, "iperf3", "--client", net.ips[dst], "--format", "m", *flags)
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
