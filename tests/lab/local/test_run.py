"""`ryu-bft run` with real processes, and no switches."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from ryu_bft.deployment.emulations import running_emulations
from tests.hosting.rig import Http, need_ryu
from tests.rig import RYU_BFT, eventually, free_ports, ryu_bft

pytestmark = pytest.mark.slow
EXAMPLE = Path(__file__).parents[3] / "examples" / "learning_switch.py"


class Run:
    def __init__(self, directory, process, http, port):
        self.directory, self.process, self.http, self.port = directory, process, http, port

    def printed(self):
        return (self.directory / "out").read_text()

    def said(self):
        return (self.directory / "err").read_text()

    def is_ready(self):
        assert self.process.poll() is None, self.said()
        return "ryu-bft: ready\n" in self.said()

    def is_listening(self):
        with socket.socket() as sock:
            return sock.connect_ex(("127.0.0.1", self.port)) == 0

    def descendants(self):
        found = [self.process.pid]
        for pid in found:
            for children in Path(f"/proc/{pid}/task").glob("*/children"):
                found += map(int, children.read_text().split())
        return found[1:]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@contextmanager
def running(directory, *arguments, http_port=None):
    port, free = free_ports(2)
    ports = f"--ofp-tcp-listen-port={port}", f"--wsapi-port={http_port or free}"
    (directory / "tmp").mkdir(exist_ok=True)
    options = {"cwd": directory, "env": {**os.environ, "TMPDIR": str(directory / "tmp")}}
    with (directory / "out").open("w") as out, (directory / "err").open("w") as err:
        process = subprocess.Popen(
            [*RYU_BFT, "run", *ports, *arguments], stdout=out, stderr=err, **options
        )
    run = Run(directory, process, Http(f"http://127.0.0.1:{free}"), port)
    try:
        yield run
    finally:
        process.terminate()
        process.wait(60)
    assert "Traceback" not in run.said()


def test_output_files_and_memory_are_right_through_faults_and_a_second_start(tmp_path):
    need_ryu()
    shutil.copy(Path(__file__).with_name("counter_app.py"), tmp_path)
    state = tmp_path / "state"
    with running(tmp_path, "counter_app.py", "--dir=state", "--protocol=sbft") as run:
        eventually(run.is_ready, 90)
        assert "does not give the protection" in run.said()
        for number, fault in enumerate(("c1 kill", "c1 restart", "c2 none"), 1):
            ryu_bft("fault", "--dir", state, *fault.split())
            assert run.http("/count", b"") == number
        assert json.loads(ryu_bft("status", "--json", "--dir", state).stdout)["protocol"] == "sbft"
        assert (
            "Mininet's prompt"
            in ryu_bft("link", "--dir", state, "a", "b", "up", check=False).stderr
        )
    assert run.printed().count("the counter is loaded") == 1
    assert re.findall(r"^call (\d)$", run.printed(), re.MULTILINE) == ["1", "2", "3"]

    state = state.rename(tmp_path / "moved")
    with running(tmp_path, "counter_app.py", "--dir=moved", "--protocol=sbft") as run:
        eventually(run.is_ready, 90)
        assert run.http("/count", b"") == 4
        # The run only pauses, so the app is not closed.
        run.process.send_signal(signal.SIGINT)
        run.process.wait(60)
    assert run.printed() == "call 4\nadmin - 'POST /count' 200 1\n"
    assert (tmp_path / "calls.csv").read_text().split() == ["1", "2", "3", "4"]

    with running(tmp_path, "counter_app.py", "--dir=moved") as run:
        assert run.process.wait(60) == 2
    assert "whose `protocol` is sbft, and not obft" in run.said()


def test_ctrl_c_closes_the_app_once(tmp_path):
    need_ryu()
    shutil.copy(Path(__file__).with_name("counter_app.py"), tmp_path)
    with running(tmp_path, "counter_app.py") as run:
        eventually(run.is_ready, 90)
        assert run.http("/count", b"") == 1
        run.process.send_signal(signal.SIGINT)
        assert run.process.wait(60) == 0
    assert run.printed().count("closed after 1\n") == 1 and "killed" not in run.said()
    assert (tmp_path / "calls.csv").read_text().split() == ["1", "closed"]


@pytest.mark.long
def test_an_app_that_was_edited_since_gets_the_memory_and_the_user_is_told(tmp_path):
    need_ryu()
    app = Path(shutil.copy(Path(__file__).with_name("counter_app.py"), tmp_path))
    with running(tmp_path, "counter_app.py", "--dir=state") as run:
        eventually(run.is_ready, 90)
        assert run.http("/count", b"") == 1
        eventually(lambda: "last snapshot" in ryu_bft("status", "--dir", tmp_path / "state").stdout)
    app.write_text(f"{app.read_text()}\n# edited\n")
    with running(tmp_path, "counter_app.py", "--dir=state") as run:
        eventually(run.is_ready, 90)
        assert run.http("/count", b"") == 2
        eventually(lambda: "restored with its memory, as its files had changed" in run.said())


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "SIGKILL"])
def test_no_process_outlives_it_and_an_app_without_routes_needs_no_http_port(tmp_path, how):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        running(tmp_path, str(EXAMPLE), http_port=taken.getsockname()[1]) as run,
    ):
        eventually(run.is_listening, 90)
        [home] = (tmp_path / "tmp").iterdir()
        logs = [log.read_text(errors="replace") for log in home.glob("logs/*-app.log")]
        assert sum("instantiating app" in text for text in logs) >= 3
        eventually(run.is_ready)
        assert home in running_emulations()
        processes = run.descendants()
        assert len(processes) == 9
        os.kill(processes[-1], signal.SIGSEGV)
        eventually(lambda: "the app was killed by SIGSEGV" in run.said())
        run.process.send_signal(how)
        assert run.process.wait(60) == (0 if how == signal.SIGINT else -how)
        eventually(lambda: not any(map(is_alive, processes)))
        assert home not in running_emulations()
        assert how == signal.SIGKILL or not home.exists()


def test_an_app_that_cannot_load_ends_the_command_and_says_why_once(tmp_path):
    (tmp_path / "broken.py").write_text("import absent_library\n")
    with running(tmp_path, "broken.py") as run:
        assert run.process.wait(90) == 2
    assert run.printed().count("No module named 'absent_library'") == 1
    assert "the app does not start" in run.said()
    assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.py"], "'absent.py' is no file"),
        (["--observe-links"], "is for a Ryu app"),
        (["--fault", "c9:kill"], "there is no replica 'c9'"),
        (["--replicas", "3"], "at least 4"),
        (["--ctl-cert", "c.pem", "--ctl-privkey", "k.pem"], "cannot use the certificate c.pem"),
    ],
)
def test_a_mistake_is_named_before_anything_starts(tmp_path, arguments, words):
    done = ryu_bft("run", *arguments, check=False, cwd=tmp_path)
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_a_port_that_is_taken_is_named_with_the_flag():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = ryu_bft("run", f"--ofp-tcp-listen-port={taken.getsockname()[1]}", check=False)
    assert "stop what is using it, or give --ofp-tcp-listen-port" in done.stderr
