"""A real switch that refuses part of what was agreed."""

import sys

import pytest

from ryu_bft import CONTROLLER, Match, Rule
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.service import Answer, PacketIn, Verdict
from ryu_bft.common.openflow import rules, table

pytestmark = pytest.mark.switches
at_both_levels = pytest.mark.parametrize("level", [1, 2])
# Above the highest number that OpenFlow allows.
IMPOSSIBLE_METER = 0xFFFF0001


def rule(number, meter=None):
    return Rule(number, Match(in_port=1), output=2, meter=meter).add()


def key(number):
    return table.rule_key(number, Match(in_port=1).encode())


def shown(number, meter=None):
    return f"priority={number},in_port=1 actions={f'meter:{meter},' if meter else ''}output:2"


def leave_room_for(guard, count):
    own = len(guard.machine.rules("s1").splitlines()) - len(guard.rules())
    guard.machine.sh(
        f"ovs-vsctl -- --id=@t create Flow_Table flow_limit={own + count} overflow_policy=refuse "
        "-- set bridge s1 flow_tables=0=@t"
    )


def reported(guard):
    from ryu_bft.common.messages.service import EntriesRefused

    return dict(entry for body in guard.requests(EntriesRefused) for entry in body.entries)


@at_both_levels
def test_a_full_table_takes_what_fits_and_the_rest_once_there_is_room(guard, level):
    guard.install(rule(1))
    leave_room_for(guard, 2)
    guard.install(rule(2), rule(3))
    assert guard.rules() == [shown(1), shown(2)]
    assert guard.shell.switch.is_ready
    assert guard.metric("switch_refused") == 1
    reason = "its flow table is full (OFPFMFC_TABLE_FULL)"
    assert reported(guard) == ({key(3): reason} if level == 2 else {})

    guard.install(table.removal(key(1)))
    guard.until(lambda: guard.rules() == [shown(2), shown(3)])
    guard.until(lambda: guard.metric("switch_refused") == 0)
    assert guard.metric("switch_drift_total") == 0


def test_a_change_that_fits_only_once_its_removals_are_done_is_not_refused(guard):
    guard.install(rule(1))
    leave_room_for(guard, 1)
    guard.install(rule(2), table.removal(key(1)))
    assert (guard.rules(), guard.metric("switch_refused")) == ([shown(2)], 0)


def test_no_later_version_is_confirmed_while_an_earlier_one_is_missing(guard):
    guard.install(rule(1))
    leave_room_for(guard, 2)
    guard.agree(rule(2), rule(3))
    switch, received = guard.shell.switch, guard.shell.switch.received

    def with_an_update_right_behind_the_error(link, raw):
        received(link, raw)
        if raw[1] == 1 and guard.version == 2:
            guard.agree()
            guard.shell.step()

    def confirm(installed):
        confirmed.append(guard.rules())

    confirmed = []
    switch.received, guard.shell.guard.confirm = with_an_update_right_behind_the_error, confirm
    assert guard.until(lambda: confirmed)[0] == [shown(1), shown(2)]


@at_both_levels
@pytest.mark.parametrize("is_whole", [True, False])
def test_a_refused_meter_costs_its_rules_only_the_meter(guard, level, is_whole):
    if not is_whole:
        guard.install()
    meters = rules.meter_add(1, 10**6), rules.meter_add(IMPOSSIBLE_METER, 10**6)
    guard.install(*meters, rule(1), rule(2, 1), rule(3, IMPOSSIBLE_METER))
    assert guard.rules() == [shown(1), shown(2, 1), shown(3)]
    guard.install(rule(4, IMPOSSIBLE_METER))
    assert shown(4) in guard.rules()
    assert list(reported(guard)) == [table.meter_key(IMPOSSIBLE_METER)][: level - 1]
    assert all("OFPMMFC_INVALID_METER" in reason for reason in reported(guard).values())


@pytest.mark.parametrize("level", [2])
def test_the_confirmation_waits_for_the_application_to_take_a_refused_rule_back(guard, monkeypatch):
    monkeypatch.setattr("ryu_bft.guard.installer.HOLD_SECONDS", 600)
    guard.install(rule(1))
    leave_room_for(guard, 1)
    guard.agree(rule(2))
    guard.until(lambda: reported(guard))
    assert guard.confirmed == 1
    guard.install(table.removal(key(2)))
    assert guard.metric("switch_refused") == 0


@at_both_levels
def test_from_level_2_the_guard_says_what_its_switch_holds(guard, level, monkeypatch):
    from ryu_bft.common.messages.service import Capacity

    monkeypatch.setattr("ryu_bft.guard.switch.LIMITS_SECONDS", 0)
    guard.install()
    if level == 1:
        assert guard.requests(Capacity) == []
        return
    (first,) = guard.requests(Capacity)
    assert (first.rules, first.meters > 1000) == (65536, True)
    guard.shell.guard.requester.pending.clear()
    leave_room_for(guard, 7)
    guard.until(lambda: guard.requests(Capacity)[-1].rules == 7)


def test_a_packet_whose_rule_was_refused_does_not_go_round_for_ever(guard):
    guard.install(Rule(1, Match(in_port=1), CONTROLLER).add())
    leave_room_for(guard, 1)
    guard.install(rule(2))
    send = "import socket; s = socket.socket(17, 3); s.bind(('far1', 0)); s.send(bytes([2] * 60))"
    guard.machine.sh(f'{sys.executable} -c "{send}"')
    guard.until(lambda: guard.requests(PacketIn))
    core = guard.shell.guard
    (request,) = (
        p.request for p in core.requester.pending.values() if type(p.request.body) is PacketIn
    )
    for replica in ("c1", "c2"):
        answer = Answer(request.counter, request.digest, "done", encode(Verdict(forward=True)))
        core.receive(replica, answer, core.clock.now)
    dump = "ovs-ofctl -O OpenFlow13 dump-flows s1"
    guard.until(lambda: "n_packets=2," in guard.machine.sh(dump))
    guard.install()
    assert len(guard.requests(PacketIn)) == 1


@pytest.mark.kernel
def test_rules_come_back_when_a_restart_costs_the_kernel_datapath_its_meters(guard, caplog):
    machine = guard.machine
    guard.install(*(rules.meter_add(n, 10**6) for n in range(1, 1101)), rule(1), rule(2, 1))

    def restart(between):
        machine.vswitchd.kill()
        machine.vswitchd.wait()
        machine.sh(between)
        machine.start_vswitchd()
        guard.until(lambda: guard.shell.switch.link is None)
        guard.until(lambda: guard.shell.switch.is_ready)

    restart("true")
    if "max_meter:0 " in machine.sh("ovs-ofctl -O OpenFlow13 meter-features s1"):
        guard.until(lambda: guard.rules() == [shown(1), shown(2)])
        for said in (caplog.text, machine.sh("ryu-bft doctor bridge", check=False)):
            assert "s1 has no meters" in said
            assert "bug 337" in said
            assert "`ovs-dpctl del-dp ovs-system`" in said
        restart("ovs-dpctl del-dp ovs-system")
    else:
        assert " 3.1." not in machine.sh("ovs-vswitchd --version"), "this version has the bug"
    guard.until(lambda: guard.rules() == [shown(1), shown(2, 1)])
