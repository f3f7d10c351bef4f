"""`run` reads a command line as `ryu-manager` does."""

import shlex

import pytest

from ryu_bft.common.errors import InputError
from ryu_bft.lab.local import arguments


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("app.py", "flags.py"):
        (tmp_path / name).touch()
    (tmp_path / "ryu.conf").write_text("[DEFAULT]\nofp_tcp_listen_port = 7000\nwsapi_port = 81\n")


def parse(line):
    return arguments.parse(shlex.split(line))


@pytest.mark.parametrize(
    ("line", "apps", "for_the_app"),
    [
        ("app.py", "app.py", ""),
        ("--verbose app.py ryu.app.ofctl_rest", "app.py ryu.app.ofctl_rest", "--verbose"),
        ("--observe-link my_module", "my_module", "--observe-links"),
        ("--log-file out.log app.py", "app.py", "--log-file out.log"),
        ("--user-flags flags.py app.py", "app.py", "--user-flags flags.py"),
        ("--own-flag app.py --own-value 7", "app.py", "--own-flag --own-value 7"),
        ("--app-lists a,b c", "a,b c", ""),
        ("--ofp-tcp-listen-port 1 --wsapi-port=2 app.py", "app.py", ""),
        ("app.py --config-file ryu.conf", "app.py", "--config-file ryu.conf"),
    ],
)
def test_apps_are_told_from_the_values_of_options(line, apps, for_the_app):
    found = parse(line)
    assert (" ".join(found.apps), " ".join(found.for_the_app)) == (apps, for_the_app)


@pytest.mark.parametrize(
    ("line", "listen", "http"),
    [
        ("", "127.0.0.1:6653 127.0.0.1:6633", "127.0.0.1:8080"),
        ("--ofp-listen-host :: --ofp-tcp-listen-port 6634", "[::]:6634", "127.0.0.1:8080"),
        ("--config-file ryu.conf", "127.0.0.1:7000", "127.0.0.1:81"),
        ("--config-file ryu.conf --wsapi-port 82", "127.0.0.1:7000", "127.0.0.1:82"),
        (
            "--ctl-cert c --ctl-privkey k --ofp-ssl-listen-port 9 --wsapi-host 0.0.0.0",
            "127.0.0.1:9",
            "0.0.0.0:8080",
        ),
    ],
)
def test_it_listens_where_ryu_would_but_on_loopback_unless_told(line, listen, http):
    found = parse(line)
    assert (" ".join(map(str, found.listen)), str(found.http)) == (listen, http)


@pytest.mark.parametrize(
    ("line", "named"),
    [("--config-file absent.conf", "absent.conf"), ("--ofp-listen-host 'a b'", "a b")],
)
def test_a_mistake_is_named(line, named):
    with pytest.raises(InputError, match=named):
        parse(line)
