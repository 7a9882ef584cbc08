"""A safe plan early, where a descent with tracked distributions would take minutes to reach one.

Each entry of a joint constraint gets an equal part of its risk, and survives the scenarios that can carry
that part alone. Where single atoms are each entry's worst case, the plan is safe by Bonferroni's inequality.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut, values_of
from torchrcc.ambiguity.messages import Query, Separation
from torchrcc.ambiguity.moments.auditor import Auditor
from torchrcc.ambiguity.moments.subproblem.single_atoms import SingleAtoms

_MOST_STEPS = 12  # each adds the corners that the last plan has exposed, and fewer than the last


class Bonferroni(NamedTuple):
    """The allocation. Its cuts are for less than δ, so they are not valid."""

    single: SingleAtoms
    atoms: np.ndarray | None = None  # their z at the latest plan
    cuts: tuple[Cut, ...] = ()
    steps: int = 0

    def separate(self, query: Query) -> Separation:
        subproblem, plan = self.single.subproblem, query.proposal.plan
        at = subproblem.at(plan)
        atoms = self.single.search(at, None) if self.atoms is None else self.single.climb(at, self.atoms)[0]
        new = [*map(Cut.at, subproblem.scenarios(atoms).numpy(), self.single.entries)]
        if self.cuts:
            values = values_of(new, subproblem.losses, plan)
            new = [cut for cut, value in zip(new, values, strict=True) if value > 0]
        moved = Bonferroni(self.single, atoms, (*self.cuts, *new), self.steps + 1)
        local = [*moved.cuts, *filter(None, [query.knowledge.memory.guess])]
        return Separation(query.knowledge, bool(new) and self.steps < _MOST_STEPS, moved, local)


def equal_parts(auditor: Auditor) -> Bonferroni | None:
    """Returns None if no constraint is joint, or if single atoms have no closed form for this set."""
    widths = {name: len(auditor.losses.entries[name]) for name in auditor.losses.chance}
    parts = {name: auditor.masses[name] / width for name, width in widths.items() if width > 1}
    single = SingleAtoms(auditor.subproblem, parts)
    return Bonferroni(single) if single.names else None
