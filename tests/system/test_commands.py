import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.rig import RYU_BFT, Emulated, Loopback, eventually, ryu_bft

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.mark.switches
@pytest.mark.timeout(600)
def test_the_demo_and_a_hosted_app_work_when_installed_by_plain_pip(tmp_path):
    """From a git URL, by way of a wheel, with no checkout in sight and so under os-ken."""
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip = [tmp_path / "venv/bin/pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", f"git+file://{ROOT}"], cwd=tmp_path, check=True)
    subprocess.run([*pip, "install", "--no-compile", *tmp_path.glob("*.whl")], check=True)
    assert not (tmp_path / "venv/bin/ryu-manager").exists()
    demo = [tmp_path / "venv/bin/ryu-bft", "demo"]
    done = subprocess.run(demo, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "20 Open vSwitch instances" in done.stdout
    assert "20 of 20 guards refused" in done.stdout

    app = shutil.copy(ROOT / "examples" / "learning_switch.py", tmp_path)
    ping = [demo[0], "exec", "h1", "--", "ping", "-c", "1", "-W", "30", "10.0.0.2"]
    hosted = [demo[0], "emulate", "--topology", "linear:2", "--ryu-app", app, "--", *ping]
    done = subprocess.run(hosted, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert " 1 received" in done.stdout


def test_without_open_vswitch_the_demo_says_so_and_simulates():
    script = "import shutil; shutil.which = lambda *_, **__: None; import ryu_bft.__main__"
    done = subprocess.run([sys.executable, "-c", script, "demo"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Real switches need" in done.stdout
    assert "20 of 20 guards refused" in done.stdout
    assert "16 of 16 host pairs still ping" in done.stdout


def test_ryu_manager_starts_a_replica(tmp_path):
    with Loopback(tmp_path) as cluster:
        cluster.processes.stop("c1")
        manager = str(Path(sys.executable).with_name("ryu-manager"))
        config = str(cluster.directory / "c1" / "ryu.conf")
        cluster.processes.start("c1", [manager, "ryu_bft.app", "--config-file", config])
        with cluster.client() as client:
            assert eventually(lambda: client.status().replicas[0].state_hash)
        assert cluster.log("c1").count("the framework is ryu") == 2


def processes_of(directory):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [path] * (str(directory).encode() in path.read_bytes())
        except OSError:
            continue
    return found


@pytest.mark.switches
def test_two_emulations_run_at_once_and_leave_nothing_behind(tmp_path):
    interfaces = os.listdir("/sys/class/net")
    arguments = "--topology", "linear:2"
    with Emulated(tmp_path / "a", *arguments) as a, Emulated(tmp_path / "b", *arguments) as b:
        assert a.ping("h1", "h2") == 1
        assert (len(a.client.flows()), len(b.client.flows())) == (2, 0)
        assert len(processes_of(a.directory)) > 6
        a.process.send_signal(signal.SIGINT)
        b.process.kill()
        eventually(lambda: not processes_of(tmp_path))
    assert os.listdir("/sys/class/net") == interfaces


@pytest.mark.switches
def test_emulate_returns_the_code_of_its_command_and_offers_a_prompt():
    emulate = "emulate", "--topology", "linear:2"
    script = "ryu-bft status --json >/dev/null && test -d $RYU_BFT_DIR && exit 7"
    assert ryu_bft(*emulate, "--", "sh", "-c", script, check=False).returncode == 7
    done = subprocess.run([*RYU_BFT, *emulate], input="pingall\n", capture_output=True, text=True)
    assert "0% dropped (2/2 received)" in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("emulate --replicas 3", "use at least 4"),
        ("emulate --max-byzantine 2 --max-crashed 1 --replicas 7", "use at least 9"),
        ("emulate --fault c9:silent", "choose from c1, c2, c3, c4"),
        ("emulate --fault c1:evil", "choose from kill, restart"),
        ("emulate --fault c1", "REPLICA:KIND"),
        ("emulate --topology mesh", "fat-tree"),
        ("emulate --option idle=1", "rejects its options"),
        ("emulate --set timeout=-1", "timeout"),
        ("emulate --speed c7=10", "c1 to c4"),
        ("emulate --application nowhere:Nothing", "module:Class"),
        ("reserve h1 h2 --bandwidth fast", "bits per second"),
        ("status --dir /nonexistent", "there is no bundle"),
        ("replica /nonexistent", "ryu-bft init"),
    ],
)
def test_bad_input_gets_a_remedy_and_exit_code_2(arguments, remedy):
    done = ryu_bft(*arguments.split(), check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert remedy in done.stderr
