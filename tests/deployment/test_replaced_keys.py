"""A key is replaced, and its holder goes on talking in the same write. Real links, one process."""

import re
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from ryu_bft.client.session import Session
from ryu_bft.client.survey import Survey
from ryu_bft.common.keys import ED25519
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import Progress
from ryu_bft.common.messages.charter import Consent, Succession
from ryu_bft.common.messages.evidence import Seal, SealedUpdate
from ryu_bft.common.messages.hosting import Continuation
from ryu_bft.common.messages.network import Surroundings
from ryu_bft.common.messages.service import Answer, Command, Member, Request, Rows, Update
from ryu_bft.common.openflow import channel, wire
from ryu_bft.common.openflow.rules import Match, Rule
from ryu_bft.consensus.membership.committee import with_keys
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.endpoints import Dialer, Listener
from ryu_bft.deployment.net.link import frame, length_prefixed
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.net.tls import Tls
from ryu_bft.guard.hosted.shell import RelayShell
from ryu_bft.guard.table_shell import TableShell
from ryu_bft.replica.node import Node
from ryu_bft.replica.transport import Transport
from tests.rig import free_ports, ryu_bft

HOSTED = f"--ryu-app={Path(__file__).parents[2]}/examples/learning_switch.py"
in_either_order = pytest.mark.parametrize("order", [1, -1], ids=["after", "before"])


class Liar:
    """Holds a replica's bundle, and says what the test wants."""

    def __init__(self, bundle, speaks_openflow):
        self.bundle, self.link = bundle, None
        self.keys = bundle.cluster.keyring(bundle.name, bundle.seed, {})
        self._framing, self._to_bytes = (
            (wire.take_message, channel.to_openflow)
            if speaks_openflow
            else (length_prefixed(2**20), lambda message: frame(encode(message)))
        )

    def opened(self, link):
        link.framing, self.link = self._framing, link

    def received(self, link, raw):
        self.last_heard = raw

    def closed(self, link, reason):
        pass

    def say(self, *messages):
        self.link.send(b"".join(map(self._to_bytes, messages)))


