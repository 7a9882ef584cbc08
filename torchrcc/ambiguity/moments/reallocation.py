"""Other ways to divide a loss's risk among its failure modes.

The value at risk is often concave in that division, and it jumps where a failure mode leaves the support. So
other local optima lie at the extremes: where one mode cannot fail at all, or only one can. No local step
leads there, and the relaxation cannot see them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from torchrcc.ambiguity.cuts import Cut, owner
from torchrcc.ambiguity.messages import Neighbour, Query
from torchrcc.ambiguity.moments.separation import Allocation
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.moments.tracked import Tracked, distinct_peaks


def reallocations(subproblem: Subproblem, query: Query) -> list[Neighbour]:
    """Returns allocations with more robust cuts where a tangent binds, and with a binding one dropped."""
    allocation: Allocation = query.allocation
    valid = set(map(id, query.knowledge.cuts))
    local = [cut for cut, _ in query.proposal.binding if id(cut) not in valid]
    # Of the local cuts, only a tangent has derivatives in δ.
    limiting = {owner(cut, subproblem.losses) for cut in local if cut.shifts is not None}
    held = {cut.entries[0] for cut in local if cut.shifts is None}
    found = []
    for name, each in allocation.followed.items():
        if name in limiting and not each.tracked.is_mean:
            for rest, peaks in _extremes(subproblem, query, each.tracked):
                robust = [*peaks, *allocation.robust]
                found.append(Neighbour(Allocation(robust), [rest, *robust]))
    tangents = [each.tangent for each in allocation.followed.values() if each.tangent]
    for dropped in allocation.robust:
        if dropped.entries[0] in held:
            robust = [cut for cut in allocation.robust if cut is not dropped]
            found.append(Neighbour(Allocation(robust), [*tangents, *robust], nearby=True))
    return found


def _extremes(subproblem: Subproblem, query: Query, tracked: Tracked) -> Iterator[tuple[Cut, list[Cut]]]:
    """Yields robust cuts on one failure mode, or on all but one, after a rough tangent for the rest."""
    scales, (z, entries, masses) = query.knowledge.memory.scales, tracked.tail()
    tops, losses = subproblem.peaks(subproblem.at(query.proposal.plan), z, entries)
    peaks, modes = distinct_peaks(subproblem, tops, entries, losses / scales[entries])
    if len(peaks) < 2:
        return
    for size in sorted({1, len(peaks) - 1}):
        for chosen in itertools.combinations(range(len(peaks)), size):
            left = ~np.isin(modes, chosen)
            # The others share the risk that is freed, so by Cantelli's inequality they lie nearer the mean.
            nearer = subproblem.scenarios(z[left] * (masses[left].sum() / masses.sum()) ** 0.5).numpy()
            shares = masses[left] / scales[entries[left]]
            yield Cut(nearer, entries[left], shares / shares.sum()), [peaks[mode] for mode in chosen]
