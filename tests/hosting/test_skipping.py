"""What the journal does when copies of the app fail."""

import pytest

from ryu_bft.common import limits
from ryu_bft.common.messages.hosting import WHOLE_SENDER, Origin, Suspect, Traffic
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import Disconnected, Screened, SkippedCall, decode_entry
from ryu_bft.hosting.failures import bars
from tests.hosting.test_journal import CALL, Bed

HOST, NEIGHBOUR = Origin(1, b"\2host1"), Origin(1, b"\2host2")


class Network(Bed):
    def __init__(self, **options):
        super().__init__(**options)
        for switch in ("s1", "s2"):
            self.ask(switch, Traffic(7, 0, b""))

    def say(self, switch="s1"):
        """Returns the entry's index."""
        number = ledger.sender(self.view, switch).number + 1
        assert self.ask(switch, Traffic(7, number, b"data")) is None
        return self.head.last

    def input(self, index):
        return decode_entry(ledger.entry(self.view, index)).input

    def hang(self, suspect, *names):
        fields = {"trouble": "hung", "suspect": suspect, "skips": ledger.skip(self.view).number}
        self.pulse(*names or ("c1", "c2", "c3"), run=self.head.run.number, **fields)

    def recover(self, seconds=1):
        self.pass_time(seconds, settled=self.head.last)

    def strike(self, origin):
        self.hang(Suspect(self.say(), 0, origin))
        self.recover()

    def barred(self, name="s1"):
        return bars.in_force(self.view, name, self.head.now)


def test_the_message_is_skipped_with_its_hosts_next_ones_and_the_run_goes_on():
    net = Network()
    before, failed, other, after = net.say(), net.say(), net.say("s2"), net.say()
    net.hang(Suspect(failed, 3, HOST))
    assert [net.input(index) for index in (before, failed, other, after, net.say())] == [
        Screened(b"data"),
        Screened(b"data", (HOST,), (3,)),
        Screened(b"data"),
        Screened(b"data", (HOST,)),
        Screened(b"data", (HOST,)),
    ]
    head = net.head
    assert (head.run.number, ledger.skip(net.view).number) == (1, 1)
    assert head.size == sum(len(ledger.entry(net.view, at + 1)) for at in range(head.last))
    assert net.input(after).admits(0, NEIGHBOUR) and not net.input(after).admits(0, HOST)


def test_a_host_that_repeats_it_is_barred_ever_longer_from_when_the_app_is_back():
    net, waits = Network(), []
    for _ in range(3):
        net.hang(Suspect(net.say(), 0, HOST))
        net.pass_time(9)
        assert net.barred() == (HOST,)
        net.recover()
        since = net.seconds
        while net.barred():
            net.pass_time(5)
        waits.append(net.seconds - since)
    assert (waits, net.head.run.number) == ([10, 40, 160], 1)


def test_made_up_addresses_cost_the_port_and_made_up_ports_the_switch():
    net = Network()
    for origin in (HOST, NEIGHBOUR):
        net.strike(origin)
    assert net.barred() == (Origin(1),)
    for port in range(2, bars.PORTS_PER_SWITCH + 2):
        net.strike(Origin(port, b"source"))
    assert WHOLE_SENDER in net.barred() and net.newest.input == Disconnected()
    assert net.head.run.number == 1 and net.say("s2")


def test_one_bad_reply_is_only_skipped_and_the_second_ends_the_session():
    net = Network()
    net.strike(WHOLE_SENDER)
    assert net.newest.input == Screened(b"data", (), (0,))
    net.strike(WHOLE_SENDER)
    assert net.newest.input == Disconnected() and net.head.run.number == 1
    assert "wait" in net.ask("s1", Traffic(8, 0, b""))
    net.replace_key("s1")
    assert net.ask("s1", Traffic(8, 0, b"")) is None


def test_a_call_is_skipped_with_those_behind_it_and_its_sender_waits():
    net = Network()
    for _ in range(2):
        net.ask("admin", CALL)
    last = net.head.last
    net.hang(Suspect(last - 1))
    assert net.input(last - 1) == net.input(last) == SkippedCall()
    assert "wait" in net.ask("admin", CALL) and net.head.run.number == 1
    net.restart_app()
    assert net.ask("admin", CALL) is None


@pytest.mark.parametrize("case", ["alone", "seconded", "settled"])
def test_a_liar_gets_nothing_skipped_and_nobody_barred(case):
    net = Network()
    suspect = Suspect(net.say(), 0, HOST)
    if case == "seconded":
        net.pulse("c1", trouble="forgotten")
    elif case == "settled":
        net.recover()
        net.hang(suspect, "c1")
    for _ in range(5):
        net.hang(suspect, "c4")
        net.seconds += 50
        net.pulse("c2", "c3")
    assert not ledger.skip(net.view).number and not bars.of(net.view, "s1")
    assert net.head.run.number == (1 if case == "alone" else 2)


def test_a_liar_cannot_turn_a_skip_into_a_loss_of_memory():
    """It gives up before the second copy hangs, and again while the first waits for the others."""
    net = Network()
    suspect = Suspect(net.say(), 0, HOST)
    net.pulse("c4", trouble="stalled")
    net.hang(suspect, "c1")
    net.pulse("c2", "c3", seconds=net.seconds + 5)
    net.seconds += 5
    net.hang(suspect, "c2")
    for seconds, run in ((20, 1), (20, 2)):
        net.pulse("c4", trouble="forgotten")
        net.seconds += seconds
        net.pulse("c1", trouble="stalled")
        net.pulse("c2", "c3")
        assert net.head.run.number == run


def test_without_the_whole_journal_it_starts_afresh_and_still_bars_only_the_host():
    net = Network(journal_bytes=limits.KIB)
    while net.head.can_replay:
        net.say()
        net.settle_without_snapshots()
    net.hang(Suspect(net.say(), 0, HOST))
    assert (net.head.run.number, net.head.run.culprit, net.barred()) == (2, "s1", (HOST,))
    assert net.ask("s1", Traffic(8, 0, b"")) is None


@pytest.mark.parametrize("trouble", ["forgotten", "hung"])
def test_the_app_goes_on_untouched_while_a_quorum_of_copies_does(trouble):
    net = Network(n=7)
    index = net.say()
    suspect = Suspect(index, 0, HOST) if trouble == "hung" else None
    for _ in range(5):
        net.pulse("c6", "c7", trouble=trouble, suspect=suspect)
        net.pass_time(100)
    assert (net.head.run.number, net.newest.input) == (1, Screened(b"data"))
    net.pulse("c5", trouble=trouble, suspect=suspect)
    assert ledger.skip(net.view).number if suspect else net.head.run.number == 2


def test_a_failure_that_outlasts_its_skip_starts_the_app_afresh():
    """As when bytes that are no message end the session, and the app fails on that."""
    net = Network()
    suspect = Suspect(net.say())
    for run in (1, 2):
        net.hang(suspect)
        assert net.head.run.number == run
