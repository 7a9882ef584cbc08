"""The worst-case value at risk: the least level whose worst-case probability of failure is at most δ."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.moments.subproblem.bounds import Probability
from torchrcc.ambiguity.moments.subproblem.generation import close_gaps, opened
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.ambiguity.moments.subproblem.programme import evenly_split, highest_level
from torchrcc.ambiguity.moments.subproblem.questions import UNDEFINED, AtPlan, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.diffusion.engine import Interrupted

_MOST_TRIALS = 60  # bisection needs about 25
_ROUGH_TRIALS = 4  # which find a deep enough cut, where Newton's method finds none
_BRACKET = 1e-6  # in the loss's scale
_WAITING = 1e-6
_NEAR = 0.01  # a risk that is over its limit by this share
_JUMP = 1e-4
_BELOW = 1e-2  # how far under the worst hint the first question is put, so that something fails


class Depth(NamedTuple):
    """A distribution whose tail has the question's mass, at an excess of `worst_case.value` or more."""

    question: Question
    worst_case: WorstCase
    solved: bool  # by Newton's method

    @property
    def movable(self) -> bool:
        """Whether the risk changes smoothly with the level there. At a jump, q is no higher on the tail."""
        atoms, tail = self.worst_case.atoms, weighty(self.worst_case, self.question.mass)
        return self.solved and bool((atoms.features[tail] @ self.worst_case.dual).min() > _JUMP)


def deepened(subproblem: Subproblem, at: AtPlan, cases: Sequence[Probability]) -> list[Depth]:
    """From each case's failing atoms, a local maximum of the level that a mass `question.mass` reaches."""
    starts = {case: _level_start(case) for case in cases if case.question.mass and not case.leans_on_nan}
    moving = {case: start for case, start in starts.items() if start is not None}
    ends = {}
    with suppress(Interrupted):
        near = any(0 < case.lower / case.question.mass - 1 < _NEAR for case in moving)
        found = subproblem.improved(at, Kind.LEVEL, [c.question for c in moving], [*moving.values()], near)
        ends = dict(zip(moving, found, strict=True))
    depths = []
    for case in cases:
        end = at_level(moved, case.question.mass) if isinstance(moved := ends.get(case), WorstCase) else None
        known = (
            case.best.atoms.excess[weighty(case.best, case.lower)].min()
            if case.lower >= case.question.mass > 0
            else -np.inf
        )
        if end and known - _BRACKET <= end.value < UNDEFINED:
            depths.append(Depth(case.question, end, True))
        else:
            weighed = highest_level(case.space, case.columns(), case.question.mass)
            depths.append(
                Depth(case.question, weighed or evenly_split(case.member, case.question.mass or 1.0), False)
            )
    return depths


def at_level(worst_case: WorstCase, mass: float) -> WorstCase:
    return worst_case._replace(value=float(worst_case.atoms.excess[weighty(worst_case, mass)].min()))


def weighty(worst_case: WorstCase, mass: float) -> np.ndarray:
    """The tail, less the atoms that only wait for a plan at which they would matter."""
    return worst_case.tail & (worst_case.weights > _WAITING * mass)


def _level_start(case: Probability) -> WorstCase | None:
    start = case.with_every_entry() if case.best.dual.any() and not case.best.tail.all() else case.first_start
    if start is None or not start.tail.any() or (level := start.atoms.excess[start.tail].min()) >= UNDEFINED:
        return None
    mass, failing = case.question.mass, start.weights @ start.tail
    weights = start.weights * np.where(start.tail, mass / failing, (1 - mass) / (1 - failing))
    return start._replace(weights=weights, value=float(level))


def value_at_risk(
    subproblem: Subproblem,
    at: AtPlan,
    question: Question,
    delta: float,
    hints: np.ndarray,
    padding: float,
    hoped: float = np.inf,
) -> tuple[Depth, Probability]:
    """A distribution that reaches a level with `question.mass`, and the risk at the least level shown safe.

    `question.mass` is a little below δ, and a trial is `padding` above what is reached. That leaves the
    upper bound room for rounding. If no level is shown safe, the risk is that of the last one tried.
    The work ends early if the level is seen to be above the one `hoped` for.
    """
    (known,) = at.points([question], [np.vstack([subproblem.member.atoms.z, hints])])
    highest = known.excess[known.excess < UNDEFINED].max(initial=0.0)
    question = question.raised(min(highest, (hoped - question.levels[0]) / question.scales[0]) - _BELOW)
    (case,) = opened(subproblem, at, Probability, [question], [hints])
    (depth,) = deepened(subproblem, at, [case])
    safe, top, refuted, probing = None, np.inf, -np.inf, True
    for turn in range(_MOST_TRIALS):
        reached = _rise(depth.question, question) + depth.worst_case.value
        defined = _rise(case.question, question) + case.pool.excess[case.pool.excess < UNDEFINED].max(
            initial=0.0
        )
        low, high = max(min(reached, defined), refuted), min(top, max(defined, refuted))
        if top - low <= _BRACKET + 2 * padding or (reached >= UNDEFINED and refuted >= defined):
            break
        if (depth.solved or turn >= _ROUGH_TRIALS) and question.raised(reached).levels[0] > hoped:
            break
        trial = (low if probing else (low + high) / 2) + padding + 4 * case.question.margin
        hints = np.vstack(
            [hints, depth.worst_case.atoms.z, case.best.atoms.z, case.pool.z[case.pool.excess.argmax()]]
        )
        (case,) = opened(subproblem, at, Probability, [question.raised(trial)], [hints])
        close_gaps(subproblem, at, [case], [delta])
        if subproblem.engine.overdue():
            break
        if case.upper <= delta:
            safe, top, probing = case, trial, False
            continue
        (deeper,) = deepened(subproblem, at, [case])
        refuted, gained = trial, trial + deeper.worst_case.value - reached
        depth = deeper if gained > 0 else depth
        # Just above a local optimum is the likeliest answer. Without one, every other trial bisects.
        probing = gained > padding and (deeper.solved or not probing or not question.mass)
    return depth, safe or case


def _rise(question: Question, base: Question) -> float:
    return float((question.levels[0] - base.levels[0]) / base.scales[0])
