"""Process 1 of the sandbox. When it exits, the kernel ends every process left inside.

It runs one command, reaps orphans, and listens to a pipe from the process that made the sandbox:
each byte is a signal to pass on, and end of file means that process is dead.
"""

import os
import signal
import sys
import threading
import time
from contextlib import suppress

from ryu_bft.deployment.emulations import sweep

RELAYED_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
GRACE_SECONDS = 10


def shell_exit_code(returncode: int) -> int:
    return returncode if returncode >= 0 else 128 - returncode


def main() -> None:
    lifeline, command = int(sys.argv[1]), sys.argv[2:]
    os.set_inheritable(lifeline, False)
    signal.pthread_sigmask(signal.SIG_BLOCK, RELAYED_SIGNALS)
    child = os.posix_spawn(command[0], command, os.environ, setsigmask=())
    threading.Thread(target=_relay, args=(lifeline, child), daemon=True).start()
    while (ended := os.wait())[0] != child:
        pass
    with suppress(OSError):
        sweep()
    os._exit(shell_exit_code(os.waitstatus_to_exitcode(ended[1])))


def _relay(lifeline: int, child: int) -> None:
    with suppress(ProcessLookupError):
        while message := os.read(lifeline, 1):
            number = message[0]
            # If it is pending here too, it went to the whole process group: the child has it.
            if signal.sigtimedwait([number], 0) is None:
                os.kill(child, number)
            if number != signal.SIGINT:  # a prompt survives Ctrl-C
                break
        else:
            os.kill(child, signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os.kill(child, signal.SIGKILL)
