import pytest

from ryu_bft import Application
from ryu_bft.common import limits
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.service import Assignment, BarReassigner, Command, Request
from ryu_bft.common.messages.voting import Forward
from ryu_bft.consensus.pool import Waiting
from ryu_bft.lab.simulation.actors.extremes import request_of_size
from tests.consensus.harness import DEFAULT_TIMERS, P0, P1, B, Stage, every_protocol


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


def with_an_assignment_of(size, protocol):
    stage = Stage(protocol)
    stage.use_real_bytes()
    stage.hijack(B)
    request = request_of_size(stage.reassigner.keys, 1, size)
    assert request.size == size
    stage.history.submitted(request)
    return stage, request


@every_protocol
@pytest.mark.parametrize("excess", [0, 1, 1000])
def test_a_forwarded_request_is_served_up_to_the_limit_and_stops_nothing_past_it(protocol, excess):
    stage, request = with_an_assignment_of(limits.REQUEST_BYTES + excess, protocol)
    stage.tell(B, [P0, P1], codec.read_peer(encode(Forward(request)), 4, stage.epoch().level))
    stage.run(1)
    reservation = stage.reserve()
    stage.settle(5)
    assert stage.answer(reservation).status == "done"
    assert stage.node(P0).machine.is_spent(request.id) == (excess == 0)


def test_reports_in_which_an_earlier_build_listed_an_oversize_request_still_close():
    stage, request = with_an_assignment_of(limits.REQUEST_BYTES + 1, "obft")
    for name in (P0, P1):
        stage.node(name).ctx.pool._waiting[request.id] = Waiting(request, 0.0)
    stage.close_epoch()
    stage.settle(5)
