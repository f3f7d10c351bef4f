import pytest

from ryu_bft import Application
from ryu_bft.common.messages.service import Assignment, BarReassigner, Command, Request
from tests.consensus.harness import DEFAULT_TIMERS, B, Stage


class Hoarder(Application):
    def on_command(self, tx, payload):
        tx.put("hoard", str(tx.caller.counter), bytes(int(payload)))
        return b""


@pytest.mark.parametrize("size", [15_000, 20_000])
def test_an_outcome_too_large_to_send_is_not_waited_for(size):
    stage = Stage("obft", n=7, application=Hoarder, **DEFAULT_TIMERS)
    for _ in range(250):
        stage.clients["client1"].submit(Command(b"%d" % size))
    stage.run(0.05)
    started, request = stage.network.now, stage.clients["client2"].submit(Command(b"1"))
    while not stage.answer(request) and stage.network.now < started + 60:
        stage.run(0.05)
    waited = stage.network.now - started
    assert waited < 2


@pytest.mark.parametrize("rows", [1, 2700])
def test_a_barred_reassigner_does_not_thin_out_the_reports(rows):
    stage = Stage("obft")
    stage.clients["admin"].submit(BarReassigner(True))
    stage.settle()
    groups = tuple((f"{number:064}", (B,)) for number in range(rows))
    for counter in range(1, 11):
        request = stage.sign("reassigner", Request(counter, Assignment(counter, groups)))
        stage.reassigner.send([(stage.cluster.replicas, request)])
    epoch = stage.epoch().number
    requests = [stage.reserve() for _ in range(50)]
    while not all(map(stage.answer, requests)):
        stage.run(0.001)
    closings = stage.epoch().number - epoch
    assert closings <= 3
