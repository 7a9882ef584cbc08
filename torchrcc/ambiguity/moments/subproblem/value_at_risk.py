"""The worst-case value at risk: the least level whose worst-case probability of failure is at most δ.

The search keeps a bracket around that level.

From below: Newton's method moves the atoms of a distribution so that its tail, with a mass of nearly δ, lies
at as high a level as it can. This is called *deepening*, and its result a `Depth`. It is a local optimum.

From above: a *trial* asks the column generation for the probability of failure at one level. If that is at
most δ, the level is safe. If not, the trial has found a worse distribution, which is deepened in turn.

A trial is put just above the level that has been reached, so one is enough if the local optimum is global.
Where deepening gains nothing, or Newton's method fails, the trials bisect the bracket.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.audit import greatest_safe
from torchrcc.ambiguity.moments.subproblem.bounds import Probability
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.generation import close_gaps, opened
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.ambiguity.moments.subproblem.programme import evenly_split, highest_level, likeliest
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Points, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.settings import VALUE_AT_RISK
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.undefined import UNDEFINED
from torchrcc.errors import Interrupted


class Depth(NamedTuple):
    """A distribution whose tail has the question's mass, at an excess of `worst_case.value` or more."""

    question: Question
    worst_case: WorstCase
    solved: bool  # whether Newton's method found it, so that it is a local optimum

    @property
    def movable(self) -> bool:
        """Whether the risk changes smoothly with the level. At a discontinuity, q is about 0 on the tail."""
        if not self.solved or self.question.mass > VALUE_AT_RISK.most_movable_mass:
            return False
        tail = weighty(self.worst_case, self.question.mass)
        q = self.worst_case.atoms.features[tail] @ self.worst_case.dual
        return bool(q.min() > VALUE_AT_RISK.least_tail_q)


def value_at_risk(
    subproblem: Subproblem,
    at: AtPlan,
    question: Question,
    delta: float,
    hints: np.ndarray,
    padding: float,
    hoped: float = np.inf,
) -> tuple[Depth, Probability]:
    """The deepest distribution that was found, and the bounds on the risk at the least level shown safe.

    If no level is shown safe, the bounds are those of the last trial. `hints` are rows of z at which the loss
    may be high. `question.mass` is a little below δ, and a trial is `padding` above the level that has been
    reached, which leaves the upper bound room for rounding. The work ends early if the value at risk is seen
    to be above `hoped`, which is in the user's units.
    """
    base = _first_question(subproblem, at, question, hints, hoped)
    (case,) = opened(subproblem, at, Probability, [base], [hints])
    (depth,) = deepened(subproblem, at, [case], [delta])
    safe_case = None
    # From here on, each level is an excess over that of `base`.
    least_safe, highest_unsafe, bisecting = np.inf, -np.inf, False
    for turn in range(VALUE_AT_RISK.most_trials):
        reached = _rise(depth.question, base) + depth.worst_case.value
        # Above the highest finite loss only NaN fails, so a higher trial would show nothing new.
        highest_loss = _rise(case.question, base) + _highest_defined(case.pool)
        low = max(min(reached, highest_loss), highest_unsafe)
        high = min(least_safe, max(highest_loss, highest_unsafe))

        bracket_is_closed = least_safe - low <= VALUE_AT_RISK.bracket + 2 * padding
        nan_alone_is_unsafe = reached >= UNDEFINED and highest_unsafe >= highest_loss
        deep_enough = depth.solved or turn >= VALUE_AT_RISK.rough_trials
        worse_than_hoped = deep_enough and base.raised(reached).levels[0] > hoped
        if bracket_is_closed or nan_alone_is_unsafe or worse_than_hoped:
            break

        target = (low + high) / 2 if bisecting else low
        trial = target + padding + VALUE_AT_RISK.trial_margins * case.question.margin
        worst_point = case.pool.z[case.pool.excess.argmax()]
        hints = np.vstack([hints, depth.worst_case.atoms.z, case.best.atoms.z, worst_point])
        (case,) = opened(subproblem, at, Probability, [base.raised(trial)], [hints])
        close_gaps(subproblem, at, [case], [delta])
        if subproblem.engine.overdue():
            break
        if case.confirms(delta):
            safe_case, least_safe, bisecting = case, trial, True
            continue

        highest_unsafe = trial
        (deeper,) = deepened(subproblem, at, [case], [delta])
        gain = trial + deeper.worst_case.value - reached
        if gain > 0:
            depth = deeper
        # The answer is likeliest just above a local optimum or, with no mass, just above the worst scenario.
        # Without either, every other trial bisects.
        is_optimum = deeper.solved or base.mass == 0
        try_just_above = gain > padding and (is_optimum or bisecting)
        bisecting = not try_just_above
    return depth, safe_case or case


def deepened(
    subproblem: Subproblem, at: AtPlan, cases: Sequence[Probability], deltas: Sequence[float]
) -> list[Depth]:
    """For each case, a distribution near its best, with a tail of `question.mass` at the highest level.

    Where Newton's method gives none, or a lower one than is known, the atoms stay where they are. Where the
    risk has a step at its δ, the tail has more than δ instead.
    """
    is_mixed = subproblem.functions.has_steps and subproblem.functions.movable.any()
    rough = {case: _on_the_cloud(at, case) for case in cases if is_mixed}
    starts = {case: start for case in cases if (start := _level_start(case, rough.get(case))) is not None}
    ends: dict[Probability, WorstCase | Failure] = {}
    with suppress(Interrupted):
        questions = [case.question for case in starts]
        near = any(0 < case.lower / case.question.mass - 1 < VALUE_AT_RISK.near_risk for case in starts)
        found = subproblem.improved(at, Kind.LEVEL, questions, list(starts.values()), near)
        ends = dict(zip(starts, found, strict=True))
    depths = [
        _on_moved_atoms(case, ends.get(case), rough.get(case)) or _on_fixed_atoms(case) for case in cases
    ]
    return [
        _below_a_step(case, depth, delta) or depth
        for case, depth, delta in zip(cases, depths, deltas, strict=True)
    ]


