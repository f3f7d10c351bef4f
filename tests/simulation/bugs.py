"""Mistakes that a maintainer might make. Each takes pytest's `monkeypatch` and plants itself."""

from msgspec.structs import replace

from ryu_bft.consensus import closing, epoch, evidence, reports
from ryu_bft.consensus.catchup import CatchUp
from ryu_bft.consensus.context import Context
from ryu_bft.consensus.obft import Obft
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.voting import Voting
from ryu_bft.guard.counter import UpdateCounter
from ryu_bft.messages.closing import Report, ReportSet
from ryu_bft.messages.records import Voted
from ryu_bft.replica.delivery import Delivery
from ryu_bft.requester import Requester
from ryu_bft.state.receipts import Window


def wrap(patch, owner, name, wrapper):
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments: wrapper(original, *arguments))


def never_store(patch, kind):
    wrap(patch, Outbox, "store", lambda store, box, it: isinstance(it, kind) or store(box, it))


def carry_without(patch, **emptied):
    def carried(value):
        stripped = tuple(replace(report, **emptied) for report in value.reports)
        return reports.carried_runs(ReportSet(stripped))

    patch.setattr(epoch, "carried_runs", carried)


def deciding_on_a_plain_quorum(patch):
    patch.setattr(Quorums, "fast", property(lambda quorums: quorums.quorum))


def no_obft_lock(patch):
    patch.setattr(Voting, "is_locked_against", lambda voting, run: False)


def no_stored_vote(patch):
    never_store(patch, Voted)


def no_stored_report(patch):
    never_store(patch, Report)


def a_guard_that_takes_f_replies(patch):
    def one_short(init, counter, is_witness):
        init(counter, lambda names: is_witness([*names, "nobody"]))

    wrap(patch, UpdateCounter, "__init__", one_short)


def voting_after_reporting(patch):
    def regardless(vote, voting, entry):
        reported, voting.reported = voting.reported, False
        cast = vote(voting, entry)
        voting.reported = reported
        return cast

    wrap(patch, Voting, "vote", regardless)


def not_carrying_certificates(patch):
    carry_without(patch, certificates=())


def not_carrying_majorities(patch):
    carry_without(patch, voted=())


def executing_spent_ids_again(patch):
    def overwrite(add, window, receipt):
        if receipt.counter not in window.receipts:
            add(window, receipt)

    patch.setattr(Window, "is_spent", lambda window, counter: False)
    wrap(patch, Window, "add", overwrite)


def ignoring_view_change_locks(patch):
    patch.setattr(closing, "_highest_lock", lambda changes: None)


def taking_state_on_one_peers_word(patch):
    patch.setattr(CatchUp, "is_vouched_for", lambda catch_up, peers: True)


def a_client_that_believes_one_answer(patch):
    def echoed(on_answer, requester, sender, answer):
        believed = (on_answer(requester, name, answer) for name in requester.replicas)
        return next(filter(None, believed), None)

    wrap(patch, Requester, "_on_answer", echoed)


def voting_at_once_after_a_lost_disk(patch):
    patch.setattr(Context, "may_vote_in", lambda ctx, number: True)


def taking_one_proposer_for_the_group(patch):
    patch.setattr(Obft, "is_proposed_by_group", lambda obft, entry: True)


def counting_one_report_twice(patch):
    patch.setattr(closing, "is_valid_set", lambda value, number, ctx: True)


def convicting_across_different_states(patch):
    def careless(question, statement):
        return getattr(statement, "request", None) or question(statement)

    wrap(patch, evidence, "_question", careless)


def never_resending_updates(patch):
    patch.setattr(Delivery, "_resend", lambda delivery, name: delivery._resend_at.pop(name))
