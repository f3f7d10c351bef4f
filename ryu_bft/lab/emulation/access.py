"""Running a command in a node of a running emulation, from inside its sandbox or outside.

The command joins the sandbox's process namespace too, so it cannot outlive the emulation.
"""

import os
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from ryu_bft.common.errors import RyuBftError
from ryu_bft.deployment.emulations import DIRECTORY_VARIABLE
from ryu_bft.lab.emulation import control
from ryu_bft.lab.emulation.devices import namespaces
from ryu_bft.lab.emulation.init import RELAYED_SIGNALS, shell_exit_code

_SENT_BY_KERNEL = 0x80  # SI_KERNEL: from the terminal, which signals the command itself


class _Entrance(NamedTuple):
    nsenter: list[str]
    env: list[str]
    pid_namespace: str | None  # None if the caller is in it already


def node_command(directory: Path, node: str, argv: Sequence[str]) -> list[str]:
    """A command line that runs `argv` in a node, in the present working directory.

    It stays valid while the emulation lasts. Ending the process that it starts ends `argv`.
    """
    entrance = _find_entrance(directory, node)
    if entrance.pid_namespace is None:
        return [*entrance.nsenter, *entrance.env, *argv]
    # To enter a process namespace nsenter must fork, and it passes on no signals.
    forking = [f"--pid={entrance.pid_namespace}", "setpriv", "--pdeathsig", "TERM"]
    return [*entrance.nsenter, *forking, *entrance.env, *argv]


def exec_in_node(directory: Path, node: str, argv: Sequence[str]) -> NoReturn:
    """Become `argv`, as nearly as can be: its input, output, signals and exit code."""
    entrance = _find_entrance(directory, node)
    command = [*entrance.nsenter, *entrance.env, *argv]
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these; programs expect not to
        signal.signal(number, signal.SIG_DFL)
    if entrance.pid_namespace is None:
        os.execvp(command[0], command)

    watched = {*RELAYED_SIGNALS, signal.SIGCHLD}
    signal.pthread_sigmask(signal.SIG_BLOCK, watched)
    namespaces.join(entrance.pid_namespace)
    command = ["setpriv", "--pdeathsig", "KILL", *command]
    child = os.posix_spawnp(command[0], command, os.environ, setsigmask=())
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        received = signal.sigwaitinfo(watched)
        if received.si_signo != signal.SIGCHLD and received.si_code != _SENT_BY_KERNEL:
            os.kill(child, received.si_signo)
    raise SystemExit(shell_exit_code(os.waitstatus_to_exitcode(ended[1])))


def _find_entrance(directory: Path, node: str) -> _Entrance:
    place = control.call(directory, "locate", node)
    emulation = control.server_pid(directory)
    if not emulation:
        raise RyuBftError(f"the emulation in {directory} cannot be entered from this container")
    # The node's process id is the sandbox's, so it is looked up in the sandbox's own /proc.
    handles = f"/proc/{emulation}/root/proc/{place['pid']}/ns"
    variables = {**place["env"], DIRECTORY_VARIABLE: directory.resolve()}
    inside = os.path.samefile(f"{handles}/pid", "/proc/self/ns/pid")
    return _Entrance(
        ["nsenter", f"--net={handles}/net", f"--mount={handles}/mnt"],
        ["env", f"--chdir={os.getcwd()}", *(f"{k}={v}" for k, v in variables.items())],
        None if inside else f"{handles}/pid",
    )
