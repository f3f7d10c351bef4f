import os

import pytest

from ryu_bft.common.errors import RyuBftError
from ryu_bft.lab.emulation import processes
from ryu_bft.lab.emulation.processes import Supervisor
from tests.lab.emulation.harness import eventually


def test_a_killed_process_restarts_as_it_was_started(tmp_path):
    with Supervisor(tmp_path) as supervisor:
        supervisor.start("c1", ["sh", "-c", "echo $WORD; exec sleep 60"], env={"WORD": "hello"})
        eventually(lambda: supervisor.log_tail("c1") == "hello")
        assert os.getpgid(supervisor.pid("c1")) != os.getpgrp()
        with pytest.raises(RyuBftError, match="already running"):
            supervisor.start("c1", ["true"])
        supervisor.kill("c1")
        with pytest.raises(RyuBftError, match="c1 ended with code -9:\nhello"):
            supervisor.check("c1")
        supervisor.restart("c1")
        eventually(lambda: supervisor.log_tail("c1") == "hello\nhello")
        assert supervisor.alive("c1")
    assert not supervisor.alive("c1")
    with pytest.raises(RyuBftError, match="stopping"):
        supervisor.restart("c1")


def test_a_process_that_ignores_sigterm_is_still_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "STOP_GRACE_SECONDS", 0.1)
    with Supervisor(tmp_path) as supervisor:
        supervisor.start("deaf", ["sh", "-c", "trap '' TERM; echo ready; exec sleep 60"])
        eventually(lambda: supervisor.log_tail("deaf"))
        supervisor.stop("deaf")
        assert not supervisor.alive("deaf")


def test_a_missing_program_is_named(tmp_path):
    with Supervisor(tmp_path) as supervisor, pytest.raises(RyuBftError, match="no-such-program"):
        supervisor.start("c1", ["no-such-program"])
