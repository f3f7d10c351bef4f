"""One switch's own Open vSwitch: a database server, a switch daemon and a bridge."""

import os
import socket
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ryu_bft.common.errors import RyuBftError
from ryu_bft.common.openflow import versions, wire
from ryu_bft.common.topology.model import Switch
from ryu_bft.lab.emulation.devices.namespaces import run
from ryu_bft.lab.emulation.processes import Supervisor

START_TIMEOUT_SECONDS = 60
MAX_SOCKET_PATH_BYTES = 107

_DAEMON_OPTIONS = ("--pidfile", "-vsyslog:off", "-vconsole:warn")
# Dozens of daemons share a few cores, and nothing reads the statistics kept in the database.
_TUNING = (
    "other_config:n-handler-threads=1",
    "other_config:n-revalidator-threads=1",
    "other_config:stats-update-interval=3600000",
)


def find_datapath(pid: int) -> str:
    """Try the kernel's datapath in pid's network namespace."""
    try:
        run(pid, "ovs-dpctl", "add-dp", "probe")
    except RyuBftError:
        return "userspace"
    run(pid, "ovs-dpctl", "del-dp", "probe")
    return "kernel"


class Bridge:
    def __init__(self, switch: Switch, pid: int, directory: Path, supervisor: Supervisor) -> None:
        self._switch = switch
        self._pid = pid
        self._supervisor = supervisor
        self._database = f"{switch.name}.ovsdb-server"
        self._daemon = f"{switch.name}.ovs-vswitchd"
        self._directory = directory
        directory.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(directory, os.O_PATH)

    @property
    def openflow_socket(self) -> Path:
        return self._socket(f"{self._switch.name}.mgmt")

    def start(self, datapath: str, interfaces: Mapping[int, str], version: int) -> None:
        """It speaks OpenFlow 1.3, for tools, and `version`."""
        name = self._switch.name
        database, address = self._directory / "conf.db", self._socket("db.sock")
        database.unlink(missing_ok=True)
        run(self._pid, "ovsdb-tool", "create", str(database))
        server = ["ovsdb-server", str(database), f"--remote=punix:{address}", *_DAEMON_OPTIONS]
        # So that `ovs-vsctl set-manager` works.
        server.append("--remote=db:Open_vSwitch,Open_vSwitch,manager_options")
        self._supervisor.start(self._database, server, name)
        self._wait_for(self._database, address)
        self._vsctl(
            "--no-wait", "init",
            "--", "set", "Open_vSwitch", ".", *_TUNING,
            "--", "add-br", name,
            "--", "set", "Bridge", name, "fail_mode=secure",
            versions.ovs_protocols({wire.VERSION, version}),
            f"datapath_type={'system' if datapath == 'kernel' else 'netdev'}",
            f"other_config:datapath-id={self._switch.dpid:016x}",
            "other_config:disable-in-band=true",
            # The most that it allows. By default it drops packet-ins once 100 wait for the guard.
            "other_config:controller-queue-size=512",
            *(word for item in interfaces.items() for word in self._port_command(*item)),
        )  # fmt: skip
        self._supervisor.start(
            self._daemon, ["ovs-vswitchd", f"unix:{address}", *_DAEMON_OPTIONS], name
        )
        self._wait_for(self._daemon, self.openflow_socket, greets=True)
        self._check_ports()

    def kill(self) -> None:
        self._supervisor.kill(self._daemon)

    def restart(self) -> None:
        """Flow tables live only in the daemon's memory, so they come back empty."""
        self._supervisor.restart(self._daemon)
        self._wait_for(self._daemon, self.openflow_socket, greets=True)

    @property
    def running(self) -> bool:
        return self._supervisor.alive(self._daemon)

    def set_dpid(self, dpid: int) -> None:
        self._vsctl("set", "Bridge", self._switch.name, f"other_config:datapath-id={dpid:016x}")

    def stop(self) -> None:
        self._supervisor.kill(self._daemon)
        self._supervisor.kill(self._database)

    def add_port(self, number: int, interface: str) -> None:
        self._vsctl(
            *(() if self.running else ("--no-wait",)), *self._port_command(number, interface)
        )
        self._check_ports()

    def remove_port(self, interface: str) -> None:
        self._vsctl(*(() if self.running else ("--no-wait",)), "del-port", interface)

    def ports(self) -> list[str]:
        return self._vsctl("list-ports", self._switch.name).split()

    def close(self) -> None:
        os.close(self._descriptor)

    def _port_command(self, number: int, interface: str) -> tuple[str, ...]:
        # Without linux-noop, Open vSwitch removes the port's netem queue, and so its delay.
        return (
            "--", f"--id=@queue{number}", "create", "QoS", "type=linux-noop",
            "--", "add-port", self._switch.name, interface, f"qos=@queue{number}",
            "--", "set", "Interface", interface, f"ofport_request={number}",
        )  # fmt: skip

    def _check_ports(self) -> None:
        errors = self._vsctl("--bare", "--columns=error", "list", "Interface").strip()
        if errors:
            raise RyuBftError(f"switch {self._switch.name} could not open a port: {errors}")

    def _vsctl(self, *arguments: str) -> str:
        options = (f"--db=unix:{self._socket('db.sock')}", f"--timeout={START_TIMEOUT_SECONDS}")
        return run(self._pid, "ovs-vsctl", "-vsyslog:off", *options, *arguments)

    def _socket(self, name: str) -> Path:
        """If the real path is too long for a socket: an alias, valid throughout the sandbox."""
        path = self._directory / name
        if len(os.fsencode(path)) <= MAX_SOCKET_PATH_BYTES:
            return path
        return Path(f"/proc/{os.getpid()}/fd/{self._descriptor}/{name}")

    def _wait_for(self, process: str, address: Path, greets: bool = False) -> None:
        def answers() -> bool:
            with suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(START_TIMEOUT_SECONDS)
                probe.connect(str(address))
                # The daemon listens early, but says HELLO only once its ports are set up.
                return not greets or bool(probe.recv(4096))
            return False

        self._supervisor.wait_for(process, answers, "did not start", START_TIMEOUT_SECONDS)
