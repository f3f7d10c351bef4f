"""A hosted app's messages and log, from the replica that counts them to the page's figures."""

import pytest

from ryu_bft.client.dashboard.app_activity import LOG_LINES, MessageRates, Rates, lines_of
from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import Continuation, MessageCounts
from ryu_bft.common.openflow import timestamps, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.hosting.entries import AppOutput, Entry, Screened, Written
from ryu_bft.replica.hosted.activity import CopyActivity


def test_a_message_counts_once_though_it_is_split_and_replayed():
    stream = wire.message(Type.PACKET_IN, bytes(40)) * 2 + wire.message(Type.PORT_STATUS)
    stream += timestamps.timestamp(timestamps.HEARD, 1, wire.VERSION)
    sent = tuple(map(wire.message, (Type.FLOW_MOD, Type.PACKET_OUT, Type.PACKET_OUT)))
    activity = CopyActivity()
    for index, data in [(1, stream[:51]), (2, stream[51:]), (3, bytes(8))] * 2:
        activity.on_input(Entry(index, 0, "s1", Screened(data)))
        activity.on_output(AppOutput(index, (Written("s2", Continuation(1, 0), sent),), (), None))
    assert activity.counts(["s1", "s2"]) == [
        MessageCounts("s1", 3, 2, 0, 0, 0),
        MessageCounts("s2", 0, 0, 9, 3, 6),
    ]


def rates_after(*counts):
    rates = MessageRates()
    for now, each in ((0, [100] * len(counts)), (2, counts)):
        said = {f"c{n}": {"s1": MessageCounts("s1", *[it] * 5)} for n, it in enumerate(each)}
        rates.add(now, said, ["s1"], liars=1)
    return rates.history[-1].total


@pytest.mark.parametrize(("lie", "rate"), [(10**15, 11), (100, 10)])
def test_a_liar_cannot_move_a_rate_beyond_the_honest_ones(lie, rate):
    assert rates_after(120, 122, lie) == Rates(*[rate] * 5)


def test_there_is_no_rate_while_a_liar_could_be_half_of_those_that_have_not_restarted():
    assert rates_after(120, 10**15, 3) is None


def test_a_log_cannot_hide_or_reorder_its_text():
    tail = b"\x1e7\x1e\x1b[31mred\x1b[0m\r\n\xff\x08\x1b[2J" + "\u202eK\u00f6ln".encode()
    assert lines_of(tail) == ["red", "\ufffd\\x08\\x1b[2J\\u202eK\u00f6ln"]


def test_a_log_is_bounded_whatever_a_replica_sends():
    assert len(lines_of(b"line\n" * 10**5)) == LOG_LINES
    assert lines_of(b"x" * 10**6) == ["\N{HORIZONTAL ELLIPSIS}" + "x" * limits.APP_LOG_TAIL_BYTES]
