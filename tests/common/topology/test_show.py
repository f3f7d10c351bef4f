import json

from click.testing import CliRunner

from ryu_bft.cli.main import cli


def show(*arguments):
    return CliRunner().invoke(cli, ["topology", "show", *map(str, arguments)])


def test_json_has_the_promised_keys_and_warnings_go_elsewhere(tmp_path):
    path = tmp_path / "net.yaml"
    path.write_text("switches: [a, b]\nlinks: [[a, b], [a, a]]")
    result = show(path, "--json")
    document = json.loads(result.stdout)
    link = {"a": "a", "b": "b", "capacity_bps": 10**9, "delay_ms": 0}
    assert document["switches"][0].items() >= {"name": "a", "label": "a"}.items()
    assert document["links"][0].items() >= link.items()
    assert document["hosts"][0].items() >= {"name": "h1", "switch": "a", "ip": "10.0.0.1"}.items()
    assert "self-loop" in result.stderr


def test_tables():
    rows = [" ".join(line.split()) for line in show("internet2").stdout.splitlines()]
    assert "s4 Chicago" in rows
    assert "s1:2 s15:2 1 Gbit/s 2.516 ms" in rows


def test_a_label_cannot_steer_the_terminal(tmp_path):
    path = tmp_path / "net.yaml"
    path.write_text('switches: {a: "\\e[2J"}')
    assert "\\x1b[2J" in show(path).stdout


def test_bad_input_exits_with_2():
    result = show("ring:2")
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("error: ring:2: a ring needs at least 3")
