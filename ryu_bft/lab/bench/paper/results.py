"""The windows measured so far. Their CSV file is all that is needed to resume."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec.structs import astuple

from ryu_bft.common.errors import InputError
from ryu_bft.common.textfile import read_text
from ryu_bft.lab.bench.paper.design import Point, Source
from ryu_bft.lab.bench.paper.estimates import Estimate
from ryu_bft.lab.bench.paper.windows import Window
from ryu_bft.lab.experiments.files import as_text, write_csv
from ryu_bft.lab.experiments.rows import SATURATED

T = TypeVar("T")
WINDOWS_FILE, SUMMARY_FILE = "windows.csv", "summary.csv"
_COLUMNS = (*Window.__struct_fields__, "settings")
_FIGURES = _COLUMNS[_COLUMNS.index("acceptance") : -1]
_REMEDY = "delete it to start again, or use another --out"

# One figure, by the number of its window.
Series = dict[int, float]


class Results:
    def __init__(self, windows: Iterable[Window] = ()) -> None:
        self._windows: dict[tuple[Source, Point], list[Window]] = defaultdict(list)
        self.add(windows)

    def add(self, windows: Iterable[Window]) -> None:
        for window in windows:
            others = self._windows[window.source, window.point]
            kept = [other for other in others if other.window != window.window]
            others[:] = sorted([*kept, window], key=lambda each: each.window)

    def has(self, source: Source, point: Point, run: range) -> bool:
        return {each.window for each in self.windows(source, point)}.issuperset(run)

    def points(self) -> list[tuple[Source, Point]]:
        return sorted(self._windows)

    def windows(self, source: Source, point: Point) -> list[Window]:
        return self._windows.get((source, point), [])

    def series(self, source: Source, point: Point, figure: str) -> Series:
        values = {each.window: getattr(each, figure) for each in self.windows(source, point)}
        return {number: value for number, value in values.items() if value is not None}

    def estimate(self, source: Source, point: Point, figure: str) -> Estimate | None:
        series = self.series(source, point, figure)
        return Estimate.of(list(series.values())) if series else None

    def is_saturated(self, source: Source, point: Point) -> bool:
        cpu = self.estimate(source, point, "cpu")
        return cpu is not None and cpu.mean > SATURATED[source]

    def unserved(self, source: Source, point: Point) -> int:
        return sum(window.unserved for window in self.windows(source, point))

    def save(self, directory: Path, settings: str) -> None:
        rows = [(*astuple(each), settings) for key in self.points() for each in self._windows[key]]
        write_csv(directory / WINDOWS_FILE, _COLUMNS, rows)
        header = [*_COLUMNS[: _COLUMNS.index("window")], "requests", "unserved", "saturated"]
        header += [name for figure in _FIGURES for name in (figure, f"{figure}_ci95")]
        write_csv(directory / SUMMARY_FILE, header, (self._summary(*key) for key in self.points()))

    def _summary(self, source: Source, point: Point) -> list[object]:
        setup = point.setup
        row: list[object] = [source, setup.topology, setup.replicas, setup.f, setup.protocol]
        row += point.rate, sum(window.requests for window in self.windows(source, point))
        row += self.unserved(source, point), self.is_saturated(source, point)
        for figure in _FIGURES:
            estimate = self.estimate(source, point, figure)
            pair = (estimate.mean, estimate.margin) if estimate else (math.inf, math.inf)
            row += (round(value, 4) if math.isfinite(value) else None for value in pair)
        return row


def load_results(directory: Path, settings: str) -> Results:
    path = directory / WINDOWS_FILE
    if not path.exists():
        return Results()
    reader, windows = csv.reader(io.StringIO(read_text(path))), []
    try:
        if tuple(next(reader, ())) != _COLUMNS:
            raise InputError(f"{path} lacks the columns that this version writes; {_REMEDY}")
        for cells in filter(any, reader):
            if len(cells) != len(_COLUMNS):
                raise csv.Error(f"it has {len(cells)} fields, and needs {len(_COLUMNS)}")
            *figures, written = cells
            if written != as_text(settings):
                raise InputError(
                    f"{path} was measured with other settings ({written!r}, and now "
                    f"{settings!r}); repeat its options to resume, {_REMEDY}"
                )
            fields = {name: cell or None for name, cell in zip(_COLUMNS, figures, strict=False)}
            windows.append(msgspec.convert(fields, Window, strict=False))
    except (csv.Error, msgspec.ValidationError) as error:
        problem = str(error).replace("`$.", "`")
        raise InputError(f"{path}, line {reader.line_num}: {problem}; {_REMEDY}") from None
    return Results(windows)


def read_saved(path: Path, kind: type[T]) -> T | None:
    try:
        return msgspec.json.decode(read_text(path), type=kind) if path.exists() else None
    except msgspec.DecodeError as error:
        raise InputError(f"{path} is damaged ({error}); use another --out") from None
