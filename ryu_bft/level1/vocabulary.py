"""What release 1 can decode. It closes a link that brings it anything else."""

from ryu_bft.common.messages.service import Command, Enrol, PacketIn, PortsUp, Request, RulesIdle


def is_readable(request: Request) -> bool:
    return isinstance(request.body, PacketIn | PortsUp | RulesIdle | Command | Enrol)
