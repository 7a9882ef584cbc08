"""Look along each axis through the best scenarios, from one end of the support to the other.

Where neither q nor the loss depends on a parameter, a whole plateau ties for the best. Its particles crowd
out all others, and no slope leads them to a sliver at its edge, such as a demand below the production.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrcc.ambiguity.moments.subproblem.goal import MIXES, Goal, Role
from torchrcc.ambiguity.moments.subproblem.local_search import LocalSearch, Starts
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Sample
from torchrcc.ambiguity.undefined import stand_in
from torchrcc.diffusion.selection import distinct_in_groups

_MOST_POINTS = 8192  # for one role, over all questions
_FEWEST_STOPS, _MOST_STOPS = 4, 32  # on one line
_TIE, _MARK = 1e-4, 1e-2  # points whose scores and marks are this close belong to one plateau
_MOST_RANKED = 256
_LEAST_CHANGE = 1e-7  # of a role's objective or constraint on a line: less is a plateau's rounding
_SLACK = 1e-6  # by which a centre may violate its role's constraint, as a local search's result can
_PAIRED_AXES = 12  # their 66 pairs cost less than the lines themselves
_OTHER_BASIN = 2.0  # in z. Many centres lead to one pair of dips, at slightly different points.
# Times a constraint's multiplier. A dip at the end of a range may never make up a shortfall, and a local
# search wins back only part of a surplus.
_SHORTFALL, _SURPLUS = 4.0, 0.5


def other_basins(at: AtPlan, goal: Goal, found: Sample, local: LocalSearch, count: int) -> list[Starts]:
    """For each role, dips of its Lagrangian on the lines: first those that gain most for their cost."""
    groups = []
    for role in goal.distinct_roles:
        centres = found.take(_one_of_each_plateau(goal, found, role, max(count // 2, 1)))
        lines = _along_axes(goal, centres.z)
        points = at.sample(goal.batch, lines.flatten(1, 3))
        changes = (
            _rows(goal, role, points).reshape(*lines.shape[:-1], 2)
            - _rows(goal, role, centres)[:, :, None, None]
        )
        multipliers = local.multipliers(goal, Starts(centres.z, centres.places, [role] * centres.z.shape[1]))
        changes[..., 1] *= multipliers[..., None, None]
        merit = torch.where(points.inside.reshape(lines.shape[:-1]), changes.sum(-1), torch.inf)
        stakes, beside = changes.abs().sum(-1), pad(merit, (1, 1), value=torch.inf)
        dips = (merit < beside[..., :-2]) & (merit <= beside[..., 2:]) & (stakes > _LEAST_CHANGE)
        ranks = torch.where(dips, merit / stakes, torch.inf)
        singles = points.take(ranks.flatten(1).topk(min(2 * count, ranks[0].numel()), largest=False).indices)
        # A sliver that is narrower than the stops are apart need not show as a dip.
        ends = beside[..., :-2].isinf() | beside[..., 2:].isinf()
        helpful = dips | (ends & (changes[..., 1] < -_LEAST_CHANGE))
        pairs = _two_at_once(centres.z, lines, torch.where(helpful, merit / stakes, torch.inf))
        doubles = _cheapest(goal, role, at.sample(goal.batch, pairs.flatten(1, 2)), multipliers, count)
        groups += [Starts(best.z, best.places, [role] * best.z.shape[1]) for best in (singles, doubles)]
    return groups


def _two_at_once(centres: Tensor, lines: Tensor, ranks: Tensor) -> Tensor:
    """[question, centre, pair, z]: at the best dips of two axes, as when one sliver replaces another."""
    best, stops = ranks.min(3, keepdim=True)
    moves = lines.take_along_dim(stops[..., None], 3)[:, :, :, 0] - centres[:, :, None]
    axes = best.topk(min(_PAIRED_AXES, ranks.shape[2]), 2, largest=False).indices
    moves = torch.where(best.isfinite(), moves, 0.0).take_along_dim(axes, 2)
    first, second = torch.triu_indices(axes.shape[2], axes.shape[2], 1, device=axes.device)
    return centres[:, :, None] + moves[:, :, first] + moves[:, :, second]


def _cheapest(goal: Goal, role: Role, points: Sample, multipliers: Tensor, count: int) -> Sample:
    """In distinct basins. `multipliers` are those at the points' centres."""
    cost, shortfall = _rows(goal, role, points).unbind(-1)
    shortfall = shortfall * multipliers.repeat_interleave(cost.shape[1] // multipliers.shape[1], 1)
    merit = cost + torch.maximum(_SHORTFALL * shortfall, _SURPLUS * shortfall)
    return points.take(
        distinct_in_groups(points.z, torch.where(points.inside, merit, torch.inf), count, _OTHER_BASIN)
    )


def _one_of_each_plateau(goal: Goal, found: Sample, role: Role, count: int) -> Tensor:
    """The best points. Atoms of one distribution tie too, but differ in q once its terms are weighed anew."""
    scores = goal.scores(found, role, _SLACK)
    ranked, order = scores.topk(min(_MOST_RANKED, scores.shape[1]), largest=False)
    weights = torch.arange(goal.duals.shape[1], device=scores.device, dtype=scores.dtype).sin()
    marks = found.q(goal.duals * weights).gather(1, order)
    alike = ((ranked[..., None] - ranked[:, None]).abs() < _TIE) & (
        (marks[..., None] - marks[:, None]).abs() < _MARK
    )
    stale = alike.tril(-1).any(2) | ~ranked.isfinite()
    return order.gather(1, stale.byte().argsort(dim=1, stable=True)[:, :count])


def _along_axes(goal: Goal, centres: Tensor) -> Tensor:
    """[question, centre, axis, stop, z]. The stops ascend, and include both ends and the centre itself."""
    count = min(max(_MOST_POINTS // centres.numel(), _FEWEST_STOPS), _MOST_STOPS)
    shares = torch.linspace(0, 1, count - 1, dtype=centres.dtype, device=centres.device)
    even = goal.low[:, None, :, None].lerp(goal.high[:, None, :, None], shares).expand(*centres.shape, -1)
    stops = torch.cat([even, centres[..., None]], 3).sort(3).values
    axes = torch.eye(centres.shape[2], dtype=torch.bool, device=centres.device)[:, None]
    return torch.where(axes, stops[..., None], centres[:, :, None, None])


def _rows(goal: Goal, role: Role, sample: Sample) -> Tensor:
    """The role's objective and constraint."""
    far = stand_in(sample.excess.dtype)
    both = torch.stack([sample.q(goal.duals), -sample.excess.clamp(-far, far)], 2)
    return both @ both.new_tensor(MIXES[role]).T
