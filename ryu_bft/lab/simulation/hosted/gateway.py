"""A gateway that crashes and lies, among a hosted world's other faults.

The simulated app takes its reports for packets, so the checks on a guard hold for it too: each
order arrives once, in its place, and only if a quorum of copies wrote it.
"""

from collections.abc import Callable
from random import Random

from ryu_bft.common.messages.base import Message, encode
from ryu_bft.common.messages.hosting import DetailedPulse, Following, HttpCall, Restart, Traffic
from ryu_bft.common.messages.service import Enrol, Feed, Member, Request
from ryu_bft.lab.simulation.hosted.app import Packet
from ryu_bft.lab.simulation.hosted.processes import RelayProcess
from ryu_bft.lab.simulation.hosted.world import HostedWorld

NAME = "gateway"
_HIGHEST = 2**63 - 1


def add_gateway(world: HostedWorld) -> RelayProcess:
    """It is among `world.relays` from now on. Its links open once it is enrolled."""
    gateway = world.relays[NAME] = RelayProcess(world, NAME)
    admin, key = world.clients["admin"], world.cluster.scheme.keypair(world.seed_of(NAME))[0]
    gateway.requester.charter_history = admin.requester.charter_history
    admin.submit(Enrol(Member(NAME, "gateway", key)), lambda _: gateway.restart())
    return gateway


def schedule_gateway(world: HostedWorld, random: Random, soon: Callable[..., object]) -> None:
    gateway = world.relays[NAME]
    deeds = [gateway.packet] * 8 + [gateway.restart] * random.randrange(3)
    deeds += [lambda: lie(world, gateway, random)] * random.choice((0, 4))
    for deed in deeds:
        soon(deed)


def lie(world: HostedWorld, gateway: RelayProcess, random: Random) -> None:
    """It tells two halves of the replicas different things, none of which is its to say."""
    session, stale = gateway.relay.following.session, Packet(1, "crash", 0).to_openflow()
    lies: list[Message] = [
        Restart(),
        HttpCall("GET", "/crash", (), b""),
        DetailedPulse(_HIGHEST, wall=_HIGHEST, trouble="crashed"),
        Traffic(session, _HIGHEST, stale),
        Traffic(session + 10**6, 1, stale),
    ]
    keys = world.cluster.keyring(NAME, world.seed_of(NAME), world.cluster.roster())
    replicas, counter = gateway.requester.replicas, gateway.serial()
    for half, told in zip((replicas[::2], replicas[1::2]), random.sample(lies, 2), strict=True):
        world.network.log(gateway.label, f"LIES with a {type(told).__name__}")
        request = keys.sign(Request(counter, Feed(encode(told))))
        gateway.send([(half, request), (half, Following(session, random.choice((0, _HIGHEST))))])
    # What it has claimed to have may be gone, so it starts over.
    world.network.at(world.network.now + 0.2, gateway.restart)