def weighty(worst_case: WorstCase, mass: float) -> np.ndarray:
    """Which atoms are in the tail and carry some of its `mass`. The others wait for another plan."""
    return worst_case.tail & (worst_case.weights > VALUE_AT_RISK.least_weight * mass)


def _first_question(
    subproblem: Subproblem, at: AtPlan, question: Question, hints: np.ndarray, hoped: float
) -> Question:
    """`question`, at a level just under the worst known loss, or under `hoped` if that is lower."""
    (known,) = at.points([question], [np.vstack([subproblem.member.atoms.z, hints])])
    hoped_excess = (hoped - question.levels[0]) / question.scales[0]
    return question.raised(min(_highest_defined(known), hoped_excess) - VALUE_AT_RISK.first_drop)


def _on_the_cloud(at: AtPlan, case: Probability) -> WorstCase | None:
    """The highest level that weights on a part of the cloud can reach. Its atoms join the pool.

    Newton's method cannot change a whole number, so it needs a start that has the right ones.
    """
    (cloud,) = at.points([case.question], [case.space.cloud[: VALUE_AT_RISK.cloud_columns].cpu().numpy()])
    found = highest_level(case.space, Points.joined(case.columns(), cloud), case.question.mass)
    if found is not None:
        case.add(found.atoms)
    return found


def _level_start(case: Probability, rough: WorstCase | None) -> WorstCase | None:
    """The failing atoms of `rough`, or else of the case, with the question's mass and valued at their level.

    None if they cannot move.
    """
    mass = case.question.mass
    if mass == 0 or case.has_undefined_atom:
        return None
    has_dual_and_body = case.best.dual.any() and not case.best.tail.all()
    if rough is not None and not rough.tail.all():
        start: WorstCase | None = rough
    else:
        start = case.with_every_entry() if has_dual_and_body else case.first_start()
    if start is None or not start.tail.any():
        return None
    level = start.atoms.excess[start.tail].min()
    if level >= UNDEFINED:
        return None
    failing = start.weights @ start.tail
    weights = start.weights * np.where(start.tail, mass / failing, (1 - mass) / (1 - failing))
    return start._replace(weights=weights, value=float(level))


def _on_moved_atoms(
    case: Probability, end: WorstCase | Failure | None, rough: WorstCase | None
) -> Depth | None:
    """Newton's `end` as a depth, if it has one that is finite and as high as the distributions before it."""
    if end is None or isinstance(end, Failure):
        return None
    mass = case.question.mass
    level = _level_of(end, mass)
    known = _level_of(case.best, case.lower) if case.lower >= mass else -np.inf
    if not known - VALUE_AT_RISK.bracket <= level < UNDEFINED:
        return None
    if rough is not None and level < rough.value - VALUE_AT_RISK.trial_margins * case.question.margin:
        return None
    return Depth(case.question, end._replace(value=level), solved=True)


def _on_fixed_atoms(case: Probability) -> Depth:
    """The highest level that new weights on the pool can reach or, if HiGHS finds none, the member's own."""
    mass = case.question.mass
    worst_case = highest_level(case.space, case.columns(), mass) or evenly_split(case.member, mass or 1.0)
    return Depth(case.question, worst_case, solved=False)


def _below_a_step(case: Probability, depth: Depth, delta: float) -> Depth | None:
    """The highest level at which the risk is over δ, if just above it the risk rests at δ or a little under.

    Such a step is safe, but it carries the question's mass too, so `depth` lies at its far end. The risk has
    steps only where the support or the loss is broken, and there `depth` is seldom movable.
    """
    space, functions = case.space, case.space.functions
    is_broken = functions.has_steps or functions.side_count > functions.custom_count or not depth.movable
    if not delta or not is_broken:
        return None
    pool = Points.joined(case.columns(), depth.worst_case.atoms)
    unsafe = highest_level(space, pool, math.nextafter(greatest_safe(delta), 1.0))
    if unsafe is None or unsafe.value >= depth.worst_case.value:
        return None
    step = likeliest(space, pool, pool.excess > unsafe.value)
    # Atoms that can move give every mass near δ, so among them only δ itself is the sign of a step.
    least = delta * (1 - VALUE_AT_RISK.on_a_step) if functions.movable.any() else case.question.mass
    if step is None or step.value < least:
        return None
    return Depth(case.question, unsafe, solved=False)


def _level_of(worst_case: WorstCase, mass: float) -> float:
    """The least excess in a tail that has this `mass`."""
    return float(worst_case.atoms.excess[weighty(worst_case, mass)].min())


def _highest_defined(points: Points) -> float:
    """The greatest excess among the points at which the loss is finite, or 0 if none is above that."""
    return float(points.excess[points.excess < UNDEFINED].max(initial=0.0))


def _rise(question: Question, base: Question) -> float:
    """The level of `question`, as an excess over that of `base`."""
    return float((question.levels[0] - base.levels[0]) / base.scales[0])