class Scene:
    """c4's key is stolen and replaced. Under the new charter, c3 is the one liar."""

    def __init__(self, directory, speaks_openflow=False, hosts_an_app=False):
        hosts = [f"--host=127.0.0.1:{port}" for port in free_ports(4)]
        ryu_bft("init", directory, "--topology", "linear:2", *hosts, *[HOSTED] * hosts_an_app)
        member = directory / "s1/member.toml"
        member.write_text(re.sub(r'unix:[^"]*', f"unix:{directory}/no.mgmt", member.read_text()))
        self.reactor = Reactor()
        self.c3, self.c4 = (Liar(Bundle(directory / n), speaks_openflow) for n in ("c3", "c4"))
        successor = Member("c4", "replica", ED25519.keypair(bytes(32))[0])
        charter = replace(with_keys(self.c3.bundle.charter_history().first, [successor]), number=1)
        consents = [each.keys.sign(Request(0, Consent(charter.digest))) for each in self.liars]
        self.succession = Succession(charter, tuple((c.signer, 0, c.signature) for c in consents))

    @property
    def liars(self):
        return self.c3, self.c4

    def await_calls(self, step):
        self._step = step
        for liar in self.liars:
            context = Tls(liar.bundle).context(is_server=True)
            Listener(self.reactor, liar.bundle.listen_addresses()[0], liar, context)
        self.until(lambda: self.c3.link and self.c4.link)

    def call(self, address, step):
        self._step = step
        context = Tls(self.c4.bundle).context(is_server=False)
        Dialer(self.reactor, "c1", address, self.c4, context)
        self.until(lambda: self.c4.link)

    def until(self, condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline
            self.reactor.poll(time.monotonic() + 0.02)
            self._step()

    def replace_key_and_say(self, message, order):
        link = self.c4.link
        self.c4.say(*(self.succession, message)[::order])
        self.until(lambda: link.is_closed)

    def have_c3_say(self, message):
        """A second receipt cannot come before the message is read, and no first one either."""
        self.c3.last_heard = b""
        self.c3.say(message, self.succession)
        self.until(lambda: b"Knows" in self.c3.last_heard)


@pytest.fixture(autouse=True)
def _a_turn_reads_all_that_has_come(monkeypatch):
    monkeypatch.setattr("ryu_bft.common.limits.MEMBER_SECONDS_PER_TURN", 60)


@in_either_order
def test_its_update_makes_no_witness_at_a_guard(tmp_path, order):
    scene, applied = Scene(tmp_path / "d", speaks_openflow=True), []
    switch = SimpleNamespace(apply=lambda updates, _: applied.extend(updates))
    shell = TableShell(scene.reactor, Bundle(tmp_path / "d/s1"), lambda *_: switch)
    scene.await_calls(shell.step)
    forged = Update("s1", 10**9, True, (Rule(1, Match()).add(),))
    c3s, c4s = (SealedUpdate(liar.keys.sign(Seal.of(forged)), forged) for liar in scene.liars)
    scene.replace_key_and_say(c4s, order)
    scene.have_c3_say(c3s)
    assert applied == []


@in_either_order
def test_nor_at_the_guard_of_a_hosted_app(tmp_path, order):
    scene, written = Scene(tmp_path / "d", speaks_openflow=True, hosts_an_app=True), []
    shell = RelayShell(scene.reactor, Bundle(tmp_path / "d/s1"))
    shell.switch.write = written.extend
    shell._relay.open(7)
    scene.await_calls(shell.step)
    opening = channel.to_openflow(Continuation(7, 0))
    forged = Update("s1", 1, False, (opening, Rule(1, Match()).add()))
    c3s, c4s = (SealedUpdate(liar.keys.sign(Seal.of(forged)), forged) for liar in scene.liars)
    scene.replace_key_and_say(c4s, order)
    scene.have_c3_say(c3s)
    assert written == []


@in_either_order
@pytest.mark.parametrize("kind", [TableShell, RelayShell])
def test_nor_does_its_word_on_a_guards_ports(tmp_path, kind, order):
    scene = Scene(tmp_path / "d", speaks_openflow=True, hosts_an_app=kind is RelayShell)
    shell = kind(scene.reactor, Bundle(tmp_path / "d/s1"))
    scene.await_calls(shell.step)
    lie = Surroundings(5, 99, (), (), ())
    scene.replace_key_and_say(lie, order)
    scene.have_c3_say(lie)
    assert shell.surroundings.revision == 0


@in_either_order
def test_nor_does_its_answer_at_a_client(tmp_path, order):
    scene, answers = Scene(tmp_path / "d"), []
    session = Session(Bundle(tmp_path / "d/admin"), scene.reactor)
    scene.await_calls(session.step)
    request = session.submit(Command(b""), answers.append)
    lie = Answer(request.counter, request.digest, "done", b"a lie")
    scene.replace_key_and_say(lie, order)
    scene.have_c3_say(lie)
    assert answers == []


@in_either_order
def test_nor_do_its_rows(tmp_path, order):
    scene = Scene(tmp_path / "d")
    session = Session(Bundle(tmp_path / "d/reassigner"), scene.reactor)
    scene.await_calls(session.step)
    session.ask(b"flows")
    lie = Rows(session._query.nonce, (b"a lie",))
    scene.replace_key_and_say(lie, order)
    scene.have_c3_say(lie)
    assert list(session.replies) == ["c3"]


def test_nor_does_its_part_of_a_survey_that_a_dashboard_still_holds(tmp_path):
    scene = Scene(tmp_path / "d")
    bundle = scene.c3.bundle
    lie = replace(node_of(bundle).standing(), switches_behind=("s1",))
    requester = Session(Bundle(tmp_path / "d/admin"), scene.reactor).requester
    survey = Survey({"c3": lie, "c4": lie}, requester)
    assert survey.status(bundle).switches_behind == ["s1"]
    requester.learn(scene.succession)
    assert survey.status(bundle).switches_behind == []


@in_either_order
def test_nor_does_its_heartbeat_at_a_replica(tmp_path, order):
    scene = Scene(tmp_path / "d")
    reactor, bundle = scene.reactor, Bundle(tmp_path / "d/c1")
    node = node_of(bundle)
    board = Transport(reactor, bundle, node, None, lambda *m: node.receive(*m, reactor.now))
    scene.call(bundle.listen_addresses()[0], lambda: board.send(node.step(reactor.now).messages))
    scene.replace_key_and_say(Progress(10**6, 0, 0, None, 0, (), False), order)
    assert node.charter_history.number == 1
    assert "c4" not in node.consensus.catch_up.progress


def node_of(bundle):
    return Node(bundle.cluster, bundle.name, bundle.seed, bundle.machine(), 1)
