"""The local cuts of a descent about one plan, and what they say of a step to another."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut, owner
from torchrcc.ambiguity.messages import Separation
from torchrcc.ambiguity.undefined import as_worst
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.master import Candidate, Master

_MOST_EARLIER = 8  # tangents of one loss. Each kink needs one, and few meet at an optimum.
# A violation costs so many times its multiplier. Over 1 that is exact, and under 2 a full Newton step passes.
_PENALTY = 1.5


class Bundle(NamedTuple):
    """A plan, what the oracle found there, and earlier plans' tangents, which show the far side of a kink."""

    point: np.ndarray
    found: Separation
    earlier: Sequence[Cut] = ()

    @property
    def tangents(self) -> list[Cut]:
        return [tangent.cut for tangent in self.found.tangents.values()]

    @property
    def cuts(self) -> list[Cut]:
        """All that hold only near this plan."""
        return [*self.tangents, *self.found.local, *self.earlier]

    def has_tangent(self, cut: Cut) -> bool:
        """Returns whether the cut is a tangent at this plan or at an earlier one."""
        return any(cut is own for own in (*self.tangents, *self.earlier))


def _name(master: Master, cut: Cut) -> str:
    assert master.losses is not None
    return owner(cut, master.losses)


def _values(master: Master, cuts: Sequence[Cut], point: np.ndarray) -> np.ndarray:
    return as_worst(master.cut_rows(cuts, point)[0])


def joined(master: Master, centre: Bundle, other: Bundle) -> Bundle:
    """Returns the centre with the other plan's tangents among its earlier ones.

    The worst case need not be convex, so a tangent that passes above it at the centre is mirrored below it.
    One from beyond a jump says nothing here, and neither do those before it.
    """
    earlier = []
    for name, here in centre.found.tangents.items():
        there = other.found.tangents.get(name)
        if there is None or here.valid or here.piece != there.piece:
            continue
        cuts = [*(cut for cut in centre.earlier if _name(master, cut) == name), there.cut][-_MOST_EARLIER:]
        if here.cut.tilt is not None:  # those with no tilt would bring back the kink that it removes
            cuts = [cut for cut in cuts if cut.tilt is not None]
        height, *values = _values(master, [here.cut, *cuts], centre.point)
        for cut, value in zip(cuts, values, strict=True):
            if math.isfinite(value) and math.isfinite(height):
                earlier.append(cut.raised(-2 * max(value - height, 0.0)))
    return centre._replace(earlier=earlier)


def overlooked_gain(master: Master, centre: Bundle, trial: Bundle, candidate: Candidate) -> float:
    """Returns what a step might still have gained, where the centre's tangents proved too high."""
    tilted = [any(cut.tilt is not None for cut in each.tangents) for each in (centre, trial)]
    if tilted == [False, True]:
        return math.inf  # the step may have ended on a kink that only the centre's tangent has
    values = dict(zip(trial.found.tangents, _values(master, trial.tangents, trial.point), strict=True))
    worth = 0.0
    for cut, multiplier in candidate.binding:
        name = _name(master, cut)
        if centre.has_tangent(cut) and name in values:
            level = candidate.value if name == OBJECTIVE else 0.0
            worth += multiplier * max(level - values[name], 0.0)
    return worth


def violation(master: Master, at: Bundle) -> float:
    """Returns the highest of the chance constraints' local cuts at their own plan."""
    cuts = [cut for cut in (*at.tangents, *at.found.local) if not master.is_objective(cut)]
    return float(_values(master, cuts, at.point).max(initial=-np.inf))


def merit(master: Master, at: Bundle, candidate: Candidate) -> float:
    """Returns an exact penalty function at the bundle's plan, with the candidate's multipliers.

    Less is better.
    """
    scales = at.found.scales

    def unit(cut: Cut) -> float:
        """It makes the cuts of one loss comparable, whatever the units of their entries."""
        if scales is None or master.is_objective(cut):
            return 1.0
        return float(scales[cut.entries].min() if cut.weights is None else cut.weights @ scales[cut.entries])

    cuts = [*at.tangents, *at.found.local, *master.cuts]
    highest: dict[str, float] = {}
    for cut, value in zip(cuts, _values(master, cuts, at.point), strict=True):
        name = _name(master, cut)
        highest[name] = max(highest.get(name, -math.inf), value / unit(cut))
    total = highest.pop(OBJECTIVE) if OBJECTIVE in highest else master.space.certain_rows(at.point)[0][0]
    for cut, multiplier in candidate.binding:
        total += _PENALTY * multiplier * unit(cut) * max(highest.get(_name(master, cut), 0.0), 0.0)
    return float(total)


def change_of_gradient(master: Master, centre: Bundle, trial: Bundle, candidate: Candidate) -> np.ndarray:
    """Returns how the Lagrangian's gradient at the trial plan has changed, from the atoms' moving alone."""
    old, new, multipliers = [], [], []
    for cut, multiplier in candidate.binding:
        if (pair := _before_and_after(master, cut, centre, trial)) is not None:
            old.append(pair[0])
            new.append(pair[1])
            multipliers.append(multiplier)
    changes = master.cut_rows(new, trial.point)[1] - master.cut_rows(old, trial.point)[1]
    return np.array(multipliers) @ changes


def _before_and_after(master: Master, cut: Cut, centre: Bundle, trial: Bundle) -> tuple[Cut, Cut] | None:
    """Returns a binding cut at the centre and at the trial plan, if it moves smoothly between them."""
    name, entry = _name(master, cut), int(cut.entries[0])
    before, after = centre.found.tangents.get(name), trial.found.tangents.get(name)
    if before is not None and (before.valid or centre.has_tangent(cut)):
        return (before.cut, after.cut) if after is not None and before.piece == after.piece else None
    if entry in centre.found.sliding and entry in trial.found.sliding:
        return centre.found.sliding[entry], trial.found.sliding[entry]
    return None
