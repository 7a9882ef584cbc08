"""A safe plan early, where the descent along the branches would take minutes to reach one.

Each entry of a joint constraint gets an equal part of its risk, and survives the scenarios that can carry
that part alone. Where single atoms are each entry's worst case, the plan is safe by Bonferroni's inequality.
"""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.subproblem.single_atoms import SingleAtoms
from torchrcc.planning.master import Candidate
from torchrcc.planning.model import Model

_MOST_STEPS = 12  # each adds the corners that the last plan has exposed, and fewer than the last


def cautious(model: Model, candidate: Candidate) -> Candidate | None:
    """Near an optimum of the relaxation. It still needs its audit. None if no constraint is joint."""
    joint = [name for name in model.auditor.chance if len(model.entries[name]) > 1]
    parts = {name: model.auditor.masses[name] / len(model.entries[name]) for name in joint}
    single = SingleAtoms(model.subproblem, parts)
    if not single.names:
        return None
    master, z = model.master, single.search(model.at(candidate.point), None)
    kept: list[Cut] = []
    for _ in range(_MOST_STEPS):
        cuts = [*map(Cut.at, model.subproblem.scenarios(z).numpy(), single.entries)]
        broken = np.flatnonzero(~(master.rows(cuts, candidate.point)[0] <= 0))
        if kept and not len(broken):
            break
        kept += [cuts[index] for index in broken] if kept else cuts
        candidate = master.refine(candidate.point, False, model.margins(candidate.point), kept)
        z = single.climb(model.at(candidate.point), z)[0]
    return candidate
