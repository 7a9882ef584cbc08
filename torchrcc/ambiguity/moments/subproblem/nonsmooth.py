"""Finish a pricing problem whose best point is not where Newton's method converged.

That happens where many kinks meet, as on a support Σ|z| ≤ Γ, and at a step or a border of NaN. An upper bound
must not rest on a local solve that has stalled.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.goal import Goal, Role
from torchrcc.ambiguity.moments.subproblem.local_search import LocalSearch, Starts
from torchrcc.ambiguity.moments.subproblem.polyhedral import Polyhedron
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Sample
from torchrcc.ambiguity.undefined import UNDEFINED
from torchrcc.diffusion.engine import Engine
from torchrcc.solvers.kelley import kelley
from torchrcc.solvers.local_problem import Rows
from torchrcc.solvers.refinement import refine

_LEAD = 1e-8  # by which a point must beat every converged one
_NEIGHBOURS = 64
_SAMPLING_STEPS = 40
_SAMPLED_DIMENSIONS = 2  # in more, random neighbours seldom find the way along a kink
_INSIDE = 1e-12  # of the constraints, since a point that rounding leaves outside is lost


def finished(
    at: AtPlan,
    goal: Goal,
    found: Sample,
    settled: Mapping[Role, Sample],
    local: LocalSearch,
    engine: Engine,
    polyhedral: bool,
) -> Sample:
    """`found`, with better points for each role whose best is ahead of all that are `settled`."""
    polyhedron = Polyhedron(at.space, engine.check) if polyhedral else None
    for role in goal.distinct_roles:
        scores, best = goal.scores(found, role).min(1, keepdim=True)
        (open_,) = (scores[:, 0] < goal.scores(settled[role], role).amin(1) - _LEAD).nonzero(as_tuple=True)
        if not len(open_):
            continue
        leaders, part = found.take(best), goal.take(open_)
        z = leaders.z[open_]
        if z.shape[2] > _SAMPLED_DIMENSIONS:
            ends = []
            for row in open_[:, None]:
                own, start = goal.take(row), Starts(leaders.z[row], leaders.places[row], [role])
                corners = _corners(own, start, local, polyhedron) if polyhedron else None
                ends.append(
                    _along_kinks(own, start, local, engine)
                    if corners is None
                    else _best(at, own, role, corners)
                )
            z = torch.cat([z, torch.cat(ends)], 1)
        ends_z = leaders.z.index_copy(0, open_, _sampled(at, part, role, z, engine))
        found = Sample.joined(found, at.sample(goal.batch, ends_z))
    return found


def at_borders_of_nan(at: AtPlan, goal: Goal, found: Sample, engine: Engine) -> Sample:
    """`found`, with the least q near its best undefined point. No slope leads there, so it is never ahead."""
    undefined = found._replace(inside=found.inside & (found.excess >= UNDEFINED))
    if Role.LEAST_Q_FAILING not in goal.roles or not undefined.inside.any():
        return found
    best = found.take(goal.scores(undefined, Role.LEAST_Q_FAILING).argmin(1, keepdim=True))
    ends = _sampled(at, goal, Role.LEAST_Q_FAILING, best.z, engine)
    return Sample.joined(found, at.sample(goal.batch, ends))


def _best(at: AtPlan, goal: Goal, role: Role, z: Tensor) -> Tensor:
    return z.take_along_dim(goal.scores(at.sample(goal.batch, z), role).argmin(1)[:, None, None], 1)


def _corners(goal: Goal, start: Starts, local: LocalSearch, polyhedron: Polyhedron) -> Tensor | None:
    """The optimum of each entry that has one, if q is linear, for then each is a linear programme."""
    (role,), z = start.roles, start.z[0, 0].cpu().numpy()
    count = 1 if role == Role.LEAST_Q else goal.batch.entries.shape[1]
    places = torch.arange(count, device=start.z.device)[None]
    aim, dual = local.problem(goal, Starts(start.z, places, [role] * count))
    if dual.square[:, 1:, 1:].any():
        return None
    at = local.newton.begin(aim, dual, start.z.expand(1, count, -1), 0.0)[1]
    values = torch.stack([at.value, at.constraints[..., 0]], 2)[0].cpu().numpy()
    slopes = torch.stack([at.slope, at.normals[:, :, 0]], 2)[0].cpu().numpy()
    corners = [polyhedron.corner(z, *rows) for rows in zip(values, slopes, strict=True)]
    if corners[int(start.places[0, 0]) % count] is None:
        return None
    return start.z.new_tensor(np.array([[corner for corner in corners if corner is not None]]))


def _along_kinks(goal: Goal, start: Starts, local: LocalSearch, engine: Engine) -> Tensor:
    """The refinement that the plans get, which keeps the tangent planes on each side of a kink."""
    aim, dual = local.problem(goal, start)
    low, width = goal.low[0].cpu().numpy(), (goal.high - goal.low)[0].cpu().numpy().clip(1e-300)

    def problem(point: np.ndarray) -> Rows:
        engine.check()
        at = local.newton.begin(aim, dual, goal.low.new_tensor(low + width * point)[None, None], 0.0)[1]
        values = torch.cat([at.value[0], at.constraints[0, 0] + _INSIDE]).cpu().numpy()
        jacobian = torch.cat([at.slope[0], at.normals[0, 0]]).cpu().numpy()
        return Rows(values / width.max(), jacobian * width / width.max(), 1, 0)

    with np.errstate(all="ignore"):
        refined = refine(problem, ((start.z[0, 0].cpu().numpy() - low) / width).clip(0, 1))
        point = refined.point if refined.stationary else kelley(problem, refined).point
    return goal.low.new_tensor(low + width * point).clamp(goal.low, goal.high)[None]


def _sampled(at: AtPlan, goal: Goal, role: Role, z: Tensor, engine: Engine) -> Tensor:
    """A pattern search, from the best of `z`: keep the best of many neighbours, and adapt their distance."""
    count, _, size = z.shape
    centres = _best(at, goal, role, z)
    radii, trend = z.new_full((count, 1, 1), 0.03), torch.zeros_like(centres)
    following = (torch.arange(_NEIGHBOURS, device=z.device) % 2)[:, None]
    for _ in range(_SAMPLING_STEPS):
        engine.check()
        draws = engine.uniform(2, count, _NEIGHBOURS, 1).to(z.dtype)
        moves = radii * (4 * draws[0] - 3).exp() * engine.noise(count, _NEIGHBOURS, size) / size**0.5
        moves = moves + following * (trend * (4 * draws[1] - 1) - 0.7 * moves)  # half go on as they went
        z = torch.cat([centres, (centres + moves).clamp(goal.low[:, None], goal.high[:, None])], 1)
        best = goal.scores(at.sample(goal.batch, z), role).argmin(1)[:, None, None]
        moved = z.take_along_dim(best, 1) - centres
        centres, trend = z.take_along_dim(best, 1), 0.6 * trend + moved
        radii = torch.where(best > 0, (radii * moved.norm(dim=2, keepdim=True)).sqrt(), 0.25 * radii)
        if radii.max() < 1e-10:
            break
    return centres
