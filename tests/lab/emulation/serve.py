"""A bare emulation for the tests: serve.py TOPOLOGY_JSON REPLICAS_JSON [DIRECTORY].

It prints one line of JSON when it is ready, then runs the Mininet prompt.
"""

import json
import sys
from pathlib import Path

import msgspec

from ryu_bft.common.topology.model import Topology
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.lab.emulation.cluster import register_network
from ryu_bft.lab.emulation.control import ControlServer
from ryu_bft.lab.emulation.network import Network
from ryu_bft.lab.emulation.sandbox import enter_sandbox

enter_sandbox()
topology = msgspec.json.decode(sys.argv[1], type=Topology)
with (
    emulation_directory(Path(sys.argv[3]) if sys.argv[3:] else None) as directory,
    Network(topology, directory, json.loads(sys.argv[2])) as network,
    ControlServer(directory) as server,
):
    register_network(server, network)
    server.register("bootstrap", lambda switch: [m.hex() for m in network.bootstrap(switch)])
    server.register("control-ip", network.control_ip)
    server.register("socket", lambda switch: str(network.openflow_socket(switch)))
    print(json.dumps({"directory": str(directory), "delay": network.delay_method}), flush=True)
    network.prompt()
