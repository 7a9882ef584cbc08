"""The table behind a `SampleSet`, and what a result says of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.samples.ball import Table
from torchrcc.model.recording import in_brief
from torchrcc.results.result import Result
from torchrcc.results.sample_use import SampleUse, grounds_of

_LATEST = "The latest rows were held out, so the test looks forward in time."


@dataclass(frozen=True, eq=False)
class Samples:
    """Each row is a flat scenario."""

    rows: np.ndarray  # those that may shape a plan
    held_out: np.ndarray  # none, if there is a radius
    scale: np.ndarray
    radius: float | None
    confidence: float
    ball_notes: tuple[str, ...]  # they matter only where the radius is above 0
    test_notes: tuple[str, ...]  # they matter only where rows test a plan
    numbers: np.ndarray  # where each row was given, from 1, with those that are held out last
    trial_plans: tuple[Tensor, ...] = ()  # from all over the variables' bounds

    def notes_on(self, use: SampleUse) -> tuple[str, ...]:
        notes = self.ball_notes if use.radius else ()
        if self.radius is None:
            notes += tuple(f"{note} {_LATEST}" if use.rows else note for note in self.test_notes)
        return notes

    def notes_on_undefined(self, table: Table, plan: Tensor) -> tuple[str, ...]:
        """Names the rows in which the model is undefined at this plan, first those that no plan mends."""
        rows = np.vstack([self.rows, self.held_out])
        here = hopeless = _undefined(table, plan, rows, np.arange(len(rows)))
        for other in self.trial_plans:
            hopeless = _undefined(table, other, rows, hopeless)
        groups = [
            (hopeless, " for every plan tried" if len(plan) else ""),
            (np.setdiff1d(here, hopeless), " at this plan"),
        ]
        return tuple(self._named(table, rows, chosen, when) for chosen, when in groups if len(chosen))

    def _named(self, table: Table, rows: np.ndarray, chosen: np.ndarray, when: str) -> str:
        first = [
            f"{name} = {value:.6g}" for name, value in zip(table.layout.names, rows[chosen[0]], strict=True)
        ]
        numbers = in_brief([*map(str, self.numbers[chosen])])
        which = f"observations {numbers}. The first" if len(chosen) > 1 else f"observation {numbers}, which"
        return f"The model is NaN or infinite{when} in {which} has {in_brief(first)}."

    def explained(self, result: Result, use: SampleUse, table: Table) -> Result:
        """Returns the result with how the rows were used, in figures and in words."""
        context = replace(result.context, grounds=grounds_of(use))
        plan = torch.cat([part.reshape(-1) for part in result.x.values()]).to("cpu", torch.float64)
        notes = (*result.notes, *self.notes_on_undefined(table, plan), *self.notes_on(use))
        return replace(result, samples=use, context=context, notes=notes)


def _undefined(table: Table, plan: Tensor, rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Returns those of the rows `among` in which some loss is NaN or +∞."""
    if not len(among):
        return among
    columns = torch.from_numpy(rows[among].T.copy()).to(table.engine.device)
    values = table.losses.function.values(plan.to(columns.device), columns)
    return among[~(values < torch.inf).all(0).cpu().numpy()]
