"""Running many experiments: checking all first, keeping each as it ends, and the CSV file."""

import dataclasses
import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import closing, suppress
from datetime import datetime, timedelta, timezone
from functools import cache
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import msgspec

from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.text import printable
from ryu_bft.common.topology.reporting import located
from ryu_bft.consensus.settings import title_of
from ryu_bft.hosting.starting.choose import source_of
from ryu_bft.lab.emulation.sandbox import missing_parts
from ryu_bft.lab.experiments import environment
from ryu_bft.lab.experiments.description import Experiment
from ryu_bft.lab.experiments.files import write_csv, write_whole
from ryu_bft.lab.experiments.processors import Charges
from ryu_bft.lab.experiments.real import plan_of
from ryu_bft.lab.experiments.rows import SATURATED, RequestRow
from ryu_bft.lab.experiments.sandboxed import SandboxedEmulator
from ryu_bft.lab.experiments.simulated import Simulation
from ryu_bft.lab.experiments.trial import Trial, prepare, read_topology

log = logging.getLogger(__name__)

_COLUMNS = [field.name for field in dataclasses.fields(RequestRow)]


class _Finished(msgspec.Struct):
    about: dict[str, Any]
    rows: list[RequestRow]


def run_experiments(
    experiments: Experiment | Iterable[Experiment],
    out: str | os.PathLike[str] = "results.csv",
    *,
    quiet: bool = False,
) -> list[RequestRow]:
    """Writes a row for each request to `out`, and all else to NAME.meta.json beside it.

    Each experiment is kept in NAME.runs/ as it ends, and is not run again while it is there.
    """

    def progress(line: str) -> None:
        if not quiet:
            print(printable(line), file=sys.stderr, flush=True)

    path = Path(out if isinstance(out, os.PathLike) else os.path.expanduser(str(out)))
    if path.suffix.lower() != ".csv" or os.path.isdir(path):
        raise InputError(f"`out` is {str(out)!r:.200}; name a file that ends in .csv")
    trials = _prepare_all(experiments)
    files = [path.with_suffix(".runs") / f"{_identity(trial)}.json" for trial in trials]
    for file, count in Counter(files).items():
        if count > 1:
            number = files.index(file) + 1
            raise InputError(f"experiment {number} is there {count} times; give each its own seed")
    finished = {number: _read(file) for number, file in enumerate(files, 1) if os.path.exists(file)}
    due = {number: trial for number, trial in enumerate(trials, 1) if number not in finished}
    if any(each.experiment.source == "real" for each in due.values()) and (lack := missing_parts()):
        raise RyuBftError(f'real switches need {", ".join(lack)}; or use source="simulated"')
    # Now, so that a place that cannot be written costs no experiment.
    write_whole(files[0].with_name(".gitignore"), "*\n")
    progress(f"{len(due)} to run, and {len(finished)} kept in {files[0].parent}")
    failures, started = [], time.monotonic()
    try:
        with closing(SandboxedEmulator()) as emulator:
            for turn, (number, trial) in enumerate(due.items(), 1):
                try:
                    finished[number] = _run(trial, emulator)
                except RyuBftError as error:
                    failures.append(f"experiment {number} failed: {error}")
                    outcome = f"failed: {str(error).splitlines()[0]}"
                else:
                    write_whole(files[number - 1], msgspec.json.encode(finished[number]).decode())
                    outcome = _summary(finished[number].rows)
                    busy = finished[number].about["cpu_busy"]
                    if busy > SATURATED[trial.experiment.source]:
                        outcome += f"; saturated, at {busy:.0%} CPU"
                left = timedelta(
                    seconds=round((time.monotonic() - started) * (len(due) / turn - 1))
                )
                progress(f"[{turn}/{len(due)}, {left} left] {_title(trial)}: {outcome}")
    finally:
        rows = _write(path, dict(sorted(finished.items()))) if finished else []
    if failures:
        raise RyuBftError("\n".join(failures))
    return rows


