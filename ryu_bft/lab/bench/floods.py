"""An honest client beside one member that floods."""

import sys
from collections.abc import Iterator
from contextlib import closing
from statistics import median

from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import Reserve
from ryu_bft.common.topology.load import load_topology
from ryu_bft.lab.bench.tools import flooder
from ryu_bft.lab.bench.tools.clients import Clients
from ryu_bft.lab.bench.tools.figures import Timings, resident_mb
from ryu_bft.lab.emulation.cluster import Emulation
from ryu_bft.lab.emulation.control_plane import ControlPlane
from ryu_bft.lab.emulation.plan import GUARDS, Plan

OFFERED_PER_SECOND = 40
_STEP_SECONDS = 3.0
_RESERVATION = encode(Reserve("h1", "h2", 1000))


def run(seconds: float) -> Iterator[dict[str, object]]:
    for kind in flooder.KINDS:
        plan = Plan(load_topology("linear:3"), clients=dict.fromkeys(("honest", "flooder")))
        with (
            Emulation(plan) as emulation,
            closing(Clients([emulation.bundles / "honest"])) as honest,
        ):
            processes, bundles = emulation.processes, emulation.bundles
            if kind == "guard":
                processes.stop(GUARDS)
                others = [str(bundles / switch) for switch in ("s1", "s2")]
                processes.start(GUARDS, [*ControlPlane.guard_command, *others])
            _ask(honest)
            alone, usual_mb = [_ask(honest)], _largest_mb(emulation)
            bundle = bundles / ("s3" if kind == "guard" else "flooder")
            command = [sys.executable, "-m", flooder.__name__, kind, str(bundle), str(2 * seconds)]
            processes.start("flooder", command)
            beside, most_mb = [], usual_mb
            for _ in range(max(1, round(seconds / _STEP_SECONDS))):
                beside.append(_ask(honest))
                most_mb = max(most_mb, _largest_mb(emulation))
                processes.check("flooder")
            processes.kill("flooder")
            _ask(honest)
            alone.append(_ask(honest))
        yield {
            "flood": kind,
            "alone_median_ms": round(1000 * _latency(alone), 1),
            "latency_ratio": round(_latency(beside) / _latency(alone), 2),
            "throughput_ratio": round(_rate(beside) / _rate(alone), 2),
            "usual_mb": usual_mb,
            "memory_ratio": round(most_mb / usual_mb, 2),
        }


def _ask(honest: Clients) -> Timings:
    return honest.open_loop(lambda _: _RESERVATION, OFFERED_PER_SECOND, _STEP_SECONDS)


def _latency(runs: list[Timings]) -> float:
    return median(took for each in runs for took in each.latencies())


def _rate(runs: list[Timings]) -> float:
    return sum(each.rate(0, _STEP_SECONDS) for each in runs) / len(runs)


def _largest_mb(emulation: Emulation) -> float:
    return max(resident_mb(emulation.processes.pid(name)) for name in emulation.plan.replicas)
