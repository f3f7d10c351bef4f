"""Holds emulated links to their capacity."""

from ryu_bft.guard.probe_frames import TO_GUARD, TO_TURN_ROUND

# Faster links are left alone: software switches hardly reach such rates.
UNSHAPED_FROM_BPS = 10**9
# Open vSwitch's userspace datapath sends through one socket, whose buffer holds some 90 frames.
# A longer queue on one port would use that up, and the switch's other ports would lose frames.
QUEUED_FRAMES = 40
# A machine that is busy serves the queue late. This much lost time can be made up for.
BURST_SECONDS = 0.02

_FRAME_BYTES = 1514
_PROBES_BPS = 64_000
# Below this, the times that tc works with overflow.
_SLOWEST_BPS = 1000


def commands(device: str, capacity_bps: int, delay_ms: float) -> list[str]:
    """For `tc -batch`. `delay_ms` is for netem to add, and 0 where there is none.

    Probes have a queue of their own, as a switch's own frames have on hardware.
    """
    commands = [f"qdisc add dev {device} root handle 1: htb default 1"]
    for number, rate in enumerate((max(capacity_bps, _SLOWEST_BPS), _PROBES_BPS), 1):
        burst = max(round(rate / 8 * BURST_SECONDS), 2 * _FRAME_BYTES)
        # netem also holds the frames that are on their way.
        in_flight = round(rate / 8 * delay_ms / 1000 / _FRAME_BYTES)
        queue = f"netem delay {delay_ms:.3f}ms" if delay_ms else "pfifo"
        commands += (
            f"class add dev {device} parent 1: classid 1:{number} htb rate {rate}bit "
            f"burst {burst} cburst {burst} quantum {_FRAME_BYTES}",
            f"qdisc add dev {device} parent 1:{number} {queue} limit {QUEUED_FRAMES + in_flight}",
        )
    for address in TO_TURN_ROUND, TO_GUARD:
        match = f"u32 match ether dst {address.hex(':')}"
        commands.append(f"filter add dev {device} parent 1: protocol all prio 1 {match} flowid 1:2")
    return commands
