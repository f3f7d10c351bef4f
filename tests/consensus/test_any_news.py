"""Properties that the simulator's short runs cannot reach."""

from contextlib import suppress
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_bft.common import limits
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import CheckpointId, FetchChunk, Progress
from ryu_bft.consensus.recovery.catchup import CatchUp
from tests.consensus.harness import Stage

PEERS = ("c2", "c3", "c4", "c5", "c6")


def offering(epoch):
    return Progress(epoch + 1, 0, 0, CheckpointId(epoch, bytes(32), 1), epoch, (), False)


@settings(max_examples=25)
@given(st.permutations(PEERS), st.integers(1, 20), st.integers(1, 20))
def test_whatever_a_crashed_peer_and_a_liar_offer_a_laggard_asks_a_live_one(peers, old, new):
    stage = Stage("obft", n=6, a=1)
    ctx, (crashed, liar, *live) = stage.node("c1").ctx, peers
    catch_up, asked = (
        CatchUp(ctx.membership, ctx.evidence_pool, ctx.clock, ctx.timers, ctx.outbox),
        set(),
    )
    catch_up.hear(crashed, offering(old))
    for _ in range(30):
        ctx.clock.now += ctx.committee.settings.heartbeat
        for peer in peers[1:]:
            catch_up.hear(peer, offering(old if peer == liar else new))
        catch_up.beat(stage.epoch("c1"), Progress(0, 0, 0, None, 0, (), False), 0.0)
    for recipients, message in ctx.outbox.messages:
        asked.update(recipients if isinstance(message, FetchChunk) else ())
    assert asked.intersection(live)


@given(
    st.sampled_from(
        ["Handover", "Proposal", "Closed", "PrePrepare", "Commit", "Proof", "Assignment"]
    )
    | st.text(),
    st.integers(400 * limits.KIB, limits.PEER_FRAME_BYTES),
    st.sampled_from([b"", b"\xdc\x00\x02", b"\xdd\x00\x00\x00\x02"]),
)
def test_no_large_message_with_structure_is_decoded_however_it_is_spelt(kind, size, header):
    raw = encode((kind, bytes(size)))
    with patch.object(codec, "from_peer") as decode, suppress(codec.MalformedError):
        codec.read_peer(header + raw[1:] if header else raw, replicas=4, level=2)
    assert not decode.called
