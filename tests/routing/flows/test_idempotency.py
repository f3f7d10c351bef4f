import pytest

from ryu_bft import RefusedError
from ryu_bft.common import levels
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import UNKNOWN_COMMAND, Reserve, ReserveOnce
from ryu_bft.routing.flows import idempotency
from ryu_bft.routing.flows.registry import decode_flow
from tests.routing.harness import Bed, M, line


def once(bed, key, megabits=1, caller="client1"):
    command = ReserveOnce(key, Reserve("h1", "h2", megabits * M))
    return decode_flow(bed.call(encode(command), caller))


def test_a_refusal_does_not_use_up_a_key():
    bed = Bed(line(2))
    first = bed.reserve("h2", "h1", 1), bed.reserve("h1", "h2", 100)
    with pytest.raises(RefusedError, match="no path"):
        once(bed, "a")
    bed.release(first[1])
    assert once(bed, "a") == once(bed, "a") and len(bed.flows()) == 2


def test_released_keys_are_bounded_for_each_client_and_those_in_use_stay(monkeypatch):
    monkeypatch.setattr(idempotency, "RELEASED_KEYS_PER_CLIENT", 4)
    bed, sizes = Bed(line(2)), []
    kept = once(bed, "kept")
    bed.release(once(bed, "0", caller="client2"))
    for number in range(12):
        bed.release(once(bed, str(number)))
        sizes.append(len(bed.machine.partitions[idempotency._partition("client1")].entries))
    assert set(sizes[3:]) == {sizes[3]}
    assert once(bed, "kept") == kept
    for key, caller in (("8", "client1"), ("0", "client2")):
        with pytest.raises(RefusedError, match="has been released"):
            once(bed, key, caller=caller)
    assert once(bed, "7").id in bed.flows()


def test_an_older_level_refuses_a_key_as_its_release_does():
    with pytest.raises(RefusedError, match=UNKNOWN_COMMAND):
        once(Bed(line(2), level=levels.IDEMPOTENCY_KEYS.since - 1), "a")
