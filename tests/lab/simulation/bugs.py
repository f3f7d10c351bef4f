"""Mistakes that a maintainer might make. Each takes pytest's `monkeypatch` and plants itself."""

from msgspec.structs import replace

from ryu_bft.common import levels, limits
from ryu_bft.common.messages.catchup import Parts
from ryu_bft.common.messages.closing import Outline, Report
from ryu_bft.common.messages.records import Applied, Voted
from ryu_bft.consensus import epoch
from ryu_bft.consensus.closing import agreement, reports
from ryu_bft.consensus.closing.payload_store import PayloadStore
from ryu_bft.consensus.execution.outcomes import Outcomes
from ryu_bft.consensus.membership.charter_history import CharterHistory
from ryu_bft.consensus.membership.committee import Committee
from ryu_bft.consensus.membership.local import LocalMembership
from ryu_bft.consensus.outbox import Outbox
from ryu_bft.consensus.peers import evidence
from ryu_bft.consensus.peers.suspicion import Lateness
from ryu_bft.consensus.peers.trust import Trust
from ryu_bft.consensus.pool import Pool
from ryu_bft.consensus.protocols.obft import Obft
from ryu_bft.consensus.protocols.voting import Voting
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.recovery.catchup import CatchUp
from ryu_bft.consensus.recovery.repairs import Repairs
from ryu_bft.consensus.recovery.state_hashes import StateHashes
from ryu_bft.consensus.requester import Requester
from ryu_bft.guard.core import Guard
from ryu_bft.guard.counter import UpdateCounter
from ryu_bft.replica.announcer import CharterAnnouncer
from ryu_bft.replica.delivery import Delivery
from ryu_bft.replica.repeater import Repeater
from ryu_bft.state import charters
from ryu_bft.state.machine import Machine
from ryu_bft.state.reads import Reads
from ryu_bft.state.receipts import Window


def wrap(patch, owner, name, wrapper):
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *arguments, **named: wrapper(original, *arguments, **named))


def never_store(patch, kind):
    wrap(patch, Outbox, "store", lambda store, box, it: isinstance(it, kind) or store(box, it))


def carry_without(patch, kind):
    def carried(carried_runs, certified, popular):
        return carried_runs(
            [] if kind == "certified" else certified, [] if kind == "popular" else popular
        )

    wrap(patch, reports, "carried_runs", carried)


def deciding_on_a_plain_quorum(patch):
    patch.setattr(Quorums, "fast", property(lambda quorums: quorums.quorum))


def no_obft_lock(patch):
    patch.setattr(Voting, "is_locked_against", lambda voting, run: False)


def no_stored_vote(patch):
    never_store(patch, Voted)


def no_stored_report(patch):
    never_store(patch, Report | Outline)


def a_guard_that_takes_f_replies(patch):
    def one_short(init, counter, is_witness):
        init(counter, lambda names: bool(names))

    wrap(patch, UpdateCounter, "__init__", one_short)


def voting_after_reporting(patch):
    def regardless(vote, voting, entry):
        reported, voting.reported = voting.reported, False
        cast = vote(voting, entry)
        voting.reported = reported
        return cast

    wrap(patch, Voting, "vote", regardless)


def not_carrying_certificates(patch):
    carry_without(patch, "certified")


def not_carrying_majorities(patch):
    carry_without(patch, "popular")


def executing_spent_ids_again(patch):
    def overwrite(add, window, receipt):
        if receipt.counter not in window.receipts:
            add(window, receipt)

    patch.setattr(Window, "is_spent", lambda window, counter: False)
    wrap(patch, Window, "add", overwrite)


def ignoring_view_change_locks(patch):
    patch.setattr(agreement, "_highest_lock", lambda changes: None)


def taking_state_on_one_peers_word(patch):
    patch.setattr(CatchUp, "is_vouched_for", lambda catch_up, peers: True)


def a_client_that_believes_one_answer(patch):
    def echoed(on_answer, requester, sender, answer):
        believed = (on_answer(requester, name, answer) for name in requester.replicas)
        return next(filter(None, believed), None)

    wrap(patch, Requester, "_on_answer", echoed)


def voting_at_once_after_a_lost_disk(patch):
    patch.setattr(LocalMembership, "may_vote_in", lambda membership, number: True)


def taking_one_proposer_for_the_group(patch):
    patch.setattr(Obft, "is_proposed_by_group", lambda obft, entry: True)


def counting_a_proposers_vote_as_another_proposal(patch):
    def is_proposed(obft, entry):
        said = len(entry.tally.proposers) + len(entry.tally.votes)
        return said >= obft._membership.committee.quorums.witness

    patch.setattr(Obft, "is_proposed_by_group", is_proposed)


def counting_one_report_twice(patch):
    patch.setattr(PayloadStore, "is_valid_set", lambda payload_store, value, sender: True)


def convicting_across_different_states(patch):
    def careless(question, statement):
        return getattr(statement, "request", None) or question(statement)

    wrap(patch, evidence, "_question", careless)


def never_resending_updates(patch):
    patch.setattr(Delivery, "_resend", lambda delivery, name: delivery._resend_at.pop(name))


def confirming_before_the_sync(patch):
    patch.setattr(Guard, "confirm", Guard._tell)


def sending_packets_before_the_sync(patch):
    def hastily(apply_agreed, guard):
        apply_agreed(guard)
        orders = guard._orders
        orders.syncs_first = any(update.full for update, _ in orders.updates)

    wrap(patch, Guard, "_apply_agreed", hastily)


def forgetting_the_synced_version(patch):
    def afresh(init, guard, cluster, switch, seed, floor=0, **others):
        init(guard, cluster, switch, seed, **others)

    wrap(patch, Guard, "__init__", afresh)


