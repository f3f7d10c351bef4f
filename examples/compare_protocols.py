"""Compares the three protocols on Internet2, where one replica falls silent half-way.

    python examples/compare_protocols.py [SECONDS]

It writes compare_protocols.csv and compare_protocols.png into the current directory. With root
and Open vSwitch it also runs on real switches. If it is interrupted, run it again to resume.
"""

import sys

from matplotlib.figure import Figure

from ryu_bft import (
    Experiment,
    FirstPackets,
    Reservations,
    RyuBftError,
    TimedFault,
    run_experiments,
)

SECONDS = float(sys.argv[1]) if sys.argv[1:] else 20.0
COLOURS = {"mpbft": "#D55E00", "sbft": "#0072B2", "obft": "#009E73"}
CSV, PLOT = "compare_protocols.csv", "compare_protocols.png"


def experiments(source):
    return [
        Experiment(
            topology="internet2",
            protocol=protocol,
            workload=[Reservations(per_second=5), FirstPackets(per_second=5)],
            faults=[TimedFault(SECONDS / 2, "c2", "silent")],
            seconds=SECONDS,
            source=source,
        )
        for protocol in COLOURS
    ]


def draw(rows):
    sources = sorted({row.source for row in rows}, reverse=True)
    figure = Figure(figsize=(11, 0.6 + 3.4 * len(sources)), layout="constrained")
    figure.suptitle("Setting up flows on Internet2 with four replicas", fontweight="bold")
    grid = figure.subplots(len(sources), 2, squeeze=False, sharey="col")
    for source, (timeline, spread) in zip(sources, grid, strict=True):
        for protocol, colour in COLOURS.items():
            own = [row for row in rows if (row.source, row.protocol) == (source, protocol)]
            done = [row for row in own if row.fate == "done"]
            times = [row.finished_ms for row in done]
            timeline.plot([row.sent_s for row in done], times, ".", color=colour, alpha=0.6)
            messages = sum(row.replica_messages for row in own) / len(own)
            label = (
                f"{protocol.upper()}: {len(done)} of {len(own)} done, {messages:.0f} messages each"
            )
            shares = [rank / len(own) for rank in range(1, len(done) + 1)]
            spread.step(sorted(times), shares, where="post", color=colour, label=label)
        timeline.axvline(SECONDS / 2, color="0.4", linestyle="--", label="c2 falls silent")
        timeline.set(title=f"{source}: each request", xlabel="sent at, s", ylabel="took, ms")
        spread.set(title=f"{source}: distribution", xlabel="took at most, ms", ylabel="share")
        timeline.legend(loc="upper left")
        spread.legend(loc="lower right")
    figure.savefig(PLOT, dpi=120)


rows = run_experiments(experiments("simulated"), CSV)
try:
    rows = run_experiments(experiments("simulated") + experiments("real"), CSV)
except RyuBftError as error:
    print(f"The plot shows only the simulator: {error}", file=sys.stderr)
draw(rows)
print(f"Wrote {CSV} and {PLOT}")
