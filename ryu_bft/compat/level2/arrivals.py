"""Where the router of level 2 treats a packet otherwise than today's."""

from ryu_bft.common import packets
from ryu_bft.common.messages.service import Verdict
from ryu_bft.common.packets import Packet
from ryu_bft.routing import frames
from ryu_bft.routing.arrivals import Arrival
from ryu_bft.routing.frames import PROBER, Frame


class Level2Arrival(Arrival):
    @staticmethod
    def parse(headers: bytes) -> Frame | None:
        if not (parts := frames.untag(headers)):
            return None
        tag, untagged = parts
        claim, packet = frames.claim_in(untagged, frames.HOST_CLAIMS), packets.parse(untagged)
        dst, src = untagged[:6], untagged[6:12]
        return None if claim and packet is None else Frame(dst, src, tag, packet, claim, src)

    def _pass_on(self, packet: Packet, headers: bytes) -> Verdict:
        if reply := self._answer_for_owner(packet):
            return reply
        if packet.is_question and self._is_stray:
            return Verdict()
        return super()._pass_on(packet, headers)

    def _arp_sender(self, address: bytes) -> tuple[bytes, bytes]:
        return PROBER, bytes(4)
