"""What a hosted app can do through the gateway, and what it is told when it cannot."""

import socket
import socketserver
import ssl
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from ryu_bft.common import limits
from ryu_bft.common.messages.gateway import Data
from ryu_bft.deployment.config import GatewayConfig
from ryu_bft.hosting.entries import Disconnected, Screened, Started, Tick
from tests.gateway.rig import Bench, echo_server, identity_in, said, serving, spec_of, webhook
from tests.hosting.rig import need_ryu
from tests.rig import free_ports

pytestmark = pytest.mark.slow


def test_connections_work_as_anywhere_and_alike_on_two_copies(tmp_path):
    need_ryu()
    source = """
        import asyncio, select

        def main(app):
            with socket.create_connection(("localhost", ECHO), timeout=30) as sock:
                say(sock.getpeername() == ("127.0.0.1", ECHO), sock.getsockname()[0])
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                sock.settimeout(0.05)
                say(error_of(sock.recv, 1), select.select([sock], [sock], [], 0)[1] == [sock])
                sock.settimeout(None)
                sent = os.urandom(1_200_000)
                hub.spawn(lambda: (sock.sendall(sent), sock.shutdown(socket.SHUT_WR)))
                say(sock.makefile("rb").read() == sent)
            say(error_of(socket.create_connection, ("127.0.0.1", CLOSED)))
            say(socket.gethostbyname("localhost"), error_of(socket.getaddrinfo, "localhost", "?"))

            async def ask():
                reader, writer = await asyncio.open_connection("127.0.0.1", ECHO)
                writer.write(b"awaited\\n")
                return (await reader.readline()).decode().strip()

            say(asyncio.run(ask()))
            for _ in range(300):
                cycle = [socket.create_connection(("127.0.0.1", ECHO))]
                cycle.append(cycle)
    """
    with echo_server() as port:
        spec = spec_of(tmp_path, source, "ryu", ECHO=port, CLOSED=free_ports(1)[0])
        assert said(spec, copies=2) == [
            *("True 127.0.0.1", "TimeoutError True", "True", "ConnectionRefusedError"),
            *("127.0.0.1 gaierror", "awaited"),
        ]


def test_programs_work_as_anywhere_and_run_once(tmp_path):
    source = """
        import ctypes.util
        from subprocess import PIPE, STDOUT, Popen, run

        def main(app):
            say(os.system("echo ran >> runs; echo SAID by the shell; exit 3") >> 8)
            say(os.popen("cat runs").read().strip())
            big = "x" * 300_000
            say(run(["cat"], input=big, capture_output=True, text=True).stdout == big)
            say(run("echo a; echo b >&2", shell=True, stdout=PIPE, stderr=STDOUT).stdout)
            os.environ["WORD"] = "set"
            say(subprocess.getoutput("echo $WORD"), run("env", env={"A": "1"}, stdout=PIPE).stdout)
            first = Popen(["echo", "piped"], stdout=PIPE)
            say(subprocess.check_output(["tr", "a-z", "A-Z"], stdin=first.stdout), first.wait())
            with open("kept", "w") as file:
                run(["pwd"], cwd="/", stdout=file)
            say(open("kept").read().strip())
            say(error_of(run, ["no-such-program"]), error_of(run, ["false"], check=True))
            say(error_of(run, ["sleep", "60"], timeout=0.1))
            with Popen(["sleep", "60"]) as sleeper:
                say(sleeper.poll(), sleeper.terminate(), sleeper.wait())
            say(ctypes.util.find_library("c"))
    """
    assert said(spec_of(tmp_path, source), copies=2) == [
        *("by the shell", "3", "ran", "True", r"b'a\nb\n'", r"set b'A=1\n'", r"b'PIPED\n' 0", "/"),
        *("FileNotFoundError CalledProcessError", "TimeoutExpired", "None None -15", "libc.so.6"),
    ]
    assert (tmp_path / "runs").read_text() == "ran\n"


