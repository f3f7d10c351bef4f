"""Who gets in, and what they may then do. Real replica processes on loopback."""

import json
import shutil
import ssl
import threading
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from msgspec.structs import replace

from ryu_bft import RefusedError, RyuBftError
from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import Fetch
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.messages.service import (
    Answer,
    Assignment,
    Busy,
    Command,
    Enrol,
    Member,
    PortsUp,
    Query,
    Request,
)
from ryu_bft.common.openflow import channel
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.link import frame
from tests.deployment.links import connection, context_of, messages_on
from tests.rig import Loopback, eventually, ryu_bft

pytestmark = pytest.mark.slow

RESERVE = Command(encode(Reserve("h1", "h2", 1000)))


@pytest.fixture(scope="module", params=["ryu", "os_ken"])
def cluster(request, tmp_path_factory):
    # With no switches to confirm, an answer comes after six timeouts.
    arguments = "--client=alice", "--client=bob", "--set=timeout=0.1", "--log-format=json"
    env = {"RYU_BFT_FRAMEWORK": request.param}
    with Loopback(tmp_path_factory.mktemp("access"), *arguments, env=env) as running:
        assert f"the framework is {request.param}" in running.log("c1")
        yield running


def is_shut_out(cluster, context, say=b"", at_once=True):
    """Whether the replica hangs up; with `at_once`, before saying a word."""
    try:
        with connection(cluster, context) as sock:
            sock.sendall(say)
            deadline = time.monotonic() + 5
            while sock.recv(65536):
                if at_once or time.monotonic() > deadline:
                    return False
    except (ssl.SSLError, ConnectionError):
        pass
    return True


def signed(cluster, name, message):
    bundle = Bundle(cluster.directory / name)
    return bundle.cluster.keyring(name, bundle.seed, {}).sign(message)


def ask_all(cluster, name, request):
    with ExitStack() as stack:
        context = context_of(cluster.directory / name)
        sockets = [stack.enter_context(connection(cluster, context, c)) for c in cluster.names]
        for sock in sockets:
            sock.sendall(frame(encode(request)))
        return [next(m for m in messages_on(sock) if isinstance(m, Answer)) for sock in sockets]


def reserve(client):
    with pytest.raises(RyuBftError, match="did not confirm") as caught:
        client.reserve("h1", "h2", 1000)
    return str(caught.value).split("the flow ")[1].split(",")[0]


def test_a_member_gets_in_by_tls_1_3(cluster):
    assert not is_shut_out(cluster, context_of(cluster.directory / "alice"))
    with connection(cluster, context_of(cluster.directory / "alice")) as sock:
        assert sock.version() == "TLSv1.3"


def test_tls_1_2_is_refused(cluster):
    context = context_of(cluster.directory / "alice")
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    assert is_shut_out(cluster, context)


def test_no_certificate_is_refused(cluster):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    assert is_shut_out(cluster, context)
    assert is_shut_out(cluster, None, say=frame(encode(Query(1, None))), at_once=False)


def test_another_deployments_certificate_is_refused(cluster, tmp_path):
    ryu_bft("init", tmp_path, "--topology", "ring:3", "--client=alice")
    context = context_of(tmp_path / "alice")
    context.verify_mode = ssl.CERT_NONE
    assert is_shut_out(cluster, context)


def test_a_member_with_another_configuration_is_told_so(cluster, tmp_path):
    bundle = shutil.copytree(cluster.directory / "alice", tmp_path / "alice")
    path = bundle / "cluster.toml"
    path.write_text(path.read_text().replace('protocol = "obft"', 'protocol = "sbft"'))
    done = ryu_bft("status", "--dir", bundle, "--timeout=1", check=False)
    assert (done.returncode, "topology or cluster.toml" in done.stderr) == (1, True)


