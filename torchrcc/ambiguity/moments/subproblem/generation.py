"""Column generation for many questions at once: weigh and move the atoms, price the dual, add columns."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
import torch

from torchrcc.ambiguity.moments.subproblem.bounds import Bounds
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.goal import Goal
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Points, Question, stacked
from torchrcc.ambiguity.moments.subproblem.search import LOCAL, THOROUGH, Effort
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.diffusion.engine import Interrupted
from torchrcc.diffusion.selection import distinct_in_groups

Case = TypeVar("Case", bound=Bounds)

_MOST_ROUNDS = 150
_PATIENCE = 12  # rounds in which the gap must fall by a fifth
_SURPRISE = 2  # a global search that widens the gap so many times has found what the local ones lacked
_EXPLAINING = 3  # rounds that find the main failure modes; later ones only add digits
_NEAR = 0.03  # a gap, as a share of the value
_SEEDS = 8  # from the cloud, of each of two kinds
_NEWEST = 256  # points of a pool, among which a search looks for starts


def opened(
    subproblem: Subproblem,
    at: AtPlan,
    kind: type[Case],
    questions: Sequence[Question],
    hints: Sequence[np.ndarray],
) -> list[Case]:
    """Each question with the member's atoms, its own `hints`, and the cloud's nearest and worst failures."""
    space, member = subproblem.space, subproblem.member
    cloud, distances = at.cloud(at.batch(questions)), space.cloud_distances
    scores = torch.where(cloud.excess > 0, distances, torch.inf), 0.1 * distances - cloud.excess
    seeds = cloud.take(
        torch.cat([distinct_in_groups(cloud.z, each, _SEEDS, 0.3) for each in scores], 1)
    ).on_host()
    given = at.points(questions, [np.vstack([member.atoms.z, z]) for z in hints])
    count = len(member.weights)
    return [
        kind(space, question, member._replace(atoms=own.take(slice(count))), Points.joined(found, own))
        for question, own, found in zip(questions, given, seeds, strict=True)
    ]


def close_gaps(
    subproblem: Subproblem, at: AtPlan, cases: Sequence[Bounds], limits: Sequence[float] = ()
) -> None:
    """Bring the bounds of each case together. All are of one kind.

    Local pricing is used until it finds nothing, and then the swarm must confirm the bound. With `limits`,
    the first lower bound that passes its limit ends the work there, for the answer is then known to be no.
    If the run is interrupted, the bounds are left as wide as they are.
    """
    with suppress(Interrupted):
        waiting = list(cases)
        while waiting:
            while unsettled := [case for case in waiting if not _settled(case)]:
                _weigh(subproblem, at, unsettled)
                _price(subproblem, at, unsettled, LOCAL)
                if any(map(_explained, cases, limits)):
                    return
            if any(case.refutes(limit) for case, limit in zip(cases, limits, strict=False)):
                return
            _confirm(subproblem, at, waiting)
            waiting = [
                case
                for case in waiting
                if case.upper_in_box - case.lower > case.tolerance and not _stalled(case)
            ]


def _confirm(subproblem: Subproblem, at: AtPlan, cases: Sequence[Bounds]) -> None:
    """Price globally, which gives upper bounds."""
    for case in cases:
        if case.gaps[-1] > case.tolerance:  # it stalled, and a linear programme's last dual may be far off
            case.latest = case.tightest
    hoped = [case.bound(case.latest.dual) - case.lower for case in cases]
    _price(subproblem, at, cases, THOROUGH)
    for case, gap in zip(cases, hoped, strict=True):
        case.certify()
        if case.gaps[-1] > _SURPRISE * gap:
            case.outdated = len(case.gaps) - 1


def _explained(case: Bounds, limit: float) -> bool:
    """At δ = 0 one failing scenario says all."""
    return case.refutes(limit) and (not limit or len(case.gaps) >= _EXPLAINING)


def _settled(case: Bounds) -> bool:
    return bool(case.gaps) and (case.gaps[-1] <= case.tolerance or _stalled(case))


def _stalled(case: Bounds) -> bool:
    gaps = [gap for gap in case.gaps[case.outdated :] if gap > case.tolerance]
    slow = len(gaps) > 2 * _PATIENCE and min(gaps[-_PATIENCE:]) > 0.8 * min(gaps[-2 * _PATIENCE : -_PATIENCE])
    return slow or len(case.gaps) >= _MOST_ROUNDS


def _weigh(subproblem: Subproblem, at: AtPlan, cases: Sequence[Bounds]) -> None:
    """Newton's method gives an exact dual, if its atoms are all that matter. Where that does not halve the
    gap, the linear programme has the next turn: its dual always respects every point found.
    """
    starts = {case: start for case in cases if _newtons_turn(case) and (start := case.next_start())}
    moving = list(starts)
    questions = [case.question for case in moving]
    near = any(min(case.gaps, default=np.inf) < _NEAR * abs(case.lower) for case in moving)
    ends = subproblem.improved(at, cases[0].kind, questions, [*starts.values()], near)
    moved = {
        case
        for case, end in zip(moving, ends, strict=True)
        if not isinstance(end, Failure) and case.accept(end)
    }
    for case in cases:
        case.by_newton = case in moved
        if case not in moved and np.isfinite(case.gains(case.pool)).any():
            case.accept(case.weighed(case.columns()))


def _newtons_turn(case: Bounds) -> bool:
    gaps = case.gaps
    return len(gaps) < 3 or not case.by_newton or gaps[-1] < 0.5 * gaps[-2] or gaps[-2] <= case.tolerance


def _price(subproblem: Subproblem, at: AtPlan, cases: Sequence[Bounds], effort: Effort) -> None:
    space, batch = subproblem.space, at.batch([case.question for case in cases])
    goal = Goal.on_support(space, batch, np.array([case.priced_dual for case in cases]), cases[0].roles)
    own = stacked([np.vstack([case.hints, case.pool.z[-_NEWEST:]]) for case in cases])
    found = subproblem.search.run(at, goal, [at.cloud(batch), at.sample(batch, space.tensor(own))], effort)
    for case, points in zip(cases, found.on_host(), strict=True):
        if space.functions.strides.any():  # on a lattice, many searches end at the very same point
            points = points.take(np.sort(np.unique(points.z, axis=0, return_index=True)[1]))
        case.pool = Points.joined(case.pool, points)
        case.record_gap()