def test_tls_has_the_apps_own_settings(tmp_path):
    source = """
        import urllib.request, requests

        def post(host="localhost", port=HOOK, **options):
            session = requests.Session()
            session.trust_env = False
            return session.post(f"https://{host}:{port}/", "requests", **options).text

        def main(app):
            context = ssl.create_default_context(cafile=IDENTITY)
            opener = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
            )
            say(opener.open(f"https://localhost:{HOOK}/", b"urllib").read(), post(verify=IDENTITY))
            say(error_of(post), error_of(post, "127.0.0.1", verify=IDENTITY), post(verify=False))
            say(bool(error_of(post, port=STRICT, verify=IDENTITY)))
            say(post(port=STRICT, verify=IDENTITY, cert=IDENTITY))
            context.maximum_version = ssl.TLSVersion.TLSv1_2
            with context.wrap_socket(socket.socket(), server_hostname="localhost") as sock:
                sock.connect(("127.0.0.1", HOOK))
                say(sock.version(), sock.getpeercert()["subjectAltName"])
            plain = socket.create_connection(("127.0.0.1", HOOK))
            say(error_of(context.wrap_socket, plain, server_hostname="elsewhere"))
    """
    posts, identity = [], identity_in(tmp_path)
    with webhook(posts, identity) as port, webhook(posts, identity, True) as strict:
        spec = spec_of(tmp_path, source, HOOK=port, STRICT=strict, IDENTITY=identity)
        assert said(spec, copies=2) == [
            *("b'1' 2", "SSLError SSLError 3", "True", "4", "TLSv1.2 (('DNS', 'localhost'),)"),
            "SSLCertVerificationError",
        ]
    assert posts == ["urllib", "requests", "requests", "requests"]


def test_datagrams_go_out_and_come_in(tmp_path):
    class Shout(socketserver.BaseRequestHandler):
        def handle(self):
            self.request[1].sendto(self.request[0].upper(), self.client_address)

    source = """
        def main(app):
            with socket.socket(type=socket.SOCK_DGRAM) as sock:
                for word in (b"one", b"two"):
                    sock.sendto(word, ("localhost", PORT))
                say([sock.recvfrom(9) for _ in "12"] == [(w, ("127.0.0.1", PORT)) for w in (b"ONE", b"TWO")])
            with socket.socket(type=socket.SOCK_DGRAM) as sock:
                sock.connect(("127.0.0.1", PORT))
                sock.send(b"three")
                say(sock.recv(9), sock.getsockname()[0])
    """  # noqa: E501
    with serving(socketserver.UDPServer(("127.0.0.1", 0), Shout)) as port:
        assert said(spec_of(tmp_path, source, PORT=port)) == ["True", "b'THREE' 127.0.0.1"]


def test_a_local_datagram_as_large_as_snorts_comes_in_whole(tmp_path):
    class Alert(socketserver.BaseRequestHandler):
        def handle(self):
            self.request[1].sendto(bytes(65_863), self.client_address)

    source = """
        def main(app):
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                sock.bind(OURS)
                sock.sendto(b"ready", THEIRS)
                say(len(sock.recv(70_000)))
    """
    ours, theirs = str(tmp_path / "a"), str(tmp_path / "b")
    with serving(socketserver.UnixDatagramServer(theirs, Alert)):
        assert said(spec_of(tmp_path, source, OURS=ours, THEIRS=theirs)) == ["65863"]


