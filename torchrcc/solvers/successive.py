"""The refinement of large sparse problems: successive linear programmes, on an exact penalty.

Each row has its own penalty, which grows while the programmes prefer to violate the row. Each variable has
its own move limit, which shrinks when that variable is to blame for a poor prediction.

It rests on what a tape tells of the problem: its kinks, and which rows and blocks of variables are linear.
`cutting_planes.py` is for problems with no tape, and has to learn their kinks from its failed steps.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrcc.solvers.linear_step import LinearSteps, Step
from torchrcc.solvers.local_problem import FEASIBLE, Ending, LocalProblem, Refined, Rows, better
from torchrcc.solvers.programmes import Failure


@dataclass(frozen=True)
class _DescentSettings:
    # With all slopes scaled to 1, multipliers are mostly below 1.
    stiff_penalty: float = 30.0  # rows that are still violated above it nearly conflict
    highest_penalty: float = 1e5  # beyond which the objective is lost in HiGHS's tolerances
    first_penalty: float = 2.0  # in multipliers. A penalty is exact once it is above the multiplier.
    gentle_growth: float = 2.0  # of a penalty up to 1, so that a hop can stay infeasible for some steps
    steep_growth: float = 4.0  # of a higher one
    # A step is judged by the share that it makes of the gain that it promised.
    sufficient: float = 0.1  # to be taken
    poor: float = 0.25  # below which some move limits shrink
    memory: int = 3  # it must gain on the worst of so many points, since nonlinear rows take a step to mend
    hope: float = 3.0  # times what one step promises: the most that the later ones are expected to gain
    blamed: float = 0.1  # of the greatest part in a prediction's error: a smaller part keeps its limit
    near: float = 0.05  # in the unit box: a first move limit that stays in the basin
    room_to_mend: float = 40.0  # in violations, added to that limit. Only nearly dependent rows need more.
    at_limit: float = 0.99  # of its limit: a move that the limit has stopped
    narrowing: float = 0.5
    widening: float = 2.0
    nonlinear_widening: float = 1.5  # Doubling would undo each halving, and circle the optimum.


@dataclass(frozen=True)
class _MendingSettings:
    """For Newton's steps back onto the constraints."""

    steps: int = 12  # a few to converge, and the rest to find their reach
    exact: float = 1e-13  # a violation that is only rounding
    reach: float = 4.0  # their first limit, in violations. A longer step brings a new error.
    # The reach was too short if the linear model itself leaves these parts of the old and the new violation.
    old_left: float = 0.1
    new_left: float = 0.5
    lengthening: float = 5.0  # Nearly dependent rows may need a reach that is longer by orders of magnitude.
    slow: float = 0.5  # of the violation: a step that leaves more, against the prediction, was too long
    shortening: float = 0.5


