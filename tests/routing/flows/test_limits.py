"""Quotas, switches that hold little, and answers that are too long."""

from types import SimpleNamespace

import pytest

from ryu_bft import RefusedError
from ryu_bft.client.client import all_rows
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import SetQuota
from ryu_bft.common.messages.service import Capacity, EntriesRefused
from ryu_bft.common.openflow import table
from ryu_bft.lab.simulation import pipeline
from ryu_bft.state import rows
from tests.routing.harness import Bed, M, line, mac, ring, who_has


def test_a_quota_counts_what_is_held_already_and_is_named_in_the_refusal():
    bed = Bed(line(2))
    first = bed.reserve("h1", "h2", 6, caller="client1")
    bed.call(encode(SetQuota("client1", 10 * M, 2)))
    with pytest.raises(
        RefusedError, match="client1 has a bandwidth quota of 10 Mbit/s, and holds 6"
    ):
        bed.reserve("h1", "h2", 5, caller="client1")
    bed.reserve("h2", "h1", 1, caller="client1")
    bed.set_link("s1", "s2", up=False)
    bed.set_link("s1", "s2", up=True)
    with pytest.raises(RefusedError, match="client1 has a quota of 2 flows"):
        bed.reserve("h1", "h2", 1, caller="client1")
    bed.reserve("h1", "h2", 50, caller="client2")
    bed.release(first)
    bed.reserve("h1", "h2", 9, caller="client1")
    bed.call(encode(SetQuota("client1", None, None)))
    assert bed.reserve("h1", "h2", 20, caller="client1") and not bed.query(b"quotas")


@pytest.mark.parametrize(
    ("name", "caller", "reason"),
    [("client1", "client1", "only an administrator"), ("s1", "admin", "there is no client")],
)
def test_who_may_set_a_quota_for_whom(name, caller, reason):
    with pytest.raises(RefusedError, match=reason):
        Bed(line(2)).call(encode(SetQuota(name, None, 5)), caller)


def held(bed, switch):
    return len(pipeline.rules_in(bed.machine.table(switch).contents()))


def test_paths_go_round_a_switch_that_is_full_and_else_the_refusal_names_it():
    bed = Bed(ring(4))
    bed._request("s2", Capacity(held(bed, "s2"), 100))
    assert bed.reserve("h1", "h3", 1).path == ["s1", "s4", "s3"]
    with pytest.raises(RefusedError, match="s2 is full: it has room for"):
        bed.reserve("h1", "h2", 1)
    assert not bed.send("h1", "h2") and "s2 is full" in bed.notices[-1].text
    bed.check()


def test_learned_flows_give_up_their_rules_for_a_reservation():
    bed = Bed(line(3))
    assert bed.send("h1", "h2") and bed.send("h1", "h3") and bed.send("h2", "h3")
    bed._request("s2", Capacity(held(bed, "s2"), 100))
    assert bed.reserve("h1", "h3", 1, "udp", 53).hops
    bed.check()


def test_they_keep_them_if_the_reservation_stays_stranded():
    bed = Bed(line(3))
    assert bed.send("h1", "h3")
    learned, before = bed.flows(), set(bed.machine.table("s2").entries)
    rules = held(bed, "s2")
    flow = bed.reserve("h1", "h3", 1, "udp", 53)
    refuse(bed, "s2", max(set(bed.machine.table("s2").entries) - before))
    bed._request("s2", Capacity(rules, 100))
    assert "s2 is full" in bed.flows()[flow.id].reason
    assert learned.items() <= bed.flows().items()
    bed.check()


def test_they_keep_them_if_the_reservation_goes_round():
    bed = Bed(ring(4))
    assert bed.send("h1", "h2")
    # This makes the way through s2 the cheaper one.
    bed.reserve("h1", "h4", 10)
    before = bed.flows()
    bed._request("s2", Capacity(held(bed, "s2"), 100))
    assert bed.reserve("h1", "h3", 1, "udp", 53).path == ["s1", "s4", "s3"]
    assert before.items() <= bed.flows().items()
    bed.check()


def test_a_switch_without_meters_takes_no_reservation_and_still_forwards():
    bed = Bed(line(3))
    bed.reserve("h1", "h3", 1, "udp")
    assert bed.send("h2", "h3") and bed.machine.table("s2").meter_count == 2
    bed._request("s2", Capacity(1000, 0))
    assert bed.machine.table("s2").meter_count == 0 and bed.send("h2", "h3")
    assert len(bed.reach("s2", 1, who_has("10.9.9.9", mac(2), "10.0.0.2"))) == 2
    with pytest.raises(RefusedError, match="s2 has no meters"):
        bed.reserve("h2", "h3", 1)
    bed._request("s2", Capacity(1000, 10))
    assert bed.machine.table("s2").meter_count == 2
    bed.check()


def refuse(bed, switch, key):
    bed._request(switch, EntriesRefused(((key, "it is full"),)))


@pytest.mark.parametrize("narrowing", [(), ("udp",), ("udp", 53)])
def test_a_flow_that_a_switch_refuses_goes_round_it_or_is_stranded_with_its_reason(narrowing):
    bed = Bed(ring(4))
    flow = bed.reserve("h1", "h3", 1, *narrowing)
    rule = bed.flow_rules("s2")[-1]
    refuse(bed, "s2", table.rule_key(rule.priority, rule.match.encode()))
    assert bed.flows()[flow.id].path == ["s1", "s4", "s3"]
    refuse(bed, "s1", table.meter_key(*bed.meters("s1")))
    assert "s1 refused it: it is full" in bed.flows()[flow.id].reason
    bed.check()
    bed._request("s1", Capacity(5000, 5000))
    assert bed.flows()[flow.id].hops


@pytest.mark.parametrize("query", [b"flows", b"hosts"])
def test_a_list_that_is_too_long_for_one_message_is_read_in_parts(query, monkeypatch):
    bed = Bed(line(2))
    for number in range(100, 160):
        bed.announce("s2", 1, mac(number), f"10.0.0.{number}")
        bed.reserve("h1", mac(number), 1)
    whole = bed.query(query)
    monkeypatch.setattr(rows, "ANSWER_BYTES", 700)
    assert bed.query(query) == [rows.TOO_LONG]
    connection = SimpleNamespace(requester=SimpleNamespace(level=2))
    assert sorted(all_rows(bed.query, query, connection)) == sorted(whole)
