"""Holds emulated links to their capacity, and has netem delay and impair them."""

from ryu_bft.common.topology.conditions import LinkTraits
from ryu_bft.guard.cables.probe_frames import TO_GUARD, TO_TURN_ROUND
from ryu_bft.lab.emulation.devices.delay_line import MAX_QUEUED_FRAMES

# Faster links are left alone: software switches hardly reach such rates.
UNSHAPED_FROM_BPS = 10**9
# Open vSwitch's userspace datapath sends through one socket, whose buffer holds some 90 frames.
# A longer queue on one port would use that up, and the switch's other ports would lose frames.
QUEUED_FRAMES = 40
# A machine that is busy serves the queue late. This much lost time can be made up for.
BURST_SECONDS = 0.02

PROBE_ADDRESSES = TO_TURN_ROUND, TO_GUARD

_FRAME_BYTES = 1514
_PROBES_BPS = 64_000
# Below this, the times that tc works with overflow.
_SLOWEST_BPS = 1000


def is_shaped(traits: LinkTraits) -> bool:
    return traits.capacity_bps is not None and traits.capacity_bps < UNSHAPED_FROM_BPS


def commands(device: str, traits: LinkTraits) -> list[str]:
    """For `tc -batch`. Probes have a queue of their own, as on a hardware switch."""
    netem = f"netem delay {traits.delay_ms:.3f}ms {traits.jitter_ms:.3f}ms"
    netem += f" loss {traits.loss_percent:.5f}%"
    queue = netem if traits.delay_ms or traits.is_impaired else "pfifo"
    if not is_shaped(traits):
        limit = traits.queue_frames or MAX_QUEUED_FRAMES
        return [f"qdisc add dev {device} root {queue} limit {limit}"] if queue == netem else []
    commands = [f"qdisc add dev {device} root handle 1: htb default 1"]
    for number, rate in enumerate((max(traits.capacity_bps or 0, _SLOWEST_BPS), _PROBES_BPS), 1):
        burst = max(round(rate / 8 * BURST_SECONDS), 2 * _FRAME_BYTES)
        # netem also holds the frames that are on their way.
        in_flight = round(rate / 8 * traits.delay_ms / 1000 / _FRAME_BYTES)
        limit = (number == 1 and traits.queue_frames) or QUEUED_FRAMES + in_flight
        commands += (
            f"class add dev {device} parent 1: classid 1:{number} htb rate {rate}bit "
            f"burst {burst} cburst {burst} quantum {_FRAME_BYTES}",
            f"qdisc add dev {device} parent 1:{number} {queue} limit {limit}",
        )
    for address in PROBE_ADDRESSES:
        match = f"u32 match ether dst {address.hex(':')}"
        commands.append(f"filter add dev {device} parent 1: protocol all prio 1 {match} flowid 1:2")
    return commands
