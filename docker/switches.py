#!/usr/bin/env python3
"""The `switches` container: a bridge for each switch, a namespace for each host, and the guards.

Usage: run-switches DIRECTORY, which holds the guards' bundles. If one daemon ends, all end, so
that Docker's restart policy applies.
"""

import shutil
import subprocess
import sys
import time
from pathlib import Path

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.topology.model import Host, Link, Switch
from ryu_bft.deployment.bundle import Deployment
from ryu_bft.deployment.check import find_bundles
from ryu_bft.deployment.observe.lifecycle import Shutdown

RUN_DIRECTORY = Path("/run/openvswitch")
USER = "ryu-bft"
QUIET = "-vsyslog:off -vconsole:warn"


def run(command: str) -> None:
    """Splitting is safe: a valid topology has no name or address with a space in it."""
    subprocess.run(command.split(), check=True, stdout=subprocess.DEVNULL)


def start_open_vswitch() -> list[subprocess.Popen[bytes]]:
    RUN_DIRECTORY.mkdir()
    database, socket = RUN_DIRECTORY / "conf.db", RUN_DIRECTORY / "db.sock"
    run(f"ovsdb-tool create {database}")
    server = subprocess.Popen(f"ovsdb-server {database} --remote=punix:{socket} {QUIET}".split())
    run("ovs-vsctl --retry --timeout=60 --no-wait init")
    return [subprocess.Popen(f"ovs-vswitchd --pidfile {QUIET}".split()), server]


def add_switch(switch: Switch) -> None:
    # The userspace datapath needs no kernel module on the Docker host.
    run(
        f"ovs-vsctl --timeout=60 add-br {switch.name} -- set bridge {switch.name} "
        "datapath_type=netdev protocols=OpenFlow13 fail_mode=secure "
        f"other-config:datapath-id={switch.dpid:016x} other-config:disable-in-band=true"
    )
    socket = RUN_DIRECTORY / f"{switch.name}.mgmt"
    shutil.chown(socket, group=USER)
    socket.chmod(0o660)


def add_port(switch: str, port: int) -> None:
    interface = f"{switch}-eth{port}"
    # The container's own network stack must stay silent on the switch's ports.
    run(f"ip link set {interface} arp off addrgenmode none")
    run(f"ip link set {interface} up")
    run(
        f"ovs-vsctl --timeout=60 add-port {switch} {interface} "
        f"-- set interface {interface} ofport_request={port}"
    )


def add_link(link: Link) -> None:
    run(f"ip link add {link.a}-eth{link.a_port} type veth peer {link.b}-eth{link.b_port}")
    add_port(link.a, link.a_port)
    add_port(link.b, link.b_port)


def add_host(host: Host) -> None:
    run(f"ip netns add {host.name}")
    run(f"ip link add {host.switch}-eth{host.port} type veth peer eth0 netns {host.name}")
    run(f"ip -n {host.name} address add {host.ip}/{host.prefix} dev eth0")
    run(f"ip -n {host.name} link set eth0 address {host.mac} up")
    run(f"ip -n {host.name} link set lo up")
    # The userspace datapath does not finish checksums that a sender leaves to the hardware.
    run(f"ip netns exec {host.name} ethtool -K eth0 tx off")
    add_port(host.switch, host.port)


def main(directory: Path) -> int:
    shutdown = Shutdown()
    topology = Deployment(find_bundles(directory)[0]).topology
    daemons = start_open_vswitch()
    for switch in topology.switches:
        add_switch(switch)
    for link in topology.links:
        add_link(link)
    for host in topology.hosts:
        add_host(host)
    guard = ["ryu-bft", "guard", *(str(directory / switch.name) for switch in topology.switches)]
    daemons.insert(0, subprocess.Popen(guard, user=USER, group=USER, extra_groups=[]))
    while not shutdown.is_requested and all(daemon.poll() is None for daemon in daemons):
        time.sleep(0.2)
    for daemon in daemons:
        daemon.terminate()
        daemon.wait()
    return 0 if shutdown.is_requested else 1


if __name__ == "__main__":
    try:
        sys.exit(main(Path(sys.argv[1])))
    except (RyuBftError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")
