"""An app's own pages under `ryu-bft run`, in headless Chromium and from scripts."""

import hashlib
import json
import random
import threading
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from ryu_bft.common import limits
from tests.client.dashboard.viewer import chromium, texts
from tests.hosting.rig import APPS, need_ryu, rest
from tests.lab.local.test_run import running
from tests.rig import eventually, ryu_bft

pytestmark = pytest.mark.slow

FILES = {
    "index.html": """<!doctype html><link rel=stylesheet href=look.css>
        <h1>Notices</h1><ul></ul><script src=board.js></script>""",
    "look.css": "h1 { color: teal }",
    "board.js": """
        var updates = new WebSocket(`ws://${location.host}/updates`);
        updates.onopen = () => fetch("/post/fetched", {method: "POST"});
        updates.onmessage = ({data}) => document.querySelector("ul")
            .appendChild(document.createElement("li")).append(data);
        updates.onclose = () => document.title = "closed";
    """,
}
# Each attempt settles, one way or the other.
FOREIGN_PAGE = """<!doctype html><meta name=referrer content=no-referrer>
<iframe name=sink></iframe><form method=post target=sink action=APP/post/form></form><script>
const ended = (it) => new Promise((done) => it.onload = it.onerror = done);
const add = (tag, path) => ended(document.body.appendChild(
    Object.assign(document.createElement(tag), {src: "APP" + path})));
const socket = new WebSocket("APP/updates".replace("http", "ws"));
socket.onopen = () => socket.send("foreign");
onload = () => {
    document.forms[0].submit();
    Promise.allSettled([
        ended(document.querySelector("iframe")),
        add("img", "/post/image"), add("script", "/post/script"), add("iframe", "/post/frame"),
        fetch("APP/post/fetch", {method: "POST", mode: "no-cors"}), fetch("APP/post/cors"),
        new Promise((done) => socket.readyState == 3 ? done() : socket.onclose = done),
    ]).then(() => document.title = "done");
};
</script>"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    need_ryu()
    directory = tmp_path_factory.mktemp("pages")
    (directory / "html").mkdir()
    for name, text in FILES.items():
        (directory / "html" / name).write_text(text)
    with running(directory, str(APPS / "noticeboard.py"), "--dir=state") as run:
        eventually(run.is_ready, 90)
        yield run
    assert "Traceback" not in run.printed()


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as driver:
        yield driver


@pytest.fixture
def caller(run):
    with closing(HTTPConnection(run.http.url.removeprefix("http://"), timeout=60)) as connection:

        def call(*request, **options):
            connection.request(*request, **options)
            response = connection.getresponse()
            return response.status, response.headers, response.read()

        yield call


def test_a_page_of_another_origin_changes_nothing(run, browser, tmp_path):
    before = run.http("/state")
    (tmp_path / "index.html").write_text(FOREIGN_PAGE.replace("APP", run.http.url))
    files = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for host in ("127.0.0.1", "localhost"):
            browser.get(f"http://{host}:{server.server_port}/")
            eventually(lambda: browser.title == "done")
        browser.execute_script(f"location = '{run.http.url}/post/link'")
        eventually(lambda: "own pages" in browser.page_source)
        server.shutdown()
    assert run.http("/state") == before


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "rebound.example.org", "Origin": "http://rebound.example.org"},
        {"Host": "localhost:80", "Origin": "http://localhost:8080"},
        {"Host": "localhost", "Referer": "http://localhost.example.org/"},
        {"Host": "localhost", "Referer": "http://localhost@example.org/"},
        {"Sec-Fetch-Site": "same-origin", "Origin": "http://example.org"},
    ],
)
def test_nor_does_one_with_a_name_like_the_apps(caller, headers):
    assert caller("GET", "/post/lookalike", headers=headers)[0] == 403


def test_beyond_loopback_a_browser_shows_its_origin_by_following_a_link(caller):
    headers = {"Host": "192.0.2.1", "User-Agent": "Mozilla/5.0", "Accept-Language": "en"}
    status, _, page = caller("GET", "/state", headers=headers)
    assert status == 403 and b'<a href="">' in page
    assert (
        caller("GET", "/state", headers=headers | {"Referer": "http://192.0.2.1/state"})[0] == 200
    )


def test_head_and_not_modified_have_no_body_and_the_apps_length(caller):
    _, headers, body = caller("HEAD", "/board/look.css")
    assert (headers["Content-Length"], body) == (str(len(FILES["look.css"])), b"")
    since = {"If-Modified-Since": "Fri, 01 Jan 2100 00:00:00 GMT"}
    status, headers, _ = caller("GET", "/board/look.css", headers=since)
    assert (status, headers["Content-Length"]) == (304, None)


def test_uploads_arrive_whole_up_to_a_limit_that_is_told(caller):
    for size in (0, 5, limits.FEED_BYTES - 100, 300_000):
        data = random.Random(size).randbytes(size)
        for body in (data, iter([data[:3], data[3:]])):
            assert json.loads(caller("PUT", "/digest", body)[2]) == hashlib.sha256(data).hexdigest()
    status, _, text = caller("PUT", "/digest", bytes(2 * limits.HTTP_UPLOAD_BYTES))
    assert status == 413 and b"4194304 bytes" in text


def test_a_client_opens_no_websocket(run):
    with rest(run.directory / "state", "--as", "client") as http:
        status, text = http.raw("/updates", headers={"Upgrade": "websocket"})
    assert status == 403 and b"only an administrator" in text


def test_the_page_gets_its_updates_once_through_a_liar_and_a_replay(run, browser, tmp_path):
    def order(*words):
        ryu_bft(words[0], "--dir", run.directory / "state", *words[1:])

    def shows(*notices):
        eventually(lambda: texts(browser, "li") == list(notices))

    browser.get(run.http.url)
    assert browser.current_url == f"{run.http.url}/board/"
    shows("fetched")
    heading = browser.find_element("tag name", "h1")
    assert heading.value_of_css_property("color") == "rgba(0, 128, 128, 1)"
    order("fault", "c1", "restart")
    order("fault", "c2", "equivocate")
    run.http.raw("/post/scripted")
    browser.execute_script("updates.send('x'.repeat(100000))")
    shows("fetched", "scripted", "100000 letters by WebSocket")
    browser.save_screenshot(tmp_path / "page.png")
    order("fault", "c2", "none")

    browser.refresh()
    shows("fetched")
    eventually(lambda: run.http("/state")[1] == 1)
    order("restart-app")
    eventually(lambda: browser.title == "closed")