def applying_an_outcome_on_one_replicas_word(patch):
    def anyones(outcomes, work):
        return next(iter(outcomes._words.get(work, {}).values()), None)

    patch.setattr(Outcomes, "_witnessed", anyones)


def keeping_a_spoilt_early_execution(patch):
    patch.setattr(Reads, "notice", lambda reads, applied: None)


def executing_again_on_restart(patch):
    def generously(finish, epoch):
        executor = epoch.outcomes._executor
        executor.budget = max(executor.budget, 1)
        return finish(epoch)

    never_store(patch, Applied)
    wrap(patch, epoch.Epoch, "finish", generously)


def not_storing_what_reports_name(patch):
    never_store(patch, Parts)


def endorsing_without_the_parts(patch):
    patch.setattr(PayloadStore, "is_complete", lambda payload_store, *arguments, **options: True)


def believing_a_claim_to_a_certificate(patch):
    patch.setattr(PayloadStore, "_votes_for", lambda payload_store, run: ("any",))
    patch.setattr(PayloadStore, "certificates", lambda payload_store, runs: ())


def waiting_for_the_group_for_ever(patch):
    patch.setattr(Outcomes, "_is_my_turn", Outcomes.is_mine)


def never_comparing_states(patch):
    patch.setattr(StateHashes, "are_contradicted", lambda state_hashes: False)


def forgetting_the_level_in_a_snapshot(patch):
    def keep_the_level(restore, machine, snapshot):
        level = machine.level
        restore(machine, snapshot)
        machine.level = level

    wrap(patch, Machine, "restore", keep_the_level)


def waiting_for_whoever_is_heard(patch):
    patch.setattr(Lateness, "waited_for", lambda lateness, peer, seconds: None)


def trusting_unchecked_votes(patch):
    patch.setattr(Trust, "charge", lambda trust, member, waste: None)
    wrap(patch, Voting, "_tell", lambda tell, *arguments: tell(*arguments) or True)


def keeping_every_unconfirmed_update(patch):
    patch.setattr(limits, "UNCONFIRMED_BYTES_PER_SWITCH", 2**60)


def heeding_removed_replicas(patch):
    def loyally(follow, requester):
        former = requester.replicas
        follow(requester)
        requester.replicas = tuple(dict.fromkeys((*former, *requester.replicas)))
        requester.evidence_pool._jurors = frozenset(requester.replicas)

    wrap(patch, Requester, "_follow_charter", loyally)


def taking_a_charter_from_any_former_replicas(patch):
    def of_all_time(verifier, charter_history, charter):
        everyone = {
            name: each for c in charter_history.charters for name, each in c.everyone.items()
        }
        return verifier(
            charter_history, replace(charter, replicas=tuple(everyone.values()), learners=())
        )

    wrap(patch, CharterHistory, "verifier", of_all_time)


def taking_state_from_ones_own_old_committee(patch):
    def as_before(follow, membership, committee, latest):
        follow(membership, committee, latest)
        membership.contacts = tuple(dict.fromkeys((*membership.peers, *membership.contacts)))
        replicas = {each.name: each for each in (*committee.charter.replicas, *latest.replicas)}
        membership.latest = replace(latest, replicas=tuple(replicas.values()))

    wrap(patch, LocalMembership, "follow", as_before)


def keeping_the_founders_quorums(patch):
    def keeping(under, committee, charter):
        successor = under(committee, charter)
        successor.__dict__["quorums"] = committee.quorums
        return successor

    wrap(patch, Committee, "under", keeping)


def passing_on_only_the_latest_charter(patch):
    patch.setattr(CharterAnnouncer, "on_knows", lambda announcer, name, knows: 0)


def letting_two_changes_overlap(patch):
    propose = charters._propose

    def regardless(tx, present, **changes):
        tx.delete(levels.PARTITION, "proposed-charter")
        propose(tx, present, **changes)

    patch.setattr(charters, "_propose", regardless)


def checking_a_requests_size_late(patch):
    most = limits.REQUEST_BYTES

    def add(original, *arguments):
        with patch.context() as meanwhile:
            meanwhile.setattr(limits, "REQUEST_BYTES", 2**60)
            return original(*arguments)

    def admits(original, payload_store, digest, size):
        return size <= most and original(payload_store, digest, size)

    wrap(patch, Pool, "add", add)
    wrap(patch, PayloadStore, "_admits", admits)


def charging_only_those_who_still_ask(patch):
    def leniently(closed, repairs, is_granted):
        repairs._askers.intersection_update(repairs._wanting_state(2**62))
        closed(repairs, is_granted)

    wrap(patch, Repairs, "closed", leniently)


def judging_links_only_between_turns(patch):
    """A requester's shell goes by the keys that it knew at its last step."""

    def noting(advance, requester):
        requester.at_last_step = requester.committee.charter
        advance(requester)

    def key_of(requester, name):
        return (
            getattr(requester, "at_last_step", requester.charter_history.first).everyone[name].key
        )

    wrap(patch, Requester, "advance", noting)
    patch.setattr(Requester, "key_of", key_of)


def keeping_a_replaced_keys_offers(patch):
    patch.setattr(UpdateCounter, "forget", lambda counter, replica: None)


def keeping_a_replaced_keys_answers(patch):
    patch.setattr(Requester, "_forget", lambda requester, replica: None)


def keeping_a_replaced_keys_heartbeat(patch):
    patch.setattr(CatchUp, "forget", lambda catch_up, peer: None)


def announcing_a_level_once(patch):
    patch.setattr(Repeater, "advance", lambda repeater: None)
