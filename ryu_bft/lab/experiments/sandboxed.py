"""Real trials for a process that is not in the sandbox.

Entering it means running the whole command line again, which a user's script or notebook must not
suffer. So a child enters it, and trials and their observations go through its pipes.
"""

import os
import pickle
import subprocess
import sys
from contextlib import closing, suppress

from ryu_bft.common.errors import RyuBftError
from ryu_bft.lab.emulation.sandbox import enter_sandbox
from ryu_bft.lab.experiments.real import Emulator
from ryu_bft.lab.experiments.rows import Observations
from ryu_bft.lab.experiments.trial import Trial


class SandboxedEmulator:
    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def observe(self, trial: Trial) -> Observations:
        # With this process's path, a plug-in's MODULE:Class means the same there.
        self._child = child = self._child or subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
        assert child.stdin and child.stdout
        try:
            pickle.dump(trial, child.stdin)
            child.stdin.flush()
            observed: Observations | RyuBftError = pickle.load(child.stdout)
        except (EOFError, BrokenPipeError):
            self.close()
            raise RyuBftError("the emulation has ended; its last words are above") from None
        if isinstance(observed, RyuBftError):
            raise observed
        return observed

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with suppress(BrokenPipeError), child:
                child.terminate()


def _serve() -> None:
    enter_sandbox()
    # Whatever an application or a plug-in prints must not get into the pipe.
    with suppress(BrokenPipeError), open(os.dup(1), "wb") as pipe, closing(Emulator()) as emulator:
        os.dup2(2, 1)
        while sys.stdin.buffer.peek():  # type: ignore[union-attr]
            try:
                observed: object = emulator.observe(pickle.load(sys.stdin.buffer))
            except RyuBftError as error:
                observed = RyuBftError(str(error))
            pickle.dump(observed, pipe)
            pipe.flush()


if __name__ == "__main__":
    _serve()
