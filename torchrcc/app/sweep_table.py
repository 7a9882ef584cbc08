"""The end of a sweep: one table and, if δ varied, the curve of guaranteed value against risk."""

from __future__ import annotations

import csv
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING
from pathlib import Path

from torchrcc.results.checksums import shown_path
from torchrcc.results.evidence import proofs
from torchrcc.results.formatting import aligned, number, percent, visible
from torchrcc.results.result import Result, Status
from torchrcc.results.writing import replacing

TABLE, CURVE = "sweep.csv", "curve.png"
MOST_NAME_BYTES = 200  # file systems allow 255
_DELTA = re.compile(r"problem\.delta(\..+)?")


@dataclass
class Row:
    """How one job ended."""

    status: str = ""
    code: int = 0
    objective: float | None = None
    risk: float | None = None  # the largest upper bound
    proved: bool = False
    directory: str = ""
    error: str = ""

    def record(self, result: Result, code: int) -> None:
        risks = result.risks.values()
        self.status, self.code, self.objective = str(result.status), code, float(result.objective)
        self.risk = max((float(risk.upper) for risk in risks), default=None)
        self.proved = set(proofs(result)) == {True}


def report_sweep(directory: Path, jobs: Sequence[Sequence[str]], rows: Sequence[Row]) -> None:
    swept = _swept(jobs)
    lines = [["job", *map(visible, swept), "status", "objective", "largest risk", "proved"]]
    for job, row in enumerate(rows):
        figures = [
            "-" if row.objective is None else number(row.objective, 7),
            "-" if row.risk is None else percent(row.risk, ROUND_CEILING),
            "yes" if row.proved else "no",
        ]
        lines.append([str(job), *(visible(values[job]) for values in swept.values()), row.status, *figures])
    errors = [visible(f"Job {job}: {row.error}") for job, row in enumerate(rows) if row.error]
    print("", *aligned(lines, len(swept) + 2), "", *errors, sep="\n")
    _write_table(directory, swept, rows)
    written = f"{TABLE}, {CURVE}" if _draw_curve(directory / CURVE, swept, rows) else TABLE
    print(f"{written} and each job's files are in {visible(shown_path(directory))}")


def _swept(jobs: Sequence[Sequence[str]]) -> dict[str, list[str]]:
    """Each key that differs between jobs, with its value in each."""
    settings = [dict(override.lstrip("+").partition("=")[::2] for override in job) for job in jobs]
    columns = {key: [job.get(key, "") for job in settings] for first in settings[:1] for key in first}
    return {key: values for key, values in columns.items() if len(set(values)) > 1}


def board_names(jobs: Sequence[Sequence[str]]) -> list[str]:
    """For each job, its swept values as the name of a folder, such as `delta=0.05,seed=1`."""
    swept = {key.removeprefix("problem."): values for key, values in _swept(jobs).items()}
    names = [",".join(f"{key}={values[job]}" for key, values in swept.items()) for job in range(len(jobs))]
    safe = [re.sub(r"[^\w=,.+\-]+", "_", name.replace("'", "")).strip("._") for name in names]
    return [name.encode()[:MOST_NAME_BYTES].decode(errors="ignore") for name in safe]


def _write_table(directory: Path, swept: dict[str, list[str]], rows: Sequence[Row]) -> None:
    with replacing(directory / TABLE) as scratch, scratch.open("w", newline="", encoding="utf-8-sig") as file:
        table = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        table.writerow(["job", *swept, "status", "objective", "largest_risk", "proved", "directory", "error"])
        for job, row in enumerate(rows):
            values = [_cell(values[job]) for values in swept.values()]
            place = row.directory and os.path.relpath(row.directory, directory)
            figures = [row.status, row.objective, row.risk, row.proved]
            table.writerow([job, *values, *figures, _cell(place), _cell(row.error)])


def _cell(text: str) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    safe = not text or text[0].isalnum() or _as_number(text) is not None
    return text if safe else f"'{text}"


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def curves(swept: dict[str, list[str]], rows: Sequence[Row]) -> dict[str, list[tuple[float, float]]]:
    """(δ, guaranteed value) of each job that met its constraints, by the choice of the other keys."""
    key = next(filter(_DELTA.fullmatch, swept), None)
    lines = defaultdict(list)
    for job, row in enumerate(rows):
        delta = _as_number(swept[key][job]) if key else None
        if delta is not None and row.objective is not None and row.status in (Status.SOLVED, Status.UNPROVED):
            label = ", ".join(f"{other}={values[job]}" for other, values in swept.items() if other != key)
            lines[label].append((delta, row.objective))
    return {label: sorted(points) for label, points in lines.items()}


def _draw_curve(path: Path, swept: dict[str, list[str]], rows: Sequence[Row]) -> bool:
    if not (lines := curves(swept, rows)):
        path.unlink(missing_ok=True)  # an earlier sweep's
        return False
    from matplotlib.figure import Figure  # slow to import, and only this needs it
    from matplotlib.ticker import FuncFormatter

    figure = Figure(figsize=(7, 4.2), dpi=130, layout="constrained")
    axes = figure.subplots()
    for label, points in lines.items():
        axes.plot(*zip(*points, strict=True), marker="o", label=visible(label).replace("$", r"\$"))
    deltas = [delta for points in lines.values() for delta, _ in points]
    if min(deltas) > 0 and max(deltas) > 50 * min(deltas):
        axes.set_xscale("log")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: percent(float(value))))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(float(value), 8)))
    axes.set(xlabel="Allowed risk δ", ylabel="Guaranteed value", title="What each level of risk guarantees")
    axes.grid(alpha=0.3)
    if any(lines) and len(lines) <= 12:
        axes.legend()
    with replacing(path) as scratch:
        figure.savefig(scratch)
    return True