_DESCENT, _MENDING = _DescentSettings(), _MendingSettings()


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
        """`check` is called before each programme, and may end the work by raising."""
        self.problem, self.structure = problem, structure
        self.steps = LinearSteps(like, structure.linear, check)

    def at(self, point: np.ndarray) -> Refined:
        return Refined.at(self.problem, point)

    def refine(self, start: Refined, free: np.ndarray, effort: Effort) -> Refined:
        """Return a local minimum. The penalties begin above the multipliers, so that it is near `start`."""
        size, constraints = len(start.point), len(self.structure.linear)
        limits = free * min(_DESCENT.near + _DESCENT.room_to_mend * start.rows.violation, 1.0)
        first = self.steps.best(start.point, start.rows, limits, np.full(constraints, _DESCENT.stiff_penalty))
        if isinstance(first, Failure):
            return start._replace(ending=Ending.NO_STEP)
        # No penalty is below the objective's typical slope in one variable.
        multipliers = np.abs(first.multipliers[start.rows.pieces :])
        penalties = np.maximum(_DESCENT.first_penalty * multipliers, size**-0.5)
        found = self.descend(start, limits, penalties, effort)
        if start.feasible:  # A violation within the tolerance would let it beat every point that has none.
            start = self.mended(start._replace(multipliers=first.multipliers), free)
        return better(found, start)

    def descend(
        self,
        current: Refined,
        limits: np.ndarray,
        penalties: np.ndarray,
        effort: Effort,
        cutoff: float = math.inf,
    ) -> Refined:
        """Return the end of a descent, mended if it is below `cutoff`. A limit of 0 holds a variable.

        The descent gives up once it has no hope of a value below `cutoff`.
        """
        if not math.isfinite(current.rows.objective):
            return current._replace(ending=Ending.UNDEFINED)
        linear, free, last_move = self.structure.linear, limits > 0, np.zeros(len(limits))
        highest, ending = _DESCENT.highest_penalty, Ending.OUT_OF_ITERATIONS
        penalties = np.where(linear, highest, penalties)
        recent: deque[Rows] = deque(maxlen=_DESCENT.memory)
        for _ in range(effort.steps):
            step = self.steps.best(current.point, current.rows, limits, penalties)
            if isinstance(step, Failure):
                ending = Ending.NO_STEP
                break
            recent.append(current.rows)
            current, trial = current._replace(multipliers=step.multipliers), self._after(current, step)
            before, after = _merit(current.rows, penalties), _merit(trial.rows, penalties)
            hoped = _merit(step.predicted, penalties)
            promised, violated = before - hoped, step.predicted.breaches > FEASIBLE
            if hoped - _DESCENT.hope * promised > cutoff:
                return current._replace(ending=Ending.HOPELESS)
            if promised < effort.precision and (penalties[violated] == highest).all():
                current = trial if after <= before else current
                ending = Ending.INCOMPATIBLE if violated.any() else Ending.SETTLED
                break

            blamed = np.zeros_like(free)
            if not before - after >= _DESCENT.poor * promised:  # which NaN is too
                blamed = _blamed(current.rows, step, trial.rows, penalties)
                limits = np.where(blamed, _DESCENT.narrowing * np.abs(step.move), limits)
            if after < max(_merit(rows, penalties) for rows in recent) - _DESCENT.sufficient * promised:
                limits = self._adapted(limits, step.move, last_move, blamed)
                current, last_move = trial, step.move
            penalties = _raised(penalties, violated)
            # Rows that nearly conflict take a long way to mend, and only an exact step goes it at once.
            stiff = violated & ~linear & (penalties > _DESCENT.stiff_penalty)
            if stiff.any() and self.structure.blocks:
                current = self._by_blocks(current, free, np.where(stiff, highest, penalties))
                recent.clear()
        if current.rows.objective < cutoff:
            current = self.mended(current, free)
        return current._replace(ending=ending)

    def mended(self, current: Refined, free: np.ndarray) -> Refined:
        """Return a point on the constraints: by Newton's method or, where that stalls, by exact steps."""
        penalties = np.full(len(self.structure.linear), _DESCENT.highest_penalty)
        reach, nearest = _MENDING.reach, current
        for _ in range(_MENDING.steps):
            before = current.rows.violation
            if not _MENDING.exact < before < math.inf:
                break
            limits = free * min(reach * before, _DESCENT.near)
            step = self.steps.best(current.point, current.rows, limits, penalties)
            if isinstance(step, Failure):
                break
            current = self._after(current, step)._replace(multipliers=current.multipliers)
            after = current.rows.violation
            if step.predicted.violation > max(_MENDING.old_left * before, _MENDING.new_left * after):
                reach *= _MENDING.lengthening
            elif after > _MENDING.slow * before:
                reach *= _MENDING.shortening
            nearest = min(nearest, current, key=lambda each: each.rows.violation)
        return nearest if nearest.feasible else self._by_blocks(nearest, free, penalties)

    def _by_blocks(self, current: Refined, free: np.ndarray, penalties: np.ndarray) -> Refined:
        """Return the point after the best move in each block in turn, until the constraints are met.

        The model is exact within a block, so its move has no limit.
        """
        if not math.isfinite(current.rows.objective):
            return current
        for block in reversed(self.structure.blocks):
            step = self.steps.best(current.point, current.rows, 1.0 * (block & free), penalties)
            trial = current if isinstance(step, Failure) else self._after(current, step)
            if _merit(trial.rows, penalties) < _merit(current.rows, penalties):
                current = trial._replace(multipliers=current.multipliers)
            if current.feasible:
                break
        return current

    def _adapted(
        self, limits: np.ndarray, move: np.ndarray, last_move: np.ndarray, blamed: np.ndarray
    ) -> np.ndarray:
        """Return the move limits after a step that was taken. Only those that stopped a variable change."""
        nonlinear = self.structure.nonlinear
        stopped = (np.abs(move) > _DESCENT.at_limit * limits) & ~blamed
        widening = np.where(nonlinear, _DESCENT.nonlinear_widening, _DESCENT.widening)
        factors = np.where(stopped & (move * last_move > 0), widening, 1.0)
        # A nonlinear variable that turns back at its limit has stepped over its optimum.
        factors[stopped & (move * last_move < 0) & nonlinear] = _DESCENT.narrowing
        return (factors * limits).clip(max=1)

    def _after(self, current: Refined, step: Step) -> Refined:
        point = (current.point + step.move).clip(0, 1)
        return Refined(point, self.problem(point), step.multipliers)


def _merit(rows: Rows, penalties: np.ndarray) -> float:
    return rows.objective + float(penalties @ rows.breaches)


def _raised(penalties: np.ndarray, violated: np.ndarray) -> np.ndarray:
    growth = np.where(penalties > 1, _DESCENT.steep_growth, _DESCENT.gentle_growth)
    return np.where(violated, penalties * growth, penalties).clip(max=_DESCENT.highest_penalty)


def _blamed(before: Rows, step: Step, after: Rows, penalties: np.ndarray) -> np.ndarray:
    """Return a mask of the variables that have a large part in the error of a step's prediction.

    A row's error is about half the move times the change of its slope, which is a sum over the variables.
    """
    worse = after.breaches > step.predicted.breaches
    highest = after.values[: after.pieces] == after.objective
    weights = np.concatenate([np.maximum(step.multipliers[: after.pieces], highest), penalties * worse])
    parts = np.abs(step.move) * (weights @ abs(after.jacobian - before.jacobian))
    if not (math.isfinite(after.objective) and parts.any()):  # At a jump, slopes tell nothing.
        parts = np.abs(step.move)
    return parts > _DESCENT.blamed * parts.max()
