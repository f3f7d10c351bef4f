"""A restored copy gets the answers that the old one got, and repeats no effect."""

import select
import socket

import pytest

from ryu_bft.hosting.entries import Tick
from ryu_bft.hosting.starting.trial import AppEndedError
from tests.gateway.rig import Bench, identity_in, spec_of, webhook
from tests.gateway.test_once import redis_server
from tests.rig import free_ports

pytestmark = pytest.mark.slow

NOTES = """
    import redis, requests

    def note(app, word):
        answers = [app.web.post(HOOK, word, verify=IDENTITY).text, app.database.rpush("notes", word)]
        answers.append(subprocess.getoutput(f"echo {word} >> {NOTES}; wc -l < {NOTES}"))
        app.answers.append("".join(map(str, answers)))

    def greet(sock, _):
        sock.sendall(b"hello")
        sock.close()

    def load(app):
        app.database, app.web, app.answers = redis.Redis("localhost", REDIS), requests.Session(), []
        app.web.trust_env = False
        note(app, FIRST)
        hub.spawn(hub.StreamServer(("127.0.0.1", LISTEN), greet).serve_forever)

    def main(app):
        app.later = socket.create_connection(("127.0.0.1", REDIS)).makefile("rwb")
        app.sleeper = subprocess.Popen(["sleep", "60"], stdout=subprocess.PIPE)
        for word in ("before", "between", "after"):
            note(app, word)
            if word == "between":
                app.later.write(b"PING\\r\\n")
                app.later.flush()
                app.answers.append(app.later.readline().decode().strip())
            say(word)
            hub.sleep(100)
        say(*app.answers, app.sleeper.poll(), app.later.read())
"""  # noqa: E501


def test_neither_loading_nor_the_inputs_since_the_snapshot_reach_the_outside_again(tmp_path):
    posts, identity, [listen] = [], identity_in(tmp_path), free_ports(1)
    with webhook(posts, identity) as hook, redis_server(tmp_path) as (database, port):
        constants = {"HOOK": f"https://localhost:{hook}/", "IDENTITY": identity, "REDIS": port}
        constants |= {"NOTES": str(tmp_path / "notes"), "LISTEN": listen}
        spec = spec_of(tmp_path, NOTES, FIRST="loaded", **constants)
        with Bench(spec, copies=2) as bench:
            bench.connect()
            bench.until("before")
            snapshot = bench.take_snapshot()
            bench.give("", Tick(), 100)
            bench.until("between")

            [farewell] = bench.restore(spec, snapshot)
            assert farewell.continuation.closes and not farewell.messages
            bench.connect()
            bench.give("", Tick(), 100)
            bench.until("after")
            with socket.create_connection(("127.0.0.1", listen), 30) as caller:
                bench.give("", Tick(), 100)
                assert bench.until()[-1] == "111 222 333 +PONG 444 -9 b''"
                bench.run_until(lambda: select.select([caller], [], [], 0)[0])
                assert caller.recv(9) == b"hello"

            # What new code asks as it loads has no answer, and must not get another's.
            with pytest.raises(AppEndedError, match="ConnectionError"):
                bench.restore(spec_of(tmp_path, NOTES, FIRST="other", **constants), snapshot)
        written = (tmp_path / "notes").read_text().split()
        assert posts == database.lrange("notes", 0, -1) == written
        assert posts == ["loaded", "before", "between", "after"]
