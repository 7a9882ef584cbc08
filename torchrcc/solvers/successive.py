"""The refinement of large sparse problems: successive linear programmes, on an exact penalty.

Each row has its own penalty, which grows while the programmes prefer to break the row. Each variable has its
own move limit, which shrinks when that variable is to blame for a poor prediction.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrcc.solvers.linear_step import LinearSteps, Step
from torchrcc.solvers.local_problem import FEASIBLE, LocalProblem, Refined, Rows

# Penalties, with all slopes scaled to 1. Multipliers are mostly below 1, and above `_STIFF` rows conflict.
_STIFF, _HIGHEST = 30.0, 1e5
_SUFFICIENT, _POOR = 0.1, 0.25  # shares of the gain that a step has promised
_MEMORY = 3  # a step must gain on the worst of so many points, since nonlinear rows take a step more to mend
_BLAMED = 0.1  # of the greatest part in a prediction's error
_NONLINEAR_WIDENING = 1.5  # of a move limit. Doubling would undo each halving, and circle the optimum.
_HOPE = 3  # times what one step promises: the most that the later ones are expected to gain
_NEAR = 0.05  # in the unit box: the first move limit of a refinement
_EXACT = 1e-13  # a violation that is only rounding
_MENDING_STEPS = 12  # Newton's steps onto the rows
# Their limit, in violations. A longer step brings a new error, and only nearly dependent rows need one.
_MENDING_REACH = 4.0


class Structure(NamedTuple):
    linear: np.ndarray  # for each constraint
    pattern: csr_array  # the variables that each constraint reads
    nonlinear: np.ndarray  # for each variable, whether some row is nonlinear in it alone
    blocks: Sequence[np.ndarray]  # masks of variables: with the others held, every constraint is linear


class Effort(NamedTuple):
    steps: int
    precision: float  # a step that promises less is the last


class SuccessiveProgrammes:
    def __init__(
        self, problem: LocalProblem, like: Rows, structure: Structure, check: Callable[[], None]
    ) -> None:
        self.problem, self.structure = problem, structure
        self.steps = LinearSteps(like, structure.linear, check)

    def at(self, point: np.ndarray) -> Refined:
        rows = self.problem(point)
        return Refined(point, rows, np.zeros(len(rows.values)))

    def refine(self, start: Refined, free: np.ndarray, effort: Effort) -> Refined:
        """A local minimum. The penalties begin above the multipliers, so that it stays near `start`."""
        size, constraints = len(start.point), len(self.structure.linear)
        # The first limits are wide enough to mend the rows, unless those are nearly dependent.
        limits = free * min(_NEAR + 10 * _MENDING_REACH * start.rows.violation, 1.0)
        first = self.steps.best(start.point, start.rows, limits, np.full(constraints, _STIFF))
        if first is None:
            return start
        penalties = np.maximum(2 * np.abs(first.multipliers[start.rows.pieces :]), size**-0.5)
        found = self.descend(start, limits, penalties, effort)
        if start.rows.violation <= FEASIBLE:  # or it would pass for feasible, and beat every point that is
            start = self.mended(start._replace(multipliers=first.multipliers), free)
        return found if found.rank <= (start.rank[0], start.rank[1] + 1e-10) else start

    def descend(
        self,
        current: Refined,
        limits: np.ndarray,
        penalties: np.ndarray,
        effort: Effort,
        cutoff: float = math.inf,
    ) -> Refined:
        """A variable with a limit of 0 is held. It gives up once it has no hope of a value below `cutoff`."""
        linear, free, last = self.structure.linear, limits > 0, np.zeros(len(limits))
        penalties = np.where(linear, _HIGHEST, penalties)
        widening = np.where(self.structure.nonlinear, _NONLINEAR_WIDENING, 2.0)
        recent: deque[Rows] = deque(maxlen=_MEMORY)
        for _ in range(effort.steps if math.isfinite(current.rows.objective) else 0):
            step = self.steps.best(current.point, current.rows, limits, penalties)
            if step is None:
                break
            recent.append(current.rows)
            current, trial = current._replace(multipliers=step.multipliers), self._after(current, step)
            before, hoped, after = (
                _merit(rows, penalties) for rows in (current.rows, step.predicted, trial.rows)
            )
            if hoped - _HOPE * (before - hoped) > cutoff:
                return current
            broken = step.predicted.breaches > FEASIBLE
            if before - hoped < effort.precision and (penalties[broken] == _HIGHEST).all():
                current = trial if after <= before else current
                break
            blamed = np.zeros_like(free)
            if not before - after >= _POOR * (before - hoped):
                blamed = _blamed(current.rows, step, trial.rows, penalties)
                limits = np.where(blamed, np.abs(step.move) / 2, limits)
            if after < max(_merit(rows, penalties) for rows in recent) - _SUFFICIENT * (before - hoped):
                turns = np.sign(step.move * last) * (np.abs(step.move) > 0.99 * limits) * ~blamed
                # A nonlinear variable that turns back at its limit has stepped over its optimum.
                factors = np.where(
                    turns > 0, widening, np.where((turns < 0) & self.structure.nonlinear, 0.5, 1)
                )
                limits, last, current = (factors * limits).clip(max=1), step.move, trial
            penalties = np.where(broken, penalties * np.where(penalties > 1, 4, 2), penalties).clip(
                max=_HIGHEST
            )
            # Rows that nearly conflict take a long way to mend, and only an exact step goes it at once.
            if (stiff := broken & ~linear & (penalties > _STIFF)).any() and self.structure.blocks:
                current = self.by_blocks(current, free, np.where(stiff, _HIGHEST, penalties))
                recent.clear()
        return self.mended(current, free) if current.rows.objective < cutoff else current

    def mended(self, current: Refined, free: np.ndarray) -> Refined:
        """Back onto the constraints: by Newton's method or, where that stalls, by exact steps."""
        penalties, reach, nearest = np.full(len(self.structure.linear), _HIGHEST), _MENDING_REACH, current
        for _ in range(_MENDING_STEPS):
            violation = current.rows.violation
            if not _EXACT < violation < math.inf:
                break
            limits = free * min(reach * violation, _NEAR)
            if (step := self.steps.best(current.point, current.rows, limits, penalties)) is None:
                break
            current = self._after(current, step)._replace(multipliers=current.multipliers)
            if step.predicted.violation > max(violation / 10, current.rows.violation / 2):
                reach *= 5
            elif current.rows.violation > violation / 2:
                reach /= 2
            nearest = min(nearest, current, key=lambda each: each.rows.violation)
        return self.by_blocks(nearest, free, penalties) if nearest.rows.violation > FEASIBLE else nearest

    def by_blocks(self, current: Refined, free: np.ndarray, penalties: np.ndarray) -> Refined:
        """The best move in each block in turn, until the rows are met. Each is exact, so it has no limit."""
        for block in reversed(self.structure.blocks if math.isfinite(current.rows.objective) else ()):
            step = self.steps.best(current.point, current.rows, 1.0 * (block & free), penalties)
            trial = self._after(current, step) if step else current
            if _merit(trial.rows, penalties) < _merit(current.rows, penalties):
                current = trial._replace(multipliers=current.multipliers)
            if current.rows.violation <= FEASIBLE:
                break
        return current

    def _after(self, current: Refined, step: Step) -> Refined:
        point = (current.point + step.move).clip(0, 1)
        return Refined(point, self.problem(point), step.multipliers)


def _merit(rows: Rows, penalties: np.ndarray) -> float:
    return rows.objective + float(penalties @ rows.breaches)


def _blamed(before: Rows, step: Step, after: Rows, penalties: np.ndarray) -> np.ndarray:
    """A row's error is about half the move times the change of its slope, so each variable has a part."""
    worse = after.breaches > step.predicted.breaches
    highest = after.values[: after.pieces] == after.objective
    weights = np.concatenate([np.maximum(step.multipliers[: after.pieces], highest), penalties * worse])
    parts = np.abs(step.move) * (weights @ abs(after.jacobian - before.jacobian))
    if not (math.isfinite(after.objective) and parts.any()):  # at a jump, slopes tell nothing
        parts = np.abs(step.move)
    return parts > _BLAMED * parts.max()
