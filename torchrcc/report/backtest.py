"""How a plan would have fared in the past."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.graph.graph import Graph
from torchrcc.model.problem import OBJECTIVE, Problem
from torchrcc.model.traced import TracedProblem, trace_problem
from torchrcc.network.problem import PROFIT, NetworkProblem
from torchrcc.results.formatting import aligned, number, percent, visible
from torchrcc.results.result import Result
from torchrcc.tables.history import load_history
from torchrcc.tables.names import listed
from torchrcc.tables.text import FilePath

# A plan often earns exactly what it guarantees, and equality is not failure.
ROUNDING = 1e-12
CHUNK_NUMBERS = 2**22
ROWS_NAMED = 5


@dataclass(frozen=True)
class Failures:
    count: int
    delta: float | None
    worst_rows: tuple[int, ...]  # as the table numbers them, the worst first


@dataclass(frozen=True)
class Backtest:
    """`failures` has the names of the result's risks. The objective is in the user's sign."""

    quantity: ClassVar[str] = OBJECTIVE  # what to call the objective

    source: str
    rows: int
    failures: dict[str, Failures]
    mean_objective: float
    worst_objective: float
    notes: tuple[str, ...]

    @property
    def headline(self) -> str:
        return (
            f"Over the {self.rows:,} rows of {self.source}, the {self.quantity} would have averaged "
            f"{number(self.mean_objective)}, and been {number(self.worst_objective)} at worst."
        )

    def table(self) -> list[list[str]]:
        """A header, and a row for each risk."""
        return [["Would have failed", "rows", "rate", "allowed", "worst rows"]] + [
            [
                self.quantity if name == OBJECTIVE else name,
                f"{failed.count:,}",
                percent(failed.count / self.rows),
                "-" if failed.delta is None else percent(failed.delta),
                ", ".join(map(str, failed.worst_rows)) or "-",
            ]
            for name, failed in self.failures.items()
        ]

    def __str__(self) -> str:
        table = aligned([list(map(visible, row)) for row in self.table()]) if self.failures else []
        return "\n".join([visible(self.headline), *table, *(f"  - {visible(note)}" for note in self.notes)])


class _NetworkBacktest(Backtest):
    quantity = PROFIT


@dataclass(frozen=True)
class Past:
    """A history's rows as flat scenarios of one problem."""

    source: str
    scenarios: Tensor
    row_numbers: Tensor
    notes: tuple[str, ...]


def backtest(problem: Problem, result: Result, history_path: FilePath | None = None) -> Backtest | None:
    """Count the rows of a history in which the plan fails. With no path, a network's own history is used."""
    if history_path is None and _own_history(problem) is None:
        return None
    traced = trace_problem(problem)
    past = read_past(problem, history_path, traced)
    plan = traced.variables.pack(result.x)
    losses = {name: largest_entries(graph, plan, past.scenarios) for name, graph in traced.losses.items()}
    failures = {}
    for name, risk in result.risks.items():
        level = traced.sign * result.objective if name == OBJECTIVE else 0.0
        excess = (losses[name] - level).nan_to_num(torch.inf, torch.inf)
        count = int((excess > ROUNDING * abs(level)).sum())
        worst = past.row_numbers[excess.topk(min(count, ROWS_NAMED)).indices]
        failures[name] = Failures(count, risk.delta, tuple(worst.tolist()))
    mean, worst_loss = losses[OBJECTIVE].mean().item(), losses[OBJECTIVE].max().item()
    notes = tuple(note for note in past.notes if note not in result.notes)
    kind = _NetworkBacktest if isinstance(problem, NetworkProblem) else Backtest
    return kind(
        past.source, len(past.scenarios), failures, traced.sign * mean, traced.sign * worst_loss, notes
    )


def _own_history(problem: Problem) -> Path | None:
    return problem.network.history if isinstance(problem, NetworkProblem) else None


def read_past(problem: Problem, path: FilePath | None, traced: TracedProblem | None = None) -> Past:
    """Each parameter comes from the column of its name, or from the column that its network names."""
    moments = (traced or trace_problem(problem)).moments
    names, own = moments.layout.names, _own_history(problem)
    if not names:
        raise InputError(f"The problem has nothing uncertain, so the history {path} has nothing to test.")
    path = own if path is None else path
    assert path is not None
    columns, options = dict(zip(names, names, strict=True)), {}
    if isinstance(problem, NetworkProblem):
        columns |= problem.network.columns
        same_file = own is not None and Path(path).resolve() == own.resolve()
        options = {
            key: text
            for key, text in problem.network.history_options.items()
            if same_file or key == "missing"
        }
    history = load_history(path, list(columns.values()), all_needed=False, **options)
    row_numbers = torch.as_tensor(history.row_numbers, device="cpu")
    scenarios = moments.centre.repeat(len(row_numbers), 1)
    for at, name in enumerate(names):
        if columns[name] in history:
            scenarios[:, at] = history[columns[name]]
    notes = list(history.notes)
    if absent := [column for column in columns.values() if column not in history]:
        notes.append(
            f"The table has no column for {listed(absent)}. Each was held at its mean (or the middle of the "
            "mean's range), so the failures that it causes are not counted."
        )
    outside = (scenarios < moments.layout.lower) | (scenarios > moments.layout.upper)
    if outside.any():
        row, at = outside.nonzero()[0].tolist()
        notes.append(
            f"Rows outside the stated ranges, which the guarantee does not cover: "
            f"{int(outside.any(1).sum()):,}. The first is row {int(row_numbers[row])}, "
            f"where {listed([names[at]])} is {scenarios[row, at]:g}."
        )
    return Past(Path(path).name, scenarios, row_numbers, tuple(notes))


def largest_entries(loss: Graph, plan: Tensor, scenarios: Tensor) -> Tensor:
    widest = max(torch.Size(node.shape or ()).numel() for node in (loss.inputs[1], *loss.reached_by(1)))
    chunks = scenarios.split(max(1, CHUNK_NUMBERS // widest))
    return torch.cat([torch.vmap(partial(loss, plan))(chunk)[0].amax(1) for chunk in chunks])
