"""What the page is told: figures, flows and the timeline."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from ryu_bft.client.client import Flow, KnownHost
from ryu_bft.client.dashboard import timeline
from ryu_bft.client.dashboard.figures import HISTORY_POINTS, WINDOW_SECONDS, Figures
from ryu_bft.client.dashboard.traffic import PAGE_FLOWS, FlowIndex
from ryu_bft.common.messages.evidence import Proof, Seal
from ryu_bft.common.messages.health import Symptom
from ryu_bft.common.messages.routing import LinkDown
from ryu_bft.common.topology.model import Host, Link, Switch, Topology
from ryu_bft.deployment.observe.problems import judge

PAIR = Topology(
    "pair",
    (Switch("s1", "Zürich", 1), Switch("s2", "Köln", 2)),
    (Link("s1", "s2", 1, 2, 100, 0), Link("s2", "s1", 1, 2, 100, 0)),
    tuple(Host(f"h{n}", "s1", 10 + n, "", "", "") for n in (1, 2, 12)),
)


def said(ms=(), **events):
    return SimpleNamespace(latencies=[1000 * each for each in ms], events=events.items())


def read(figures, now, *standings, liars=1):
    figures.add(now, {f"c{n}": each for n, each in enumerate(standings)}, liars, served=0)
    return figures.history[-1]


def flow(name, bps=1, path=("s1", "s2"), ports=(1, 9), src="h1"):
    status = "accepted" if path else "stranded"
    return Flow(
        name, status, src, "h2", [*path], bps, "reserved", "admin", None, None, [*ports], None
    )


@pytest.mark.parametrize(
    "lie", [said([10**9] * 64, rejected=10**15), said([0], decided_fast=10**15)]
)
def test_a_liar_cannot_move_a_figure_beyond_the_honest_ones(lie):
    honest = said([4], decided_fast=8, rejected=2), said([6], decided_by_word=9, rejected=1)
    point = read(Figures(), 0, lie, *honest)
    assert 4 <= point.latency_ms <= 6 and 4 <= point.latency_p95_ms <= 6
    assert 0.8 <= point.acceptance.share <= 0.9
    assert 8 <= point.acceptance.decided <= 9


def test_no_figure_is_given_when_a_liar_could_be_half_of_it():
    point = read(Figures(), 0, said([4], decided_fast=1), said([900], rejected=1), said())
    assert (point.latency_ms, point.acceptance) == (None, None)


def test_acceptance_is_of_the_last_minute_unless_that_was_idle():
    figures = Figures()
    read(figures, 0, said(decided_fast=90), liars=0)
    busy = read(figures, 1, said(decided_fast=91, rejected=9), liars=0).acceptance
    idle = read(figures, 2 + WINDOW_SECONDS, said(decided_fast=91, rejected=9), liars=0).acceptance
    assert (busy.share, busy.is_recent, idle.share, idle.is_recent) == pytest.approx(
        (0.1, True, 0.91, False)
    )


def test_requests_that_a_closing_executed_were_accepted():
    assert read(Figures(), 0, *[said(batched=5)] * 3).acceptance.share == 1


def test_a_restart_does_not_make_counts_negative():
    figures = Figures()
    read(figures, 0, said(decided_fast=90), liars=0)
    assert read(figures, 1, said(decided_fast=3, rejected=1), liars=0).acceptance.share == 0.75


def test_counts_from_before_a_change_of_keys_are_not_compared_with_later_ones():
    figures = Figures()
    read(figures, 0, *[said(decided_fast=9)] * 3)
    figures.forget_replicas()
    assert read(figures, 1, *[said(decided_fast=9, rejected=1)] * 3).acceptance.share == 0.9


def test_history_is_bounded():
    figures = Figures()
    for now in range(HISTORY_POINTS + 9):
        read(figures, now, said())
    assert [figures.history[0].time, len(figures.history)] == [9, HISTORY_POINTS]


def test_parallel_links_and_their_directions_are_booked_apart():
    flows = [flow("a", 10), flow("b", 5), flow("c", 20, ports=(2, 9)), flow("d", 40, ("s2", "s1"))]
    traffic = FlowIndex(PAIR, flows, [LinkDown("s2", 1)])
    assert traffic.booked_bps == [[15, 0], [40, 20]]
    assert traffic.down == [1]
    assert traffic.page(chosen_id="c").chosen_ways == [(1, 1)]


def test_ten_thousand_flows_are_paged_and_filtered():
    flows = [flow(f"f-{n:05}", src="h12" if n else "h1") for n in range(10_000)]
    traffic = FlowIndex(PAIR, flows)
    assert (traffic.page().total, len(traffic.page().flows)) == (10_000, PAGE_FLOWS)
    assert traffic.page(start=10**9).flows[-1].id == "f-09999"
    assert [each.id for each in traffic.page("H1 köln").flows] == ["f-00000"]
    assert traffic.page("f-0999").matching == 10
    assert traffic.page("nothing", start=-5, chosen_id="f-00007").chosen.id == "f-00007"


@pytest.mark.parametrize(
    ("words", "found"),
    [
        ("tcp/443", "a"),
        ("TCP/44", ""),
        ("443", "a"),
        ("tcp", "ab"),
        ("10.0.0.1", "a"),
        ("10.0.0.", "abc"),
        ("10.0.0.12 udp", "c"),
        ("02-00-00-00-00-0C", "bc"),
        ("00:0c", "bc"),
        ("FD00:0:0::C", "bc"),
        ("10.0.0.99", ""),
    ],
)
def test_what_is_complete_matches_whole(words, found):
    flows = [
        replace(flow("a"), protocol="tcp", port=443),
        replace(flow("b", src="h12"), protocol="tcp", port=4430),
        replace(flow("c", src="h12"), protocol="udp", port=1443),
    ]
    hosts = [
        KnownHost(f"h{n}", f"02:00:00:00:00:{n:02x}", None, "s1", n, addresses, True, False, None)
        for n in (1, 12)
        for addresses in [[f"10.0.0.{n}", f"fd00::{n:x}"]]
    ]
    assert "".join(each.id for each in FlowIndex(PAIR, flows, (), hosts).page(words).flows) == found


def test_stranded_flows_come_first_and_then_the_newest():
    old = [flow("small", 1), flow("large", 9), flow("lost", 1, (), ())]
    traffic = FlowIndex(PAIR, [*old, flow("new")], earlier=FlowIndex(PAIR, old))
    assert list(traffic.flows) == ["lost", "new", "large", "small"]


def test_a_flapping_link_does_not_push_out_a_conviction():
    def seal(signer, update):
        return Seal("s1", 3, False, update * 32, signer=signer, signature=bytes(64))

    proof = Proof(seal("c2", b"\xbb"), (seal("c1", b"\xaa"), seal("c3", b"\xaa")))
    convicted, line = {"c2": timeline.conviction(proof)}, timeline.Timeline()
    [cut] = judge([Symptom("cable_faulty", "s1:1 - s2:2")]).problems
    for now in range(timeline.ENTRIES + 11):
        line.compare(convicted | ({0: timeline.trouble(cut)} if now % 2 else {}), now)
    newest, *_, oldest = entries = line.newest_first()
    assert len(entries) == timeline.ENTRIES + 1
    assert (newest.tone, newest.time) == ("good", timeline.ENTRIES + 10)
    assert (oldest.title, oldest.time) == ("c2 convicted", None)
    assert [(each.signer, each.is_accused, each.says[-2:]) for each in oldest.evidence] == [
        ("c2", True, "bb"),
        ("c1", False, "aa"),
        ("c3", False, "aa"),
    ]
