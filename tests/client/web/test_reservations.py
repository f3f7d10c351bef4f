"""The router's reservations over HTTP, with real replicas and switches."""

import json

import pytest

from ryu_bft import Client
from tests.hosting.rig import rest
from tests.rig import Emulated, eventually

pytestmark = pytest.mark.switches
WANTED = {"src": "h1", "dst": "10.0.0.2", "bandwidth": "2M", "protocol": "udp", "port": 53}


def call(http, path="/reservations", body=None, method=None, **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    status, text = http.raw(path, body, method, named)
    return status, json.loads(text)


def test_a_key_books_once_whoever_restarts(tmp_path):
    with Emulated(tmp_path, "--topology=linear:2") as net:
        with rest(net.directory) as http:
            status, flow = call(http, body=WANTED, Idempotency_Key="order-1")
            assert (status, flow["path"]) == (201, ["s1", "s2"])
            assert any("tp_dst=53" in rule for rule in net.rules("s1"))
            schema = http("/openapi.json")["components"]["schemas"]["Flow"]
            assert flow.keys() == schema["properties"].keys()
            for body, code, words in [
                (WANTED | {"bandwidth": "3M"}, 422, "used for another reservation: 2 Mbit/s"),
                (WANTED | {"colour": 1}, 422, "colour"),
                (WANTED | {"bandwidth": "3 MB"}, 422, "bytes or bits"),
                (b"src=h1", 422, 'like {"src": '),
            ]:
                status, answer = call(http, body=body, Idempotency_Key="order-1")
                assert (status, words in answer["error"]) == (code, True)
            as_notepad_saves_it = json.dumps(WANTED).encode("utf-8-sig")
            assert call(http, body=as_notepad_saves_it, Idempotency_Key="order-1") == (201, flow)
            assert call(http, body=WANTED | {"dst": "h9"})[0] == 409
            for foreign in ({"Origin": "http://localhost:1"}, {"Host": "pages.test"}):
                assert call(http, body=WANTED, **foreign)[0] == 403

        for fault in ("kill", "restart"):
            for replica in ("c1", "c2", "c3", "c4"):
                net.order("fault", replica, fault)
        eventually(lambda: net.client.status().health.state == "ok", 90)

        with rest(net.directory) as http:
            assert call(http, body=WANTED, Idempotency_Key="order-1") == (201, flow)
            flags = "--bandwidth=2000k", "--proto=udp", "--port=53", "--idempotency-key=order-1"
            assert net.json("reserve", "h1", "10.0.0.2", *flags) == flow
            assert call(http) == (200, [flow])
            with Client(net.directory, identity="client") as other:
                own = other.reserve("h2", "h1", "1M", idempotency_key="order-1")
                assert other.reserve("h2", "h1", "1M", idempotency_key="order-1") == own

            path = f"/reservations/{flow['id']}"
            assert call(http, path) == (200, flow)
            assert call(http, path, method="DELETE") == (200, flow | {"status": "released"})
            assert call(http, path)[0] == call(http, path, method="DELETE")[0] == 404
            status, answer = call(http, body=WANTED, Idempotency_Key="order-1")
            assert (status, "has been released" in answer["error"]) == (409, True)
            assert [each["id"] for each in call(http)[1]] == [own.id]
