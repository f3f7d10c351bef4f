from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from ryu_bft.client.dashboard.server import Content, serving
from ryu_bft.client.web.http_server import CONNECTIONS
from ryu_bft.common.errors import RyuBftError


def lookup(path, query):
    return Content("text/plain", b"secret %d" % int(query.get("n", 0))) if path == "/" else None


@pytest.fixture(scope="module")
def port():
    with serving(lookup, 0) as url:
        yield urlsplit(url).port


def ask(port, method="GET", path="/", hosts=("localhost",)):
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.putrequest(method, path, skip_host=True)
        for host in hosts:
            connection.putheader("Host", host)
        connection.endheaders()
        response = connection.getresponse()
        return response.status, response.read(), response.headers


@pytest.mark.parametrize("host", ["127.0.0.1:8080", "localhost", "LocalHost:9", "[::1]:8080"])
def test_loopback_by_any_name_is_served(port, host):
    assert ask(port, path="/?n=7", hosts=[host])[:2] == (200, b"secret 7")


@pytest.mark.parametrize(
    "hosts",
    [
        [],
        [""],
        ["rebound.example:8080"],
        ["localhost.example"],
        ["127.0.0.1.example"],
        ["localhost:80@rebound.example"],
        ["localhost", "rebound.example"],
    ],
)
def test_any_other_host_header_is_refused(port, hosts):
    status, body, _ = ask(port, hosts=hosts)
    assert status == 403 and b"secret" not in body


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH", "OPTIONS", "HEAD", "BREW"])
def test_only_get_is_allowed(port, method):
    status, _, headers = ask(port, method)
    assert (status, headers["Allow"]) == (405, "GET")


@pytest.mark.parametrize(
    ("path", "status"),
    [("/", 200), ("/nothing", 404), ("/?n=x", 400), ("/?" + "n" * 9000, 414)],
    ids=["page", "unknown", "bad query", "long"],
)
def test_every_answer_carries_the_policy(port, path, status):
    answered, _, headers = ask(port, path=path)
    policy = headers["Content-Security-Policy"]
    assert answered == status
    assert "default-src 'none'" in policy and "unsafe" not in policy
    assert headers["X-Content-Type-Options"] == "nosniff"


def test_a_finished_connection_makes_room_for_another(port):
    assert {ask(port)[0] for _ in range(CONNECTIONS + 5)} == {200}


def test_a_port_in_use_is_explained(port):
    with pytest.raises(RyuBftError, match=f"{port}.*--port 0"), serving(lookup, port):
        pass
