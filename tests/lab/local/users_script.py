"""A Mininet script as users write them. It knows nothing of ryu-bft."""

from mininet.cli import CLI
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import RemoteController

setLogLevel("info")
net = Mininet(controller=RemoteController, autoSetMacs=True, waitConnected=True)
net.addController("c0")
left = net.addSwitch("s1")
right = net.addSwitch("core", dpid="fedcba9876543210")
net.addLink(left, right)
for number, switch in enumerate((left, left, right, right), 1):
    net.addLink(net.addHost(f"h{number}"), switch)
net.start()
CLI(net)
net.stop()
