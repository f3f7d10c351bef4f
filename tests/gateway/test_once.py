"""Real servers see each effect once, whatever happens to the replicas."""

import json
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import redis

from tests.conftest import need
from tests.gateway.rig import identity_in, webhook
from tests.hosting.rig import need_ryu, rest
from tests.lab.local.test_run import running
from tests.rig import eventually, free_ports, ryu_bft


@contextmanager
def redis_server(directory):
    need(shutil.which("redis-server"), "redis-server")
    [port] = free_ports(1)
    argv = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with subprocess.Popen(argv, cwd=directory, stdout=subprocess.DEVNULL) as server:
        try:
            client = redis.Redis("127.0.0.1", port, decode_responses=True)
            eventually(lambda: is_up(client))
            yield client, port
        finally:
            server.kill()


def is_up(client):
    with suppress(redis.ConnectionError):
        return client.ping()


@pytest.fixture
def caller(tmp_path, monkeypatch):
    """Gives what makes the app take a note, and checks every server's list."""
    need_ryu()
    shutil.copy(Path(__file__).with_name("caller_app.py"), tmp_path)
    identity, posts, notes = identity_in(tmp_path), [], ["loaded"]

    def note(run, word):
        notes.append(word)
        assert run.http("/note", word.encode()) == [len(notes)] * 3
        written = (tmp_path / "notes.txt").read_text().split()
        assert posts == database.lrange("notes", 0, -1) == written == notes

    with webhook(posts, identity) as port, redis_server(tmp_path) as (database, redis_port):
        monkeypatch.setenv("HOOK", f"https://localhost:{port}/")
        monkeypatch.setenv("HOOK_AUTHORITY", identity)
        monkeypatch.setenv("REDIS_PORT", str(redis_port))
        yield note


@pytest.mark.long
def test_through_a_rolling_restart_and_restored_snapshots(tmp_path, caller):
    state = tmp_path / "state"

    def app():
        return json.loads(ryu_bft("status", "--json", "--dir", state).stdout)["app"]

    def all_run():
        return {each["state"] for each in app()["replicas"]} == {"running"}

    with running(tmp_path, "caller_app.py", "--dir=state") as run:
        eventually(run.is_ready, 90)
        for name in ("c1", "c2", "c3", "c4"):
            ryu_bft("fault", "--dir", state, name, "restart")
            caller(run, f"without-{name}")
            eventually(all_run, 90)
        for restores in (1, 2):
            ryu_bft("restart-app", "--keep-memory", "--dir", state)
            eventually(all_run, 90)
            assert (app()["run"], app()["restores"]) == (1, restores)
            caller(run, f"restored-{restores}")
    with running(tmp_path, "caller_app.py", "--dir=state") as run:
        eventually(run.is_ready, 90)
        caller(run, "started-again")


@pytest.mark.long
def test_through_a_skipped_call(tmp_path, caller):
    state = tmp_path / "state"
    with running(tmp_path, "caller_app.py", "--dir=state") as run:
        eventually(run.is_ready, 90)
        caller(run, "before")
        with rest(state, "--as", "client") as as_client:
            assert as_client.raw("/crash")[0] == 500
        eventually(lambda: (state / "logs/gateway.log").read_text().count("can reach the") == 2)
        caller(run, "after")


@pytest.mark.slow
def test_through_a_liar_a_replay_and_a_restarted_gateway(tmp_path, caller):
    state = tmp_path / "state"

    def sessions():
        return (state / "logs/gateway.log").read_text().count("can reach the outside")

    with running(tmp_path, "caller_app.py", "--dir=state") as run:
        eventually(run.is_ready, 90)
        for fault in ("c2 rogue-flow", "c2 restart", "gateway restart"):
            before = sessions()
            ryu_bft("fault", "--dir", state, *fault.split())
            if "gateway" in fault:
                # Until then, what the app asks is reset, as it would be with no gateway.
                eventually(lambda before=before: sessions() > before)
            caller(run, fault.replace(" ", "-"))
            if "rogue" in fault:
                eventually(
                    lambda: "c2 sent orders that" in (state / "logs/gateway.log").read_text()
                )
