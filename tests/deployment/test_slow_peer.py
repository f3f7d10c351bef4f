"""A real replica, and a peer that asks faster than its link carries the answers."""

import socket
import time

import pytest

from ryu_bft import RefusedError
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.messages import codec
from ryu_bft.messages.base import encode
from ryu_bft.messages.catchup import AskEpoch, Fetch, TellEpoch
from ryu_bft.messages.closing import Closed
from ryu_bft.net.link import frame
from ryu_bft.net.tls import Tls
from tests.rig import Loopback

QUESTIONS = 20


def messages_until(kind, stream):
    while True:
        message = codec.from_peer(stream.read(int.from_bytes(stream.read(4), "big")))
        if isinstance(message, kind):
            return
        yield message


def test_history_is_not_queued_again_behind_itself(tmp_path):
    with Loopback(tmp_path) as cluster, cluster.client() as client:
        for _ in range(200):
            with pytest.raises(RefusedError):
                client.call(bytes(4000))
        cluster.processes.stop("c4")
        context = Tls(Bundle(cluster.directory / "c4")).context(is_server=False)
        plain = socket.create_connection(("127.0.0.1", cluster.ports["c1"]), timeout=30)
        with context.wrap_socket(plain) as sock, sock.makefile("rb") as stream:
            for _ in range(QUESTIONS):
                sock.sendall(frame(encode(Fetch(0, ()))))
                time.sleep(0.12)
            sock.sendall(frame(encode(AskEpoch(1))))
            epochs = [m.epoch for m in messages_until(TellEpoch, stream) if isinstance(m, Closed)]
    assert 1 <= epochs.count(min(epochs)) <= QUESTIONS // 2