def test_a_client_is_added_and_revoked(cluster):
    here = "--dir", cluster.directory
    ryu_bft("member", "add", "carol", *here)
    assert ryu_bft("check", cluster.directory).returncode == 0
    with cluster.client("carol", timeout=3) as carol:
        flow = reserve(carol)
        ryu_bft("member", "revoke", "carol", *here)
        eventually(lambda: is_shut_out(cluster, context_of(cluster.directory / "carol")))
        with pytest.raises(RyuBftError):
            carol.release(flow)
    done = ryu_bft("flows", *here, "--as=carol", "--timeout=1", check=False)
    assert (done.returncode, "revoked" in done.stderr) == (1, True)
    assert flow in ryu_bft("flows", *here).stdout
    assert "no administrator" in ryu_bft("member", "revoke", "admin", *here, check=False).stderr


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("alice", Fetch(0, ())),
        ("alice", Assignment(2**62, ())),
        ("reassigner", Request(1, RESERVE)),
    ],
    ids=["client as replica", "client as REASSIGNER", "REASSIGNER as client"],
)
def test_a_role_cannot_speak_as_another(cluster, name, message):
    context = context_of(cluster.directory / name)
    if not isinstance(message, Fetch):
        message = signed(cluster, name, message)
    assert is_shut_out(cluster, context, say=frame(encode(message)), at_once=False)


@pytest.mark.parametrize("body", [PortsUp(()), Enrol(Member("mallory", "admin", bytes(32)))])
def test_a_client_cannot_act_as_guard_or_administrator(cluster, body):
    for answer in ask_all(
        cluster, "alice", signed(cluster, "alice", Request(time.time_ns(), body))
    ):
        assert (answer.status, answer.payload) == ("refused", b"a client may not ask that")


def test_a_guard_speaks_only_for_its_own_switch(cluster):
    genuine = signed(cluster, "s1", Request(time.time_ns(), PortsUp(())))
    forged = replace(genuine, signer="s2")
    with ExitStack() as stack, cluster.client() as admin:
        for replica in cluster.names:
            sock = stack.enter_context(
                connection(cluster, context_of(cluster.directory / "s1"), replica)
            )
            sock.sendall(channel.to_openflow(forged) + channel.to_openflow(genuine))

        def served():
            return admin._connection.survey().totals(lambda standing: standing.served)

        assert "s2" not in eventually(lambda: "s1" in served() and served())
        restored = signed(cluster, "s1", Request(time.time_ns(), PortsUp((1, 2, 3))))
        sock.sendall(channel.to_openflow(restored))
        eventually(lambda: served()["s1"] == 2)


def test_a_client_releases_only_its_own_flows(cluster):
    with cluster.client("alice") as alice, cluster.client("bob") as bob, cluster.client() as admin:
        flow = reserve(alice)
        with pytest.raises(RefusedError, match="belongs to alice"):
            bob.release(flow)
        with pytest.raises(RyuBftError, match="agreed on the flow"):
            admin.release(flow)
        assert flow not in [each.id for each in admin.flows()]


def test_a_replayed_request_takes_effect_once(cluster):
    request = signed(cluster, "bob", Request(time.time_ns(), RESERVE))
    answers = ask_all(cluster, "bob", request) + ask_all(cluster, "bob", request)
    assert len({(answer.status, answer.payload) for answer in answers}) == 1
    with cluster.client() as admin:
        assert [flow.owner for flow in admin.flows()].count("bob") == 1


def test_a_recorded_session_cannot_be_played_again(cluster):
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = context_of(cluster.directory / "alice").wrap_bio(incoming, outgoing)
    recording = b""
    with connection(cluster, None) as sock:
        while not tls.version():
            try:
                tls.do_handshake()
                tls.write(frame(encode(Query(1, None))))
            except ssl.SSLWantReadError:
                pass
            recording += (sent := outgoing.read())
            sock.sendall(sent)
            incoming.write(sock.recv(65536))
    before = metric(cluster, "ryu_bft_connections_refused_total")
    assert is_shut_out(cluster, None, say=recording, at_once=False)
    assert metric(cluster, "ryu_bft_connections_refused_total") > before