def test_listeners_outlive_a_gateway_and_connections_and_programs_do_not(tmp_path):
    source = """
        def shout(sock, _):
            sock.sendall(sock.recv(9).upper())
            sock.close()

        def serve_tls(listener):
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            context.load_cert_chain(IDENTITY)
            while True:
                sock = listener.accept()[0]
                hub.sleep(0.1)
                shout(context.wrap_socket(sock, server_side=True), None)

        def main(app):
            hub.spawn(hub.StreamServer(("127.0.0.1", PLAIN), shout).serve_forever)
            hub.spawn(serve_tls, socket.create_server(("127.0.0.1", SECURE)))
            say(error_of(socket.create_server, ("127.0.0.1", ECHO)))
            sock = socket.create_connection(("127.0.0.1", ECHO))
            sleeper = subprocess.Popen(["sleep", "60"])
            say("LISTENING")
            say(sock.recv(1), error_of(sock.send, b"?"), sleeper.wait())
    """
    identity, (plain, secure) = identity_in(tmp_path), free_ports(2)

    def call_both():
        context = ssl.create_default_context(cafile=identity)
        answers = []
        for port in (plain, secure):
            sock = socket.create_connection(("127.0.0.1", port), 30)
            with (
                context.wrap_socket(sock, server_hostname="localhost") if answers else sock as sock
            ):
                sock.sendall(b"hello")
                answers.append(sock.recv(9))
        return answers

    with echo_server() as echo, ThreadPoolExecutor() as threads:
        spec = spec_of(tmp_path, source, PLAIN=plain, SECURE=secure, ECHO=echo, IDENTITY=identity)
        with Bench(spec) as bench:
            for last in ("LISTENING", "END"):
                bench.connect()
                lines = bench.until(last)
                calls = threads.submit(call_both)
                bench.run_until(calls.done)
                assert calls.result() == [b"HELLO", b"HELLO"]
    assert lines == ["OSError", "LISTENING", "b'' BrokenPipeError -9"]


def test_only_what_is_listed_is_reached_and_each_refusal_has_its_remedy(tmp_path):
    source = """
        def main(app):
            socket.create_connection(("localhost", LISTED)).close()
            say(error_of(socket.create_connection, ("127.0.0.1", OTHER)))
            say(error_of(socket.getaddrinfo, "unlisted.invalid", 80))
            say(error_of(socket.create_server, ("127.0.0.1", FREE)))
            sock = socket.socket(type=socket.SOCK_DGRAM)
            sock.sendto(b"", ("127.0.0.1", OTHER))
            say(subprocess.getoutput("printenv 'WORD'"), os.system("printenv; touch made") >> 8)
            say(error_of(sock.sendto, b"", ("127.0.0.1", OTHER)))
            say(error_of(subprocess.run, ["touch", "made"]), error_of(subprocess.run, ["./printenv"]))
            say(subprocess.check_output(["printenv"], env={"WORD": "kept", "LD_PRELOAD": "x"}))
            say(subprocess.run(["sleep", "60"]).returncode)
    """  # noqa: E501
    with echo_server() as listed, echo_server() as other:
        config = GatewayConfig(
            connect=(f"localhost:{listed}",),
            programs=("printenv", "/bin/sleep"),
            environment=("WORD",),
            program_seconds=1,
        )
        spec = spec_of(tmp_path, source, LISTED=listed, OTHER=other, FREE=free_ports(1)[0])
        with Bench(spec, config) as bench:
            bench.connect()
            refused = "PermissionError"
            assert bench.until() == [
                *(refused, refused, refused, " 127", refused, f"{refused} {refused}"),
                *(r"b'WORD=kept\n'", "-9"),
            ]
            assert f'add "127.0.0.1:{other}" to `gateway.connect` in member.toml' in bench.log
            assert 'add "touch" to `gateway.programs`' in bench.log
    assert not (tmp_path / "made").exists()


CALLS_OUT = """
    def main(app):
        say(error_of(socket.create_connection, ("127.0.0.1", PORT)))
        say(error_of(subprocess.run, ["true"]), os.system("true") >> 8)
"""


def test_without_a_gateway_calls_fail_at_once_and_c_code_reaches_nothing(tmp_path):
    source = f"""{CALLS_OUT}
        import _socket
        say(error_of(_socket.socket().connect, ("127.0.0.1", PORT)))
        say(error_of(_socket.socket(type=socket.SOCK_DGRAM).sendto, b"", ("127.0.0.1", PORT)))
        import syslog
    """
    with (
        echo_server() as port,
        Bench(spec_of(tmp_path, source, PORT=port), first=Started()) as bench,
    ):
        assert bench.said == ["OSError", "OSError 127", *["PermissionError"] * 2, "END"]
        assert "member add gateway --gateway" in bench.log
        assert "syslog opens its sockets in C" in bench.log


