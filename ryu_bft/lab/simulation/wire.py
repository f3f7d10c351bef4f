"""Messages as real bytes, through the decoder and the limits of the link that they would take."""

from collections.abc import Mapping

from ryu_bft.common import limits
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.common.messages.service import Request
from ryu_bft.common.openflow import channel, wire
from ryu_bft.lab.simulation.history import Violation
from ryu_bft.lab.simulation.network import Process
from ryu_bft.replica.node import Node


class Wire:
    def __init__(self, roles: Mapping[str, str], only_for_liars: bool) -> None:
        self._roles = roles
        self._only_for_liars = only_for_liars

    def __call__(
        self, source: Process, target: Process, sent: Message
    ) -> tuple[Message | None, int]:
        """What a liar sends may be refused. What a correct one sends must come through whole."""
        if source.is_correct and self._only_for_liars:
            return sent, 0
        try:
            arrived, size = self._carry(source, target, sent)
        except (MalformedError, OverflowError) as error:
            if source.is_correct:
                detail = (
                    f"{target.name} refuses a {type(sent).__name__} from {source.name}: {error}"
                )
                raise Violation("wire", detail) from None
            return None, 0
        if source.is_correct and arrived not in (sent, None):
            raise Violation("wire", f"a {type(sent).__name__} from {source.name} was altered")
        return arrived, size

    def _carry(self, source: Process, target: Process, sent: Message) -> tuple[Message | None, int]:
        node: Node | None = getattr(target, "node", None)
        if not node and self._roles.get(target.name, "guard") == "guard":
            return _to_guard(source.name, target.name, sent)
        raw = encode(sent)
        role = self._roles.get(source.name, "guard")
        role = "replica" if hasattr(source, "node") else role
        if not node:
            is_gateway = self._roles[target.name] == "gateway"
            return (codec.to_gateway if is_gateway else codec.to_client)(raw), len(raw)
        if role == "guard":
            # Ryu parses a packet-in.
            note = None if isinstance(sent, Request) else channel.to_openflow(sent)
            return channel.note_from_guard(note) if note else codec.from_client(raw), len(raw)
        if role == "replica":
            replicas, level = node.ctx.committee.quorums.n, node.machine.level
            return codec.read_peer(raw, replicas, level, node.own_messages), len(raw)
        decode, limit = codec.from_client, limits.CLIENT_FRAME_BYTES
        if role == "reassigner":
            decode, limit = codec.from_reassigner, limits.REASSIGNER_FRAME_BYTES
        if role == "gateway":
            decode, limit = codec.from_gateway, limits.GATEWAY_FRAME_BYTES
        if len(raw) > limit:
            raise MalformedError(f"{len(raw)} bytes are more than {limit}")
        return decode(raw), len(raw)


def _to_guard(replica: str, switch: str, sent: Message) -> tuple[Message | None, int]:
    stream = bytearray(channel.to_openflow(sent))
    reader, size, arrived = channel.ReplicaReader(replica, switch), len(stream), None
    while raw := wire.take_message(stream):
        arrived = reader.read(raw)
    return arrived, size
