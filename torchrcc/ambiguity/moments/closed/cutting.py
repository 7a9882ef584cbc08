"""Cuts in closed form: each plane of a loss, in the worst scenario of its region."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.cuts import Cut, size_of_terms, values_of
from torchrcc.ambiguity.messages import Query, Separation, Stage
from torchrcc.ambiguity.moments.auditor import SEARCH_ROOM
from torchrcc.ambiguity.moments.closed.forms import MomentForms
from torchrcc.ambiguity.oracle import LEAST_MARGIN
from torchrcc.model.declarations import OBJECTIVE

_ROUNDING = 1e-12  # of a loss
# A cautious plan's cuts are made for this share of their probability. It is then safe after a few steps,
# where cuts for all of it would only come ever nearer.
_CAUTION = 0.98
_ROUGH = 1e-2  # of its spread: how near a cautious plan's objective need be to its cuts


class Cautious(NamedTuple):
    """The allocation that divides each δ among its loss's planes. Its cuts are safe, but not valid."""

    cuts: tuple[Cut, ...] = ()


class _Worst(NamedTuple):
    """Each plane of some losses, in its worst scenario."""

    cuts: list[Cut]
    entries: np.ndarray
    values: np.ndarray
    spreads: np.ndarray
    slides: np.ndarray  # whether that scenario moves smoothly with the plan


class Cutter:
    def __init__(self, forms: MomentForms, names: Collection[str], divided: bool = True) -> None:
        """If δ is `divided` among a loss's planes, its cuts are safe. Otherwise each plane has it all."""
        self.forms, self.losses, self.names, self._divided = forms, forms.losses, names, divided
        self._masses = {
            name: forms.mass(name, forms.linear.counts[name] if divided else None) for name in names
        }
        self.owns = np.array([name in names for name in self.losses.owners], dtype=bool)  # by entry
        self._is_objective = np.array(self.losses.owners) == OBJECTIVE

    def _worst(self, plan: Tensor, share: float = 1.0) -> _Worst:
        """The regions are for this `share` of their probability."""
        forms, planes = self.forms, self.forms.linear.at(plan)
        planes = planes.take(self.owns[planes.entries])
        masses = share * np.array([self._masses[self.losses.owners[entry]] for entry in planes.entries])
        slopes = planes.slopes.toarray()
        scenarios, slides = np.zeros_like(slopes), np.zeros(len(slopes), dtype=bool)
        for mass in set(masses.tolist()):
            region, own = forms.cases.region(mass), masses == mass
            scenarios[own], slides[own] = region.worst(slopes[own]), region.is_curved
        cuts = [*map(Cut.at, scenarios, planes.entries.tolist())]
        values = planes.offsets + (slopes * scenarios).sum(1)
        return _Worst(cuts, planes.entries, values, forms.auditor.spreads(planes), slides)

    def first(self) -> list[Cut]:
        """Returns each entry at its region's centre.

        The first search then finds the best plan with no caution, and a descent from there leads to the edge
        of the safe plans. An optimum on that edge may have too small a basin to be found in any other way.
        """
        centres = {name: self.forms.cases.region(mass).centre for name, mass in self._masses.items()}
        return [
            Cut.at(centres[name], entry) for entry, name in enumerate(self.losses.owners) if name in centres
        ]

    def _are_new(self, worst: _Worst, known: Sequence[Cut], plan: Tensor, level: float) -> np.ndarray:
        """Returns which scenarios are over their level, and over every known cut of their entry."""
        known = [cut for cut in known if self.owns[cut.entries[0]] and len(cut.entries) == 1]
        highest = np.where(self._is_objective, level, 0.0)
        np.maximum.at(
            highest,
            np.array([cut.entries[0] for cut in known], dtype=int),
            values_of(known, self.losses, plan),
        )
        limits = (highest + _ROUNDING * np.abs(highest))[worst.entries]
        # The margins cover twice this allowance.
        return worst.values > limits + SEARCH_ROOM.loss / 2 * worst.spreads

    def violated(self, plan: Tensor, known: Sequence[Cut], level: float) -> list[Cut]:
        """Returns the cuts that a plan breaks, if its objective is to be at most `level`."""
        if not self.names:
            return []
        worst = self._worst(plan)
        return [worst.cuts[index] for index in np.flatnonzero(self._are_new(worst, known, plan, level))]

    def separate(self, query: Query) -> Separation:
        known = query.knowledge.cuts
        if query.stage is Stage.START and sum(self.owns[cut.entries[0]] for cut in known) <= self.owns.sum():
            new = self._worst(query.proposal.plan).cuts  # the next search should see every entry's worst case
        else:
            new = self.violated(query.proposal.plan, known, query.proposal.value)
        sliding = self.sliding(query.proposal.plan) if query.stage is Stage.STEP else {}
        found = bool(new) and query.stage is not Stage.START
        violated = found
        if query.stage is Stage.SAFETY and self._divided:  # now even rounding counts
            excess = self.forms.excess(query.proposal.plan, divided=True)
            violated |= bool((excess[self.owns & ~self._is_objective] > 0).any())
        return Separation(query.knowledge.with_cuts(new), violated, sliding=sliding, excluded=found)

    def sliding(self, plan: Tensor) -> dict[int, Cut]:
        """Returns, by entry, the cut of its highest plane, if that moves smoothly with the plan."""
        if not any(self.forms.cases.region(mass).is_curved for mass in set(self._masses.values())):
            return {}
        worst = self._worst(plan)
        return {int(worst.entries[at]): worst.cuts[at] for at in worst.values.argsort() if worst.slides[at]}

    def cautiously(self, query: Query) -> Separation:
        """Returns local cuts, until the plan is safe."""
        plan, cuts = query.proposal.plan, query.allocation.cuts
        worst = self._worst(plan)
        limits = np.where(
            self._is_objective[worst.entries], query.proposal.value + _ROUGH * worst.spreads, 0.0
        )
        new = np.flatnonzero((worst.values > limits) | (not cuts))
        further = self._worst(plan, _CAUTION).cuts if len(new) else []
        cuts = (*cuts, *(further[index] for index in new))
        local = [*cuts, *filter(None, [query.knowledge.memory.guess])]
        return Separation(query.knowledge, bool(len(new)), Cautious(cuts), local)

    def margins(self, plan: Tensor) -> np.ndarray:
        """Returns the room that each entry needs beside its cuts, for an audit to pass."""
        if not self.names:
            return np.zeros(self.losses.count)
        worst, planes = self._worst(plan), self.forms.linear.at(plan)
        margins, reached = np.zeros(self.losses.count), np.full(self.losses.count, -np.inf)
        np.maximum.at(margins, worst.entries, SEARCH_ROOM.loss * worst.spreads)
        np.maximum.at(reached, worst.entries, worst.values)
        errors = np.zeros(self.losses.count)
        np.maximum.at(errors, planes.entries, planes.errors)
        # An audit bounds a peak from above, and a cut from below. Far from binding, its bound is left loose.
        with np.errstate(invalid="ignore"):
            excess = self.forms.excess(plan, divided=True)
            gaps = np.where(excess > 0, np.nan_to_num(excess - reached, posinf=0.0), 0.0)
        margins += 2 * np.maximum(gaps, errors) + LEAST_MARGIN * size_of_terms(worst.cuts, self.losses, plan)
        return margins * (self.owns & ~self._is_objective)