def test_a_gateway_that_stays_away_is_waited_for_only_so_long(tmp_path):
    with Bench(spec_of(tmp_path, CALLS_OUT, PORT=free_ports(1)[0])) as bench:
        bench.give("", Tick(), 19)
        assert bench.said == []
        bench.give("", Tick(), 2)
        assert bench.said == ["OSError", "OSError 127", "END"]
        assert "start `ryu-bft gateway BUNDLE`" in bench.log
        bench.connect()
        assert len(bench.executor) == 0


def test_a_lying_gateway_costs_the_app_its_connections_and_no_more(tmp_path):
    source = """
        def main(app):
            for turn in range(4):
                sock = socket.create_connection(("127.0.0.1", ECHO))
                say(f"OPEN {turn}")
                hub.sleep(1)
                say(len(sock.makefile("rb").read()) <= 3 * WINDOW)
            socks = []
            say(error_of(lambda: [socks.append(socket.create_server(("127.0.0.1", 0))) for _ in range(999)]))
    """  # noqa: E501
    window = limits.CHANNEL_WINDOW_BYTES
    with echo_server() as port, Bench(spec_of(tmp_path, source, ECHO=port, WINDOW=window)) as bench:
        bench.connect()
        bench.until("OPEN 0")
        for _ in range(10):
            bench.report(Data(1, bytes(window)))
        bench.until("OPEN 1")
        [written] = bench.give("gateway", Screened(b"\0\0\0\1?")).written
        assert written.continuation.closes and "disconnecting the gateway" in bench.log
        bench.connect()
        bench.until("OPEN 2")
        bench.give("gateway", Disconnected())
        bench.connect()
        bench.until("OPEN 3")
        bench.connect()
        assert [line for line in bench.until() if "OPEN" not in line] == [*["True"] * 4, "OSError"]
        assert len(bench.executor) <= limits.CHANNELS and "close some" in bench.log


@pytest.mark.long
def test_idle_callers_leave_the_app_room_to_call_out_and_later_ones_wait(tmp_path):
    source = """
        def main(app):
            listener, callers = socket.create_server(("127.0.0.1", PORT)), []
            listener.settimeout(2)
            say("LISTENING")
            say(error_of(lambda: [callers.append(listener.accept()[0]) for _ in range(999)]))
            say(len(callers), error_of(subprocess.run, ["true"]))
            callers.pop().close()
            say(error_of(listener.accept))
    """
    [port] = free_ports(1)
    with Bench(spec_of(tmp_path, source, PORT=port)) as bench, ExitStack() as stack:
        bench.connect()
        bench.until("LISTENING")
        for count in range(limits.CHANNELS):
            stack.enter_context(socket.create_connection(("127.0.0.1", port), 30))
            bench.run_until(lambda n=count: len(bench.executor) >= min(n, limits.CALLERS))
        assert bench.until()[1:] == ["TimeoutError", f"{limits.CALLERS} None", "None"]


def test_a_bad_argument_fails_its_call_and_harms_no_other(tmp_path):
    source = """
        def main(app):
            for _ in range(9):
                assert error_of(socket.getnameinfo, ("127.0.0.1", 2**70), 0)
            sleeper = subprocess.Popen(["sleep", "60"])
            say(error_of(sleeper.send_signal, -1), socket.gethostbyname("localhost"))
    """
    assert said(spec_of(tmp_path, source)) == ["OSError 127.0.0.1"]


def test_a_driver_whose_sockets_are_in_c_fails_with_the_name_of_one_that_works(tmp_path):
    driver = """
        import _socket
        OperationalError = PermissionError
        def connect(port):
            _socket.socket().connect(("127.0.0.1", port))
    """
    (tmp_path / "psycopg2.py").write_text(textwrap.dedent(driver))
    source = """
        def main(app):
            import psycopg2
            try:
                psycopg2.connect(PORT)
            except psycopg2.OperationalError as error:
                say(error)
    """
    with echo_server() as port:
        assert said(spec_of(tmp_path, source, PORT=port))[0].endswith("use pg8000")
