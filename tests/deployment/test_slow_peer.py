"""A real replica, and a peer that asks faster than its link carries the answers."""

import time
from itertools import takewhile

import pytest

from ryu_bft import RefusedError
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.catchup import AskEpoch, Fetch, TellEpoch
from ryu_bft.common.messages.closing import Closed
from ryu_bft.deployment.net.link import frame
from tests.deployment.links import connection, context_of, messages_on
from tests.rig import Loopback

pytestmark = pytest.mark.slow

QUESTIONS = 20


def test_history_is_not_queued_again_behind_itself(tmp_path):
    with Loopback(tmp_path) as cluster, cluster.client() as client:
        for _ in range(200):
            with pytest.raises(RefusedError):
                client.call(bytes(4000))
        cluster.processes.stop("c4")
        with connection(cluster, context_of(cluster.directory / "c4")) as sock:
            for _ in range(QUESTIONS):
                sock.sendall(frame(encode(Fetch(0, ()))))
                time.sleep(0.12)
            sock.sendall(frame(encode(AskEpoch(1))))
            stream = messages_on(sock, codec.from_peer)
            answers = takewhile(lambda m: not isinstance(m, TellEpoch), stream)
            epochs = [m.epoch for m in answers if isinstance(m, Closed)]
    assert 1 <= epochs.count(min(epochs)) <= QUESTIONS // 2
