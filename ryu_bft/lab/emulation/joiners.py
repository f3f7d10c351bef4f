"""Replicas that join or leave a running emulation."""

import threading

import msgspec
from msgspec.structs import replace

from ryu_bft.deployment.bundle import MEMBER_FILE
from ryu_bft.deployment.config import EmulationConfig, MemberConfig, read_config, write_config
from ryu_bft.deployment.create import FIRST_METRICS_PORT, FIRST_PORT, member_config
from ryu_bft.lab.emulation.control_plane import ControlPlane
from ryu_bft.lab.emulation.network import Network

# The guards' metrics begin there.
_METRICS_PORTS = 99


class Joiners:
    """In band, each shares a founder's host, so that no switch needs new bootstrap rules."""

    def __init__(self, network: Network, control: ControlPlane) -> None:
        self._network, self._control = network, control
        self._numbers = {name: n for n, name in enumerate(control.plan.replicas, 1)}
        self._lock = threading.Lock()

    def plan(self, name: str) -> tuple[str, object]:
        """Its address, and its member.toml."""
        member, plan = member_config(name), self._control.plan
        with self._lock:
            number = self._numbers.setdefault(name, len(self._numbers) + 1)
        address = f"{self._network.control_ip(self._host_of(name))}:{FIRST_PORT + number}"
        config = replace(
            member,
            listen=(address, self._socket_of(name)),
            metrics=f"127.0.0.1:{FIRST_METRICS_PORT + (number - 1) % _METRICS_PORTS + 1}",
            log_level="debug" if plan.is_verbose else member.log_level,
            emulation=EmulationConfig(faults=True),
        )
        return address, msgspec.to_builtins(config)

    def start(self, name: str) -> bool:
        """Returns whether it was not running yet."""
        with self._lock:
            if self._control.processes.alive(name):
                return False
            self._tell_outsiders(name)
            self._control.start_replica(name, self._host_of(name))
            return True

    def stop(self, name: str) -> None:
        with self._lock:
            self._control.stop_replica(name)

    def _host_of(self, name: str) -> str:
        founders = self._control.plan.reachable_replicas()
        return founders[(self._numbers.get(name, 1) - 1) % len(founders)]

    def _socket_of(self, name: str) -> str:
        return f"unix:{self._control.bundles / name / 'replica.sock'}"

    def _tell_outsiders(self, name: str) -> None:
        """Commands run outside the emulation's namespaces, and reach replicas by their sockets."""
        founder = self._control.plan.replicas[0]
        for path in self._control.bundles.glob(f"*/{MEMBER_FILE}"):
            member = read_config(path, MemberConfig)
            if member.addresses.get(founder) == self._socket_of(founder):
                addresses = member.addresses | {name: self._socket_of(name)}
                write_config(
                    draft := path.with_suffix(".draft"), replace(member, addresses=addresses)
                )
                draft.replace(path)
