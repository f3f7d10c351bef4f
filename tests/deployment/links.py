"""Talking to a real replica by hand, over its own TLS port."""

import socket
from contextlib import contextmanager

from ryu_bft.common.messages import codec
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.link import length_prefixed
from ryu_bft.deployment.net.tls import Tls


def context_of(directory):
    return Tls(Bundle(directory)).context(is_server=False)


@contextmanager
def connection(cluster, context, replica="c1"):
    with socket.create_connection(("127.0.0.1", cluster.ports[replica]), timeout=30) as plain:
        yield context.wrap_socket(plain) if context else plain


def messages_on(sock, decode=codec.to_client):
    buffer, take = bytearray(), length_prefixed(1 << 24)
    while True:
        while (raw := take(buffer)) is None:
            data = sock.recv(65536)
            assert data, "the replica hung up"
            buffer += data
        yield decode(raw)
