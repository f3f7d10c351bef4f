"""An administrator's changes to an emulation that began as `linear:3`, and a ping to watch them."""

import re
import signal
import time

import yaml

from tests.rig import eventually


class RunningPing:
    """Fifty pings a second for the length of its `with` block. All must be answered."""

    def __init__(self, net, src, dst):
        self._net, self._ends = net, (src, dst)

    def __enter__(self):
        src, dst = self._ends
        assert self._net.ping(src, dst) == 1
        ping = f"echo $$; exec ping -n -i 0.02 -w 230 {self._net.ips[dst]} > {self._output}"
        self._process = self._net.start_on(src, "sh", "-c", ping)
        self._pid = int(self._process.stdout.readline())
        eventually(self._answered)
        return self

    def __exit__(self, kind, *_):
        # What is under way when it is stopped has not been lost.
        last = max(self._answered())
        try:
            if kind is None:
                eventually(lambda: max(self._answered()) > last + 25, 20)
        finally:
            self._net.on(self._ends[0], "kill", f"-{signal.SIGINT.value}", self._pid)
            self._process.communicate(timeout=20)
        self.sent = last
        lost = sorted(set(range(1, last + 1)) - self._answered())
        assert kind or not lost, f"of {last} pings from {self._ends[0]}, these were lost: {lost}"

    @property
    def _output(self):
        return self._net.directory / f"ping-{'-'.join(self._ends)}.txt"

    def _answered(self):
        text = self._output.read_text() if self._output.exists() else ""
        return set(map(int, re.findall(r"bytes from .* icmp_seq=(\d+) ttl", text)))


def edit_topology(net, edit, *flags, check=True):
    """Export, change the document in place, and apply it. Returns the finished command."""
    document = yaml.safe_load(net.cli("topology", "export").stdout)
    edit(document)
    path = net.directory / f"topology-{time.monotonic_ns()}.yaml"
    path.write_text(yaml.safe_dump(document, sort_keys=False))
    done = net.cli("topology", "apply", path, *flags, check=check)
    net.refresh()
    return done


def grow_into_ring(net):
    """With a new switch, s4, between the ends of the line."""

    def edit(document):
        document["switches"]["s4"] = None
        document["links"] += [["s3", "s4"], ["s4", "s1"]]

    edit_topology(net, edit)
    assert net.switches == ["s1", "s2", "s3", "s4"]
    assert [cable.state for cable in net.client.status().cables] == ["ok"] * 8


def add_host(net):
    """h4, on s4."""
    edit_topology(net, lambda document: document["hosts"].update(h4="s4"))
    assert net.ping("h4", "h2") == 1


def drain_and_remove_link(net):
    """That between s1 and s2."""
    assert "can be serviced" in net.cli("drain", "s1", "s2").stdout
    for flow in net.client.flows():
        assert flow.path and {"s1", "s2"} not in map(
            set, zip(flow.path, flow.path[1:], strict=False)
        )

    def edit(document):
        document["links"] = [k for k in document["links"] if {k["a"], k["b"]} != {"s1", "s2"}]

    edit_topology(net, edit)
    assert "s1-eth2" not in net.on("s1", "ip", "-brief", "link")
