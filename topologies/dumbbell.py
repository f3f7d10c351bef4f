"""An ordinary Mininet class: pairs of hosts that share one slow link.

ryu-bft topology show topologies/dumbbell.py:dumbbell,pairs=3
"""

from mininet.topo import Topo


class Dumbbell(Topo):
    def build(self, pairs=2):
        left, right = self.addSwitch("s1"), self.addSwitch("s2")
        self.addLink(left, right, bw=10, delay="5ms")
        for i in range(1, pairs + 1):
            self.addLink(self.addHost(f"h{i}"), left)
            self.addLink(self.addHost(f"h{pairs + i}"), right)


topos = {"dumbbell": Dumbbell}
