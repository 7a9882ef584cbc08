"""A distribution of the set as it was stated, from the search of a wider one.

Where a mean has a range, a variance about that mean is not a linear condition, and the search widens it. Once
the mean is fixed it is linear again, so a linear programme can weigh the scenarios that the search has found.
"""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.moments.subproblem.bounds import Probability
from torchrcc.ambiguity.moments.subproblem.programme import WeightProgramme, on_used_atoms
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Points, WorstCase
from torchrcc.ambiguity.moments.system import MomentSystem

_MET = 1e-7  # in standard units: as nearly as the search's own distributions meet their moments
# Of each atom's distance from the mean, for a variance that was too large.
_SHRINKINGS = 0.99, 0.9, 0.7, 0.4, 0.0
_REFINEMENTS = 5  # of the body, each of which halves its atoms' distances from their middle
_FROM_THE_CLOUD = 512  # scenarios, which make up a variance that was too small


def in_the_stated_set(at: AtPlan, case: Probability) -> WorstCase | None:
    """Returns the case's best distribution if it is a member, else a bad one near it, or None."""
    space, best = case.space, case.best
    system = space.functions.system
    if not system.wider_note:
        return best
    mean = space.functions.scenarios(space.tensor(best.atoms.z)).cpu().numpy() @ best.weights
    lower, upper = space.standard_ranges(*_ranges_at(system, mean))
    moments = best.weights @ best.atoms.features
    if np.maximum(lower - moments, moments - upper).max() <= _MET:
        return best
    middle = best.weights @ best.atoms.z
    nearer = [middle + share * (best.atoms.z - middle) for share in _SHRINKINGS]
    (more,) = at.points([case.question], [np.vstack([*nearer, space.cloud[:_FROM_THE_CLOUD].cpu().numpy()])])
    pool = Points.joined(case.columns(), more)
    # The wider set is the stated one where a mean is at an end of its range, so the worst is often there.
    least, most = system.moments.means
    nearest_ends = np.where(mean > system.centre.numpy(), most, least)
    means = mean, np.where(np.isfinite(nearest_ends), nearest_ends, mean)
    members = [_likeliest_with_mean(at, case, pool, each) for each in means]
    return max(filter(None, members), key=lambda member: member.value, default=None)


def _likeliest_with_mean(at: AtPlan, case: Probability, pool: Points, mean: np.ndarray) -> WorstCase | None:
    lower, upper = case.space.standard_ranges(*_ranges_at(case.space.functions.system, mean))
    found = None
    for _ in range(_REFINEMENTS):
        failing = pool.excess > case.question.margin
        solution = WeightProgramme(pool.features, lower, upper).maximise(1.0 * failing)
        if solution is None:
            break
        found = on_used_atoms(pool, solution[0], failing, float(solution[0] @ failing), case.best.dual)
        pool = Points.joined(pool, *at.points([case.question], [_gathered(found)]))
    return found


def _gathered(found: WorstCase) -> np.ndarray:
    """Returns atoms nearer to the middle of the body. Those would leave more of the variance to the tail."""
    body = ~found.tail | found.tail.all()
    z = found.atoms.z[body]
    middle = np.average(z, 0, found.weights[body])
    return np.vstack([middle, (middle + z) / 2])


def _ranges_at(system: MomentSystem, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the ranges of the system's features, over the stated distributions that have this mean."""
    stated, means, (first, second) = system.moments, system.means.numpy(), system.pairs.numpy()
    offset = mean.clip(*stated.means) - system.centre.numpy()
    spreads = (
        stated.variances[:, first] if stated.covariances is None else stated.covariances[:, first, second]
    )
    ranges = np.stack([system.lower.numpy(), system.upper.numpy()])
    ranges[:, : len(means)] = offset[means]
    ranges[:, len(means) : len(means) + len(first)] = spreads + offset[first] * offset[second]
    return ranges[0], ranges[1]
