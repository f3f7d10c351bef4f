import pytest

from ryu_bft.common.errors import InputError

YAML = """
name: pair
defaults: {capacity: 10Mbps, delay: 2ms}
switches:
  west: Zürich
  east: {label: Łódź, dpid: 0x1a}
links:
  - [west, east]
  - {a: west, b: east, capacity: 1G, km: 1000}
  - {a: east, b: west, capacity: 10 Mbit/s, delay: 0}
hosts:
  h2: west
  web: {switch: east, ip: 10.0.0.2, mac: 52:54:00:12:34:56}
"""
TOML = """
name = "pair"
defaults = { capacity = 10_000_000, delay = 2 }
switches = [{ name = "west", label = "Zürich" }, { name = "east", label = "Łódź", dpid = 26 }]
links = [
    ["west", "east"],
    { a = "west", b = "east", capacity = 1e9, km = 1000 },
    { a = "east", b = "west", capacity = "10M", delay = 0 },
]
[hosts]
h2 = "west"
web = { switch = "east", ip = "10.0.0.2/16", mac = "52-54-00-12-34-56" }
"""
DOTTED = "x" + ".x" * 100_000


def test_a_full_file(load, warnings):
    topology = load("net.yaml", YAML)
    assert [(s.name, s.label, s.dpid) for s in topology.switches] == [
        ("west", "Zürich", 1),
        ("east", "Łódź", 26),
    ]
    assert [(link.a_port, link.capacity_bps, link.delay_ms) for link in topology.links] == [
        (2, 10**7, 2),
        (3, 10**9, 5),
        (4, 10**7, 0),
    ]
    h2, web = topology.hosts
    assert (web.ip, web.mac) == ("10.0.0.2", "52:54:00:12:34:56")
    assert h2.ip == "10.0.0.3"
    assert not warnings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("name", "text"), [("a.YML", YAML), ("a.toml", TOML)], ids=["yml", "toml"])
def test_formats_and_encodings_agree(load, name, text, encoding):
    assert load(name, text.replace("\n", "\r\n"), encoding) == load("plain.yaml", YAML)


def test_yaml_words_stay_words(load):
    topology = load("net.yaml", "switches: [no, on]\nlinks: [[no, on]]")
    assert [(host.name, host.switch) for host in topology.hosts] == [("h1", "no"), ("h2", "on")]


def test_modest_aliases_work(load):
    text = "switches: [a, b]\nlinks: [&x {a: a, b: b, capacity: 5M}, *x, {<<: *x, capacity: 6M}]"
    assert [link.capacity_bps for link in load("net.yaml", text).links] == [5e6, 5e6, 6e6]


@pytest.mark.parametrize("name", ["New York", "c1", "Admin", "../x", "$(id)", "lo", "s1-eth1"])
def test_an_unsafe_name_becomes_a_label(load, warnings, name):
    topology = load("net.yaml", f"switches: ['{name}', s1]\nlinks: [['{name}', s1]]")
    assert [(s.name, s.label) for s in topology.switches] == [("s2", name), ("s1", "s1")]
    assert [(h.name, h.switch) for h in topology.hosts] == [("h2", "s2"), ("h1", "s1")]
    assert f"{name!r} is s2" in warnings[0]


def test_delay_follows_from_coordinates(load, warnings):
    text = """
    switches: {a: {latitude: 0, longitude: 0}, b: {latitude: 0, longitude: 90}, c: }
    links: [[a, b], [b, c]]
    """
    quarter_of_the_equator_ms = pytest.approx(10_000 * 0.005, rel=0.001)
    assert [x.delay_ms for x in load("net.yaml", text).links] == [quarter_of_the_equator_ms, 0]
    assert "no coordinates for c" in warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no switches"),
        ("- a", "expected a mapping"),
        ("swiches: [a]", "unknown key 'swiches'; did you mean 'switches'"),
        ("switches: {a: {colour: red}}", "switch 'a': unknown key 'colour'"),
        ("switches: [a, a]", "declared twice"),
        ("switches:\n  a:\n  a:", "line 3: the key 'a' appears twice"),
        ("switches:\n\t- a", "line 2: not valid YAML.*tabs"),
        ("name:\N{NO-BREAK SPACE}x\nswitches: [a]", "no-break space on line 1"),
        ("switches: {a: {latitude: 1}}", "both latitude and longitude"),
        ("switches: {a: {latitude: 91, longitude: 0}}", "switch 'a': latitude"),
        ("switches: [core]\nlinks: [[core, cor]]", "link 1: there is no switch 'cor'; did you"),
        ("switches: [a, b]\nlinks: [{a: a}]", "link 1: 'b' is missing"),
        ("switches: [a, b]\nlinks: [{a: a, b: b, capacity: 1MB}]", "link 1: capacity: .*bytes"),
        ("switches: [a, b]\nlinks: [{a: a, b: b, km: 1, delay: 1}]", "not both"),
        ("switches: [a]\nhosts: {a: a}", "declared twice"),
        ("switches: [a]\nhosts: [h1]", "host 'h1': 'switch' is missing"),
        ("switches: [a]\nhosts: {h1: {switch: a, ip: 192.0.2.255}}", "a host's address"),
        ("switches: [a]\nhosts: {h1: {switch: a, ip: 224.0.0.1}}", "a host's address"),
        ("switches: [a]\nhosts: {h1: {switch: a, ip: 10.0.0.1/33}}", "not an IPv4 address"),
        ("switches: [a]\nhosts: {h1: {switch: a, gateway: 10.1.0.1}}", "gateway .* subnet"),
        ("switches: [a]\nhosts: {h1: {switch: a, pinned: maybe}}", "pinned: expected true"),
        ("switches: [a]\nhosts: {h1: {switch: a, links: [a]}}", "each entry with its own"),
        ("switches: [a]\nhosts: {h1: [a, b]}", "no switch 'b'"),
        ("switches: [a]\nhosts: {h1: {switch: a, port: one}}", "not a port number"),
        ("switches: " + "[" * 17 + "]" * 17, "nested more than 16"),
        ("switches: &x [*x]", "contains itself"),
        pytest.param("switches: " + "[" * 100_000, "nest(ed|ing)", id="deep"),
    ],
)
def test_errors_name_the_file_and_the_place(load, text, message):
    with pytest.raises(InputError, match=f"net.yaml: .*{message}"):
        load("net.yaml", text)


def test_an_alias_bomb_is_refused(load):
    levels = [f"l{i + 1}: &l{i + 1} [{', '.join([f'*l{i}'] * 9)}]" for i in range(9)]
    with pytest.raises(InputError, match="counting aliases"):
        load("bomb.yaml", "\n".join(["l0: &l0 x", *levels]))


def test_depth_built_from_aliases_is_refused(load):
    levels = [f"l{i + 1}: &l{i + 1} [*l{i}]" for i in range(900)]
    with pytest.raises(InputError, match="nested"):
        load("deep.yaml", "\n".join(["l0: &l0 x", *levels]))


@pytest.mark.parametrize(
    "text",
    ["x = " + "[" * 100_000, f"{DOTTED} = 1", f"[{DOTTED}]", f"x = {{{DOTTED} = 1}}"],
    ids=len,
)
def test_deep_toml_is_refused(load, text):
    with pytest.raises(InputError, match="nested"):
        load("deep.toml", text)