@pytest.mark.parametrize(
    "junk",
    [(limits.CLIENT_FRAME_BYTES + 1).to_bytes(4, "big"), frame(b"\x91" * 5000), frame(b"")],
    ids=["too long", "nested", "empty"],
)
def test_a_malformed_message_ends_the_connection_only(cluster, junk):
    assert is_shut_out(cluster, context_of(cluster.directory / "alice"), junk, at_once=False)
    assert get(cluster, "/healthz") == "ok\n"


def test_a_flooding_client_is_turned_away_and_others_are_served(cluster):
    unsignable = (Request(n, RESERVE, signer="alice") for n in range(1, 2000))
    with connection(cluster, context_of(cluster.directory / "alice")) as sock:
        sock.sendall(b"".join(frame(encode(request)) for request in unsignable))
        busy = next(message for message in messages_on(sock) if isinstance(message, Busy))
        assert busy.reason == f"more than {limits.REQUESTS_IN_FLIGHT} requests waiting"
        with cluster.client("admin") as admin:
            reserve(admin)
    eventually(lambda: metric(cluster, "ryu_bft_requests_waiting") == 0)


def test_a_flooding_replica_cannot_starve_the_others(cluster):
    """Each of its messages costs a signature check, and it sends them as fast as they are read."""
    with cluster.client() as admin:
        cluster.processes.stop("c4")
        context, stop = context_of(cluster.directory / "c4"), threading.Event()
        forged = replace(signed(cluster, "c4", Assignment(2**62, ())), signer="reassigner")
        burst = frame(encode(forged)) * 1000

        def flood(replica):
            deadline = time.monotonic() + 60
            with connection(cluster, context, replica) as sock:
                while not stop.is_set():
                    assert time.monotonic() < deadline
                    sock.sendall(burst)

        with ThreadPoolExecutor(3) as pool:
            floods = [pool.submit(flood, replica) for replica in cluster.names[:3]]
            try:
                for _ in range(3):
                    reserve(admin)
                assert not any(each.done() for each in floods)
            finally:
                stop.set()
        cluster.start("c4")
        eventually(lambda: {each.state for each in admin.status().replicas} == {"active"})


def test_idle_strangers_cannot_lock_members_out(cluster):
    with ExitStack() as stack:
        strangers = [
            stack.enter_context(connection(cluster, None)) for _ in range(limits.HANDSHAKES + 20)
        ]
        assert strangers[0].recv(1) == b""
        assert not is_shut_out(cluster, context_of(cluster.directory / "alice"))


def get(cluster, path, replica="c1"):
    url = f"http://127.0.0.1:{cluster.metrics_ports[replica]}{path}"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return response.read().decode()


def metric(cluster, name):
    lines = get(cluster, "/metrics").splitlines()
    return float(next(line for line in lines if line.startswith(f"{name} ")).split()[1])


def test_metrics_health_and_json_logs(cluster):
    eventually(
        lambda: metric(cluster, "ryu_bft_fault_budget") == metric(cluster, "ryu_bft_ready") == 1
    )
    assert get(cluster, "/readyz") == "ok\n"
    with pytest.raises(urllib.error.HTTPError, match="404"):
        get(cluster, "/")
    entry = json.loads(cluster.log("c1").splitlines()[-1])
    assert entry["member"] == "c1"
    assert {"time", "level", "message"} <= entry.keys()


def test_a_replica_opens_no_plain_openflow_port(cluster):
    pid = cluster.processes.pid("c1")
    mine = {path.readlink().name for path in Path(f"/proc/{pid}/fd").iterdir()}
    rows = [line.split() for line in Path(f"/proc/{pid}/net/tcp").read_text().splitlines()[1:]]
    listening = {int(r[1][-4:], 16) for r in rows if r[3] == "0A" and f"socket:[{r[9]}]" in mine}
    assert listening == {cluster.ports["c1"], cluster.metrics_ports["c1"]}