def _prepare_all(experiments: Experiment | Iterable[Experiment]) -> list[Trial]:
    load, trials = cache(read_topology), []
    listed = list(experiments) if isinstance(experiments, Iterable) else [experiments]
    if not listed:
        raise InputError("there is no experiment to run")
    for number, experiment in enumerate(listed, 1):
        with located(f"experiment {number}"):
            trials.append(trial := prepare(experiment, load))
            if trial.experiment.source == "real":
                plan_of(trial)
    if any(each.conditions.links and each.experiment.source != "real" for each in trials):
        log.warning("the simulator ignores loss, jitter, queue sizes and hosts' links")
    return trials


def _identity(trial: Trial) -> str:
    """It changes with the description, and with any file that the description names."""
    given = trial.experiment
    described = given, trial.topology, repr(trial.conditions)
    digest = sha256(msgspec.json.encode(described, order="sorted"))
    names = given.application, given.protocol, given.groups, *(f.kind for f in given.faults)
    sources = [name.rpartition(":")[0] for name in names if isinstance(name, str)]
    if trial.is_hosting:
        sources += (str(source_of(name) or "") for name in given.application.split(","))
    for source in filter(None, sources):
        with suppress(OSError):
            spec = None if source.endswith(".py") else find_spec(source)
            digest.update(Path(str(spec.origin) if spec else source).read_bytes())
    return digest.hexdigest()[:16]


def _run(trial: Trial, emulator: SandboxedEmulator) -> _Finished:
    given = trial.experiment
    about: dict[str, Any] = {
        "description": given,
        "seed": given.seed,
        "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "versions": environment.versions(),
        "machine": environment.hardware(),
        "placement": trial.placement,
    }
    if given.source == "real":
        observed = emulator.observe(trial)
    else:
        observed = Simulation(trial, Charges()).observe()
        about["charges"] = Charges()._asdict()
    totals: Counter[str] = Counter()
    for at, kind, count in observed.counts:
        totals[kind] += count * (at >= 0)
    about["faults"] = [
        msgspec.structs.asdict(fault) | {"landed": at}
        for fault, at in zip(given.faults, observed.landed, strict=True)
    ]
    about["convicted"] = observed.convicted
    about["groups"] = observed.groups
    about["cpu_busy"] = round(observed.cpu[0], 3)
    about["messages"] = {
        "rounds": totals["round"],
        "recovery": totals["recovery"],
        "heartbeats": totals["heartbeat"],
        "to_switches": totals["guard"],
        "to_clients": totals["client"],
    }
    return _Finished(about, observed.rows)


def _read(file: Path) -> _Finished:
    try:
        return msgspec.json.decode(file.read_bytes(), type=_Finished)
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(f"cannot use {file} ({error}); delete it to run that one again") from None


def _write(path: Path, finished: dict[int, _Finished]) -> list[RequestRow]:
    rows = [
        dataclasses.replace(row, experiment=number)
        for number, each in finished.items()
        for row in each.rows
    ]
    write_csv(path, _COLUMNS, ([getattr(row, name) for name in _COLUMNS] for row in rows))
    about = [{"experiment": number} | each.about for number, each in finished.items()]
    text = msgspec.json.format(msgspec.json.encode(about)).decode()
    write_whole(path.with_suffix(".meta.json"), f"{text}\n")
    return rows


def _title(trial: Trial) -> str:
    given = trial.experiment
    title = f"{given.source} {title_of(given.protocol)}, n = {given.replicas}, seed {given.seed}"
    return f"{given.name}, {title}" if given.name else title


def _summary(rows: list[RequestRow]) -> str:
    fates = Counter(row.fate for row in rows)
    times = [row.finished_ms or 0 for row in rows if row.fate == "done"]
    counts = ", ".join(f"{count} {fate}" for fate, count in fates.most_common()) or "no requests"
    return f"{counts}; median {median(times):.1f} ms" if times else counts
