"""How a plan would have fared in the past."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.formulation.traced import TracedProblem
from torchrcc.graph.graph import Graph
from torchrcc.graph.structure import joined
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.report.past import Past
from torchrcc.results.context import Context
from torchrcc.results.formatting import aligned, number, paragraphs, percent, visible
from torchrcc.results.groups import Group, grouped
from torchrcc.results.listings import in_words
from torchrcc.results.result import Result

# A plan often earns exactly what it guarantees, and equality is not failure.
ROUNDING = 1e-12
CHUNK_NUMBERS = 2**22
ROWS_NAMED, DATES_SHOWN = 5, 3


@dataclass(frozen=True)
class Failures:
    count: int
    delta: float | None
    worst_rows: tuple[int, ...]  # as the table numbers them, the worst first
    worst_dates: tuple[str, ...] = ()  # of the same rows, if the table has dates


class Outcomes(NamedTuple):
    """For each row: the objective in the user's sign, or a chance constraint's largest entry."""

    values: np.ndarray
    failing: np.ndarray


@dataclass(frozen=True)
class Backtest:
    """`failures` has the names of the result's risks. The objective is in the user's sign."""

    past: Past
    failures: dict[str, Failures]
    mean_objective: float
    worst_objective: float
    notes: tuple[str, ...]
    context: Context = field(default_factory=Context)
    outcomes: dict[str, Outcomes] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return len(self.past.row_numbers)

    @property
    def headline(self) -> str:
        ends, amount = self.past.period, partial(self.context.amount, OBJECTIVE)
        period = f" ({ends[0]} to {ends[1]})" if ends else ""
        mean, worst = amount(number(self.mean_objective)), amount(number(self.worst_objective))
        return (
            f"Over the {self.rows:,} rows of {self.past.source}{period}, the {self.context.quantity} would "
            f"have averaged {mean}, and been {worst} at worst."
        )

    @property
    def groups(self) -> list[Group]:
        """Returns the risks in their groups. The worst entry's rate lies furthest above its δ."""
        return grouped(self.failures, self._excess)

    @property
    def too_often(self) -> set[str]:
        """Returns the names of the risks that failed at a rate above their δ."""
        return {name for name in self.failures if self._excess(name) > 0}

    def _excess(self, name: str) -> float:
        failed = self.failures[name]
        return failed.count / self.rows - (1.0 if failed.delta is None else failed.delta)

    def table(self) -> list[list[str]]:
        """A header, and a row for each risk."""
        worst = "worst dates" if self.past.dates else "worst rows"
        return [["Would have failed", "rows", "rate", "allowed", worst]] + [
            [
                self.context.quantity if name == OBJECTIVE else name,
                f"{failed.count:,}",
                percent(failed.count / self.rows),
                "-" if failed.delta is None else percent(failed.delta),
                ", ".join(failed.worst_dates[:DATES_SHOWN] or map(str, failed.worst_rows)) or "-",
            ]
            for name, failed in self.failures.items()
        ]

    def __str__(self) -> str:
        header, *rows = self.table()
        by_name, too_often = dict(zip(self.failures, rows, strict=True)), self.too_often
        shown, remarks = [header], []
        for group in self.groups:
            name, *figures = by_name[group.worst]
            shown.append([group.label(name), *figures])
            if not group.is_single and (above := [name for name in group.names if name in too_often]):
                remarks.append(f"{group.key}: {len(above):,} above the allowed rate ({in_words(above)}).")
        table = aligned([list(map(visible, row)) for row in shown]) if self.failures else []
        return "\n".join(
            [*paragraphs(self.headline), *table, *paragraphs(*remarks, *self.notes, first="  - ")]
        )

    def stored(self) -> dict[str, Any]:
        """What result.json keeps."""
        kept = ("rows", "failures", "mean_objective", "worst_objective", "notes")
        return {"source": self.past.source} | {name: getattr(self, name) for name in kept}


def backtest(traced: TracedProblem, result: Result, past: Past) -> Backtest:
    """Count the rows of a history in which the plan fails."""
    plan = traced.variables.pack(result.x)
    largest = largest_entries(list(traced.losses.values()), plan, past.scenarios)
    losses = dict(zip(traced.losses, largest, strict=True))
    objective = (traced.sign * losses[OBJECTIVE]).numpy()
    failures, outcomes = {}, {OBJECTIVE: Outcomes(objective, np.zeros(len(objective), dtype=bool))}
    for name, risk in result.risks.items():
        level = traced.sign * result.objective if name == OBJECTIVE else 0.0
        # A loss of −∞ is above no level, and one of NaN or +∞ is above all.
        excess = (
            (losses[name] - level)
            .nan_to_num(torch.inf, torch.inf)
            .where(losses[name] != -torch.inf, -torch.inf)
        )
        failing = (excess > (ROUNDING * abs(level) if math.isfinite(level) else 0.0)).numpy()
        worst = excess.topk(min(int(failing.sum()), ROWS_NAMED)).indices.tolist()
        dates = tuple(map(past.row_name, worst)) if past.dates else ()
        failures[name] = Failures(
            int(failing.sum()), risk.delta, tuple(past.row_numbers[worst].tolist()), dates
        )
        outcomes[name] = Outcomes(objective if name == OBJECTIVE else losses[name].numpy(), failing)
    mean, worst_objective = (
        traced.sign * loss.item() for loss in (losses[OBJECTIVE].mean(), losses[OBJECTIVE].max())
    )
    notes = tuple(note for note in past.notes if note not in result.notes)
    return Backtest(past, failures, mean, worst_objective, notes, result.context, outcomes)


def largest_entries(losses: Sequence[Graph], plan: Tensor, scenarios: Tensor) -> Tensor:
    """Returns [loss, scenario]: each loss's largest entry. The work that the losses share is done once."""
    whole = joined(losses)
    lengths = [(loss.outputs[0].shape or (1,))[0] for loss in losses]
    widest = max(torch.Size(node.shape or ()).numel() for node in (*whole.outputs, *whole.reached_by(1)))
    largest = []
    for chunk in scenarios.split(max(1, CHUNK_NUMBERS // widest)):
        (values,) = torch.vmap(partial(whole, plan))(chunk)
        largest.append(torch.stack([own.amax(1) for own in values.split(lengths, 1)]))
    return torch.cat(largest, 1).detach()
