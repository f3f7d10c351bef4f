"""What lying replicas can do to the app's effects, and what the app and its gateway can do."""

from pathlib import Path
from random import Random

import pytest

from ryu_bft.common import levels
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.hosting import Pulse, Restart, Traffic
from ryu_bft.common.messages.service import Enrol, Member, PortsUp, Request, Update, Upgrade
from ryu_bft.deployment.config import GatewayConfig
from ryu_bft.deployment.net.allowed import AllowList, NotListedError
from ryu_bft.gateway.service import well_formed
from ryu_bft.hosting.application import first_input
from ryu_bft.hosting.entries import GatewayConnected, StartedWithGateway
from ryu_bft.lab.simulation.hosted.aftermath import check_aftermath
from ryu_bft.lab.simulation.hosted.gateway import add_gateway, lie
from tests.hosting.test_journal import CALL, Bed
from tests.hosting.test_memory_kept import started

GATEWAY = Member("gateway", "gateway", b"gateway".ljust(32))


@pytest.mark.parametrize(
    "lies",
    [
        ("forge-ahead", "hang-up", "all-absent"),
        ("alter-outputs", "false-vouches"),
        ("repeat-outputs",),
        ("withhold-outputs", "withhold-vouches"),
    ],
    ids="+".join,
)
def test_a_liar_neither_causes_changes_repeats_nor_suppresses_an_effect(lies):
    """The world checks each order that the gateway is given, and its place."""
    world = started(lies=lies)
    gateway = add_gateway(world)
    world.network.run(3)
    asked = set()
    for _ in range(5):
        asked.add(gateway.packet())
        world.network.run(2)
    assert asked <= gateway.answered and gateway.endings == []


def test_a_liars_update_does_not_crash_the_gateway():
    for parts in ((), (b"",), (b"\4",), (bytes(8), *[b""] * 10**6)):
        with pytest.raises(MalformedError):
            well_formed(Update("gateway", 1, False, parts))
    assert well_formed(Update("gateway", 1, False, (bytes(8),)))


def test_the_gateway_speaks_for_nobody_else():
    bed = Bed()
    assert bed.request("admin", Enrol(GATEWAY)) is None
    for message in (CALL, Restart(), Pulse(2**60)):
        assert bed.ask("gateway", message) == "a gateway may not ask that"
    for body in (PortsUp(()), Enrol(Member("friend", "admin", bytes(32))), Upgrade(3)):
        assert not bed.machine.permits(Request(10**6, body, signer="gateway"))
    assert bed.ask("gateway", Traffic(7, 0, b"\4")) is None
    assert (bed.newest.sender, bed.newest.input) == ("gateway", GatewayConnected(7))


def test_a_gateway_that_lies_and_crashes_harms_no_switch_and_costs_no_memory():
    world, random = started(), Random(1)
    gateway = add_gateway(world)
    for _ in range(6):
        world.network.run(1.5)
        gateway.packet()
        lie(world, gateway, random)
    check_aftermath(world)
    assert world.app_history.run.number == 1 and world.relays["s1"].endings == []


def test_there_is_one_gateway_at_most_and_none_before_level_3():
    assert not Bed(level=2).machine.permits(Request(1, Enrol(GATEWAY), signer="admin"))
    bed, second = Bed(level=levels.GATEWAY.since), Member("second", "gateway", bytes(32))
    assert bed.request("admin", Enrol(GATEWAY)) is None
    assert "there is a gateway already" in bed.request("admin", Enrol(second))
    assert "only be given a new key" in bed.request(
        "admin", Enrol(Member("s1", "gateway", bytes(32)))
    )
    assert bed.request("admin", Enrol(Member("gateway", "revoked", GATEWAY.key))) is None
    assert bed.request("admin", Enrol(second)) is None
    assert first_input(bed.view) == StartedWithGateway()


def test_no_spelling_gets_past_the_lists():
    connect = "DB.example:05432", "10.1.0.0/16:*", "[::1]:80", "*:443", "unix:/run/db.sock"
    allowed = AllowList(GatewayConfig(connect=connect, programs=("echo",)), Path("member.toml"))
    allowed.learn("db.example.", ["10.2.0.1"])
    allowed.learn("other.example", ["10.2.0.2"])
    listed = [("10.2.0.1", 5432), ("10.1.2.3", 1), ("0:0::1", 80), ("10.9.9.9", 443)]
    assert all(map(allowed.may_connect, [*listed, ("/run/db.sock", 0)]))
    unlisted = [("10.2.0.1", 22), ("10.2.0.2", 5432), ("::ffff:10.2.0.2", 1), ("::1", 81), ("", 80)]
    paths = [("/run/db.sock/../other", 0), ("\0/run/db.sock", 0), ("/run/other", 443)]
    assert not any(map(allowed.may_connect, unlisted + paths))

    assert allowed.command("/bin/sh", ["/bin/sh", "-c", "echo 'a b' c"])[1] == ["echo", "a b", "c"]
    for line in ("echo; id", "echo $(id)", "echo `id`", "echo\nid", "A=1 echo", "./echo", "id", ""):
        with pytest.raises(NotListedError, match=r"add .* to `gateway.programs` in member.toml"):
            allowed.command("/bin/sh", ["/bin/sh", "-c", line])
    for program in ("/tmp/echo", "bin/echo", "/usr/bin/echo/../id"):
        with pytest.raises(NotListedError):
            allowed.command(program, ["echo"])


@pytest.mark.parametrize("entry", ["example.org", "https://example.org", "a:99999", "10.0.0.1/8:1"])
def test_a_bad_entry_is_named(entry):
    with pytest.raises(InputError, match=r"member.toml: `gateway.connect`: .* is not HOST:PORT"):
        AllowList(GatewayConfig(connect=(entry,)), Path("member.toml"))


def test_a_listed_program_runs_under_no_other_name_and_from_no_other_place(tmp_path, monkeypatch):
    """One file may be `iptables-save` or `iptables`, by the name that it is given."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tool").touch(0o755)
    allowed = AllowList(GatewayConfig(programs=("echo", "./tool", "absent")), Path("member.toml"))
    assert allowed.command("echo", ["sh", "-c", "id"])[1] == ["echo", "-c", "id"]
    # The app chooses the directory that it starts in.
    assert allowed.command(f"{tmp_path}/tool", ["tool"])[0] == f"{tmp_path}/tool"
    with pytest.raises(FileNotFoundError):
        allowed.command("absent", ["absent"])
