"""Every app in `ryu.app` sets the same rules and has the same faults as under `ryu-manager`."""

import re
import socket
import subprocess
import sys
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path

import pytest

from ryu_bft.common.messages.hosting import VERSIONS_PATH, HttpCall
from ryu_bft.common.openflow import wire
from ryu_bft.hosting.entries import Disconnected, Entry, Started
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import Trial
from ryu_bft.lab.app_check import network
from ryu_bft.lab.app_check.check import Recording
from tests.hosting.rig import need_ryu
from tests.rig import eventually, free_ports

pytestmark = pytest.mark.long


def stock_apps():
    ryu = find_spec("ryu")
    root = ryu and Path(ryu.origin).with_name("app")
    files = sorted(root.rglob("*.py")) if root else []
    defining = (
        each
        for each in files
        if re.search(r"\nclass .*\.(RyuApp|SimpleSwitch13)\)", each.read_text())
    )
    return [".".join(each.relative_to(root).with_suffix("").parts) for each in defining]


def outcome(messages, log):
    """Without transaction ids."""
    rules = {raw[:4] + raw[8:] for raw in messages if wire.type_of(raw) == wire.Type.FLOW_MOD}
    return rules, set(re.findall(r"^\w+Error", log, re.MULTILINE))


def hosted(spec):
    with Trial(spec) as trial:
        trial.give(Entry(1, 1, "", Started()))
        [told] = trial.give(Entry(2, 1, "", HttpCall("GET", VERSIONS_PATH, (), b""))).responses
    version = max(told.response.body)
    with Trial(spec) as trial:
        (recording := Recording(trial, version)).start()
        for switch in ("s2", "s3"):
            recording.give(switch, Disconnected())
        recording.hear(network.conversation(1, 2, version))
        written = (
            each for _, out in recording.steps for each in out.written if each.switch == "s1"
        )
        messages = [raw for each in written for raw in each.messages]
        assert wire.Type.FEATURES_REQUEST in map(wire.type_of, messages)
        return version, outcome(messages, trial.log)


class MadeUpSwitch:
    def __init__(self, port, version):
        self.messages, self._unread = [], bytearray()
        self._socket = socket.create_connection(("127.0.0.1", port), 0.2)
        self._socket.sendall(wire.message(wire.Type.HELLO, version=version))

    def say(self, said):
        self._socket.sendall(b"".join(raw for switch, raw in said if switch == "s1"))

    def answer(self):
        """Returns all that it has been sent, once the controller pauses."""
        with suppress(TimeoutError):
            while data := self._socket.recv(65536):
                self._unread += data
                while raw := wire.take_message(self._unread):
                    self.messages.append(raw)
                    self.say(network.reactions("s1", raw, 0))
        return self.messages

    def close(self):
        self._socket.close()


@pytest.mark.parametrize("name", stock_apps())
def test_it_does_what_it_does_under_ryu_manager(tmp_path, monkeypatch, name):
    need_ryu()
    port, http, bmp = free_ports(3)
    monkeypatch.setenv("RYU_BMP_SERVER_HOST", "127.0.0.1")
    monkeypatch.setenv("RYU_BMP_SERVER_PORT", str(bmp))
    flags, log = tmp_path / "flags.py", tmp_path / "log"
    flags.write_text(f"from ryu.lib import snortlib; snortlib.SOCKFILE = '{tmp_path}/snort'")
    # Some take no switches and no calls without the second.
    apps = tuple(dict.fromkeys((f"ryu.app.{name}", "ryu.app.ofctl_rest")))
    arguments = "--user-flags", str(flags)
    spec = Spec(apps=apps, framework="ryu", directory=str(tmp_path), arguments=arguments)
    version, expected = hosted(spec)

    places = f"--ofp-tcp-listen-port={port}", f"--wsapi-port={http}", "--verbose"
    places += "--ofp-listen-host=127.0.0.1", "--wsapi-host=127.0.0.1"
    argv = Path(sys.executable).with_name("ryu-manager"), *places, *arguments, *apps
    with (
        log.open("w") as out,
        subprocess.Popen(argv, cwd=tmp_path, stdout=out, stderr=out) as plain,
    ):
        try:
            with closing(eventually(lambda: connect(port, version), 90)) as switch:
                eventually(lambda: switch.answer() and "DPSET: register" in log.read_text())
                switch.say(network.conversation(1, 2, version))
                with suppress(AssertionError):
                    eventually(lambda: outcome(switch.answer(), log.read_text()) == expected)
                assert outcome(switch.messages, log.read_text()) == expected
        finally:
            plain.kill()


def connect(port, version):
    with suppress(OSError):
        return MadeUpSwitch(port, version)
