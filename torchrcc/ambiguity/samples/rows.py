"""The table behind a `SampleSet`, and what a result says of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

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

    def notes_on(self, use: SampleUse) -> tuple[str, ...]:
        notes = self.ball_notes if use.radius else ()
        if self.radius is None:
            notes += tuple(f"{note} {_LATEST}" if use.rows else note for note in self.test_notes)
        return notes

    def explained(self, result: Result, use: SampleUse) -> Result:
        """Returns the result with how the rows were used, in figures and in words."""
        context = replace(result.context, grounds=grounds_of(use))
        return replace(result, samples=use, context=context, notes=(*result.notes, *self.notes_on(use)))
