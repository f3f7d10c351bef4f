import json
import socket
import subprocess
import sys

import pytest

from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.deployment import emulations
from ryu_bft.deployment.emulations import emulation_directory, find_emulation
from ryu_bft.lab.emulation.control import MAX_MESSAGE_BYTES, SOCKET_NAME, ControlServer, call


@pytest.fixture(autouse=True)
def private_registry(tmp_path, monkeypatch):
    monkeypatch.setattr(emulations, "REGISTRY", tmp_path / "registry")
    monkeypatch.delenv("RYU_BFT_DIR", raising=False)


def refuse(reason):
    raise RefusedError(reason)


def test_answers_and_errors_reach_the_caller_through_a_long_path(tmp_path):
    directory = tmp_path / ("x" * 200)
    directory.mkdir()
    with ControlServer(directory) as server:
        server.register("echo", lambda *words: {"words": words})
        server.register("refuse", refuse)
        server.register("crash", lambda: 1 / 0)
        with pytest.raises(RefusedError, match="no room"):
            call(directory, "refuse", "no room")
        with pytest.raises(InputError, match="missing a required argument"):
            call(directory, "refuse")
        with pytest.raises(InputError, match="known: crash, echo, refuse"):
            call(directory, "dance")
        with pytest.raises(RyuBftError, match="ZeroDivisionError"):
            call(directory, "crash")
        assert call(directory, "echo", "a\nb", "é") == {"words": ["a\nb", "é"]}
    with pytest.raises(RyuBftError, match="has ended"):
        call(directory, "echo")


@pytest.mark.parametrize(
    "request_bytes",
    [b"nonsense\n", b"[]\n", b'["a", 1]\n', b"[" * 50_000 + b"\n", b" " * MAX_MESSAGE_BYTES],
    ids=["text", "empty", "number", "deep", "endless"],
)
def test_a_malformed_request_is_refused(tmp_path, monkeypatch, request_bytes):
    monkeypatch.chdir(tmp_path)
    with ControlServer(tmp_path), socket.socket(socket.AF_UNIX) as client:
        client.connect(SOCKET_NAME)
        client.sendall(request_bytes)
        assert json.loads(client.recv(4096))["exit_code"] == 2


def test_the_flag_wins_over_the_variable_which_wins_over_the_registry(tmp_path, monkeypatch):
    with pytest.raises(RyuBftError, match="start one"):
        find_emulation(None)
    with emulation_directory(tmp_path / "kept") as kept:
        assert find_emulation(None) == kept
        with emulation_directory(None) as temporary:
            with pytest.raises(InputError) as error:
                find_emulation(None)
            assert f"--dir {kept}" in str(error.value)
            assert f"--dir {temporary}" in str(error.value)
            monkeypatch.setenv("RYU_BFT_DIR", str(temporary))
            assert find_emulation(None) == temporary
            assert find_emulation(kept) == kept
    assert kept.exists()
    assert not temporary.exists()
    with pytest.raises(InputError, match="no emulation is running in"):
        find_emulation(kept)


def test_a_directory_in_use_or_a_file_is_refused(tmp_path):
    with emulation_directory(tmp_path), pytest.raises(InputError, match="already running"):
        emulation_directory(tmp_path).__enter__()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot use"):
        emulation_directory(tmp_path / "file").__enter__()


def test_the_next_start_removes_only_the_temporary_directory_of_a_killed_emulation(tmp_path):
    script = f"""if True:
        import os, pathlib
        from ryu_bft.deployment import emulations as r
        r.REGISTRY = pathlib.Path({str(emulations.REGISTRY)!r})
        with r.emulation_directory(None), r.emulation_directory(pathlib.Path("kept")):
            os._exit(0)
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env={"TMPDIR": "."}, check=True)
    (left,) = tmp_path.glob("ryu-bft-*")
    with emulation_directory(None) as directory:
        assert emulations.running_emulations() == [directory]
    assert not left.exists()
    assert (tmp_path / "kept").exists()
