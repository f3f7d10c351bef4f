"""Slowed time, against clocks that the test moves."""

import time
from types import SimpleNamespace

import pytest

from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.lab.experiments.dilation import slow_clock, slow_processor


def test_waiting_and_computing_take_longer_and_the_clock_scales_them_back(monkeypatch):
    real = SimpleNamespace(now=0.0, cpu=0.0)

    def wait(seconds):
        real.now += seconds
        return []

    monkeypatch.setattr(time, "monotonic", lambda: real.now)
    monkeypatch.setattr(time, "thread_time", lambda: real.cpu)
    monkeypatch.setattr(time, "sleep", wait)
    with slow_clock(8), slow_processor(8):
        reactor = Reactor(SimpleNamespace(poll=wait))
        reactor.poll(until=2)
        assert (real.now, reactor.now) == (16, 2)
        real.now, real.cpu = real.now + 0.5, 0.5
        reactor.flush()
        assert (real.now, time.monotonic()) == pytest.approx((20, 2.5))
    assert time.monotonic() == real.now
