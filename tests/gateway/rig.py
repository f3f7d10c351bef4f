"""Copies of an app and a gateway's effects, joined without consensus. And servers on loopback."""

import datetime
import re
import socketserver
import ssl
import textwrap
import threading
import time
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.deployment.create import UNRESTRICTED
from ryu_bft.deployment.net.allowed import AllowList
from ryu_bft.deployment.net.link import frame
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.gateway.executor import OrderExecutor
from ryu_bft.hosting.entries import (
    Entry,
    GatewayConnected,
    Restore,
    Resumed,
    Screened,
    StartedWithGateway,
    TakeSnapshot,
    Tick,
)
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import Trial

GREETER = Path(__file__).with_name("greeter_app.py")
ALLOW_THE_GREETER = (
    r"""sed -i -e '/^listen/s/\[]/["0.0.0.0:7000"]/' -e '/^programs/s/\[]/["id"]/'"""
)
HEAD = """
import errno, os, socket, ssl, subprocess, sys, time

from ryu.base import app_manager
from ryu.lib import hub

def say(*words):
    print("SAID", *words)

def error_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except Exception as error:
        return type(error).__name__

def load(app):
    pass

"""
TAIL = """

class App(app_manager.RyuApp):
    def start(self):
        load(self)
        hub.spawn(lambda: (main(self), say("END")))
        return hub.spawn(hub.Event().wait)
"""


def spec_of(directory, source, framework="os_ken", **constants):
    """`source` defines `main(app)`, which runs in a thread."""
    named = "".join(f"{name} = {value!r}\n" for name, value in constants.items())
    (file := directory / "app.py").write_text(HEAD + named + textwrap.dedent(source) + TAIL)
    return Spec(apps=(str(file),), framework=framework, directory=str(directory))


class Bench:
    """Every copy gets every entry, and all must give the same output."""

    def __init__(self, spec, config=UNRESTRICTED, copies=1, first=None, began=10**15):
        self.index, self.time, self.session = 0, began, 0
        self._stack, self._reactor, self._reports = ExitStack(), Reactor(), bytearray()
        self.entries = []
        self.trials = [self._stack.enter_context(Trial(spec)) for _ in range(copies)]
        self.executor = OrderExecutor(
            self._reactor, AllowList(config, Path("member.toml")), self.report
        )
        self._stack.callback(self.executor.end_session)
        self.give("", first or StartedWithGateway())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    @property
    def log(self):
        return self.trials[0].log

    @property
    def said(self):
        assert "Traceback" not in self.log, self.log
        return re.findall("^SAID (.*)", self.log, re.MULTILINE)

    def report(self, report):
        self._reports += frame(encode(report))

    def give(self, sender, news, seconds=0.001):
        self.index, self.time = self.index + 1, self.time + int(seconds * 10**6)
        output, *others = (t.give(Entry(self.index, self.time, sender, news)) for t in self.trials)
        assert all(other == output for other in others)
        self.output = output
        self.entries.append(Entry(self.index, self.time, sender, news))
        for written in output.written:
            if written.switch == "gateway" and written.continuation.session == self.session:
                for raw in written.messages:
                    self.executor.obey(raw)
        return output

    def take_snapshot(self):
        self.give("", TakeSnapshot())
        self.run_until(lambda: self.output.memory)
        assert self.output.memory.unkept == (), self.output.memory.unkept
        return self.entries[-1], self.output.memory.data

    def restore(self, spec, snapshot):
        """New copies take over. Returns all that they have written until then."""
        taken, data = snapshot
        first = Entry(taken.index, taken.time, "", Restore(data, self.index + 1))
        self.trials = [self._stack.enter_context(Trial(spec)) for _ in self.trials]
        entries = first, *self.entries[taken.index :]
        written = [w for entry in entries for t in self.trials for w in t.give(entry).written]
        return [*written, *self.give("", Resumed()).written]

    def connect(self):
        """As when the gateway starts, or starts again."""
        self.executor.end_session()
        self._reports.clear()
        self.session += 1
        self.give("gateway", GatewayConnected(self.session))

    def until(self, last="END"):
        """Returns what the app has said before that."""
        self.run_until(lambda: last in self.said)
        return self.said[: self.said.index(last)]

    def run_until(self, is_done, seconds=60):
        deadline = time.monotonic() + seconds
        while not is_done():
            assert time.monotonic() < deadline, self.log
            self._reactor.poll(time.monotonic() + (0 if self._reports else 0.02))
            data = bytes(self._reports[: limits.FEED_BYTES])
            del self._reports[: len(data)]
            if data:
                self.give("gateway", Screened(data))
            elif self.output.due is not None and self.output.due <= self.time + 20_000:
                self.give("", Tick(), 0.02)
            else:
                self.time += 20_000


def said(spec, **options):
    with Bench(spec, **options) as bench:
        bench.connect()
        return bench.until()


@contextmanager
def serving(server):
    """Gives its port."""
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    with server:
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def echo_server():
    class Echo(socketserver.BaseRequestHandler):
        def handle(self):
            while data := self.request.recv(65536):
                self.request.sendall(data)

    return serving(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Echo))


def webhook(posts, identity=None, demands_certificate=False):
    """It appends each body to `posts`, and answers with their number."""

    class Hook(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            posts.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            body = b"%d" % len(posts)
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Hook)
    if identity:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=identity)
        context.load_cert_chain(identity)
        context.verify_mode = ssl.CERT_REQUIRED if demands_certificate else ssl.CERT_NONE
        server.socket = context.wrap_socket(server.socket, server_side=True)
    return serving(server)


def identity_in(directory):
    """A file with a key, and its own certificate for `localhost`."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=hook")
    now, day = datetime.datetime.now(datetime.timezone.utc), datetime.timedelta(days=1)
    names = x509.SubjectAlternativeName([x509.DNSName("localhost")])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(names, False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    (file := directory / "identity.pem").write_bytes(certificate.public_bytes(pem) + secret)
    return str(file)
