"""A burst of first packets is slowed, and not lost, up to the stated bound."""

import pytest

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.service import Answer, Request, Verdict
from ryu_bft.consensus.clock import Clock
from ryu_bft.guard.packet_ins import QUEUED_PER_PORT, QUEUED_SECONDS, HeldPackets


class SlowCluster:
    """Stands for the requester. It answers only when told to."""

    has_room, level = True, 2

    def __init__(self):
        self.unanswered, self.count = [], 0

    def submit(self, body, serial):
        self.count += 1
        self.unanswered.append(self.count)
        return Request(self.count, body)

    def answer(self):
        return Answer(self.unanswered.pop(0), bytes(32), "done", encode(Verdict(forward=True)))


def burst(count):
    cluster, clock = SlowCluster(), Clock()
    held = HeldPackets(cluster, clock, per_port_per_second=500)
    frames = [b"\2there" + (2 << 40 | n).to_bytes(6, "big") + b"\x88\xb5" for n in range(count)]
    for frame in frames:
        held.add(1, frame, serial=0)
    return cluster, clock, held, frames


@pytest.mark.parametrize("answers_per_second", [1000, 10])
def test_all_of_a_burst_is_passed_on_in_order_however_slowly(answers_per_second):
    cluster, clock, held, frames = burst(QUEUED_PER_PORT)
    passed_on = []
    for step in range(3 * len(frames)):
        clock.set(step / answers_per_second)
        passed_on += held.release(cluster.answer()) if cluster.unanswered else []
        held.advance(serial=0)
    assert [packet_out[-14:] for packet_out in passed_on] == frames
    assert held.dropped == []


def test_what_exceeds_the_bound_is_counted():
    cluster, _, held, frames = burst(2 * QUEUED_PER_PORT)
    assert len(held.dropped) == len(frames) - QUEUED_PER_PORT - len(cluster.unanswered)


def test_the_queue_is_given_up_and_counted_when_nothing_is_answered():
    cluster, clock, held, frames = burst(100)
    clock.set(QUEUED_SECONDS + 0.1)
    held.advance(serial=0)
    assert len(held.dropped) == len(frames) - len(cluster.unanswered) > 0
