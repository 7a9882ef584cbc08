"""Plans that share the risk otherwise among the ways in which a loss can fail.

The value at risk is often concave in that sharing, and it jumps where a failure mode leaves the support. So
other local optima lie at the ends: where one way cannot fail at all, or only one can. No local step leads
there, and the relaxation cannot see them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.tracked import Branch, distinct_peaks
from torchrcc.planning.descent import Optimum
from torchrcc.planning.master import Candidate
from torchrcc.planning.model import Model

_MOST = 3  # from one optimum. Each costs a descent, and any that wins is the start of as many again.


def reallocations(model: Model, optimum: Optimum) -> list[tuple[Candidate, list[Cut]]]:
    """Hopeful estimates of those optima, the best first, each with the guards that keep it there."""
    candidate, centre, proximal = optimum
    binding, guards, found = {id(cut) for cut, _ in candidate.binding}, list(centre.guards), []
    limiting = {model.owner(cut) for cut in (*centre.tangents, *centre.bundle) if id(cut) in binding}
    for name, each in centre.branches.items():
        if name in limiting and not each.branch.is_mean:
            for rest, peaks in _guarded(model, candidate.point, each.branch):
                estimate = model.master.refine(candidate.point, more=[rest, *peaks, *guards])
                found.append((estimate, peaks + guards))
    for guard in guards:
        if id(guard) in binding:
            others = [other for other in guards if other is not guard]
            found.append(
                (
                    model.master.refine(candidate.point, more=centre.tangents + others, proximal=proximal),
                    others,
                )
            )
    return sorted((each for each in found if each[0].feasible), key=lambda each: each[0].value)[:_MOST]


def _guarded(model: Model, point: np.ndarray, branch: Branch) -> Iterator[tuple[Cut, list[Cut]]]:
    """A guard on one of the branch's failure modes, or on all but one; and a tangent for the rest."""
    subproblem, (z, entries, masses) = model.subproblem, branch.tail()
    tops, losses = subproblem.peaks(model.at(point), z, entries)
    peaks, ways = distinct_peaks(subproblem, tops, entries, losses / model.scales[entries])
    for size in dict.fromkeys((1, len(peaks) - 1)) if len(peaks) > 1 else ():
        for chosen in itertools.combinations(range(len(peaks)), size):
            left = ~np.isin(ways, chosen)
            # The others share the risk that is freed, so by Cantelli's inequality they lie nearer the mean.
            nearer = subproblem.scenarios(z[left] * (masses[left].sum() / masses.sum()) ** 0.5).numpy()
            shares = masses[left] / model.scales[entries[left]]
            yield Cut(nearer, entries[left], shares / shares.sum()), [peaks[way] for way in chosen]
