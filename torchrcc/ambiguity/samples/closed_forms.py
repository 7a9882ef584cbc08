"""The worst-case CVaR of a linear objective over a ball, as rows of a cone programme.

It is the CVaR over the rows, plus radius / δ times the length of the steepest slope in standard units. That
is always safe. It is exact if the support leaves the rows room to move so far.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.linear.closed_forms import ClosedForms
from torchrcc.ambiguity.linear.planes import Count, LinearLosses
from torchrcc.ambiguity.linear.regions import Region, Signs
from torchrcc.ambiguity.samples.ball import Table, first_masses, least
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Draft

_MOST_NUMBERS = (
    5_000_000  # in the table. A programme on more is slower than the descent, which keeps few rows.
)
_SAME = 1e-6  # of the worst case's rise above the mean: a bound that is this near is the audit's own


class TailMeans(Region):
    """The means of all the tails with a probability `share`, of all the distributions in the ball."""

    joins_planes = True

    def __init__(self, table: Table, share: float, radius: float) -> None:
        self.table, self.share, self.centre = table, share, table.centre
        self.distance = radius / share  # by which the tail's mean may move

    def worst(self, slopes: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(self._worst, -1, slopes)

    def _worst(self, slope: np.ndarray) -> np.ndarray:
        table, mass = self.table, self.share * self.table.count
        chosen = least(-table.rows @ slope, math.ceil(mass))
        ascent = table.scale * slope
        move = self.distance * table.scale * ascent / (np.linalg.norm(ascent) or 1.0)
        return first_masses(mass, len(chosen)) @ table.rows[chosen] / mass + move

    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        return np.array([slope @ self._worst(slope) for slope in slopes.toarray()])

    def written(self, draft: Draft, offsets: Affine, slopes: Affine, signs: Signs) -> Affine:
        """Every plane gets the CVaR of the highest of them, in Rockafellar and Uryasev's form."""
        table, count = self.table, len(offsets)
        if count == 1 and self.share == 1:
            mean = offsets + slopes.mapped(table.rows.mean(0)[None])
        else:
            # One offset is common to all the rows, and may be dense.
            own = draft.unknowns(draft.extent(offsets))
            draft.equate(own - offsets)
            planes, rows = np.arange(count).repeat(table.count), np.tile(np.arange(table.count), count)
            values = own[planes] + slopes.mapped(scipy.sparse.kron(scipy.sparse.eye_array(count), table.rows))
            size = draft.extent(values).max(keepdims=True)
            threshold, excess = draft.unknowns(size), draft.unknowns(size.repeat(table.count), lower=0.0)
            draft.require(values - threshold[0 * rows] - excess[rows])
            mean = threshold + excess.mapped(np.full((1, table.count), 1 / (self.share * table.count)))
        if self.distance:
            lengths = draft.lengths(
                slopes * np.tile(table.scale, count), np.arange(count).repeat(table.size), count
            )
            mean = mean + draft.maxima(lengths, np.zeros(count, dtype=int), 1) * self.distance
        return mean[np.zeros(count, dtype=int)]


class BallForms(ClosedForms):
    def __init__(self, table: Table, radius: float) -> None:
        self._table, self._radius, losses = table, radius, table.losses
        self.reach = np.maximum(-table.lower, table.upper)
        is_mean = losses.has_objective and losses.is_mean(OBJECTIVE) and table.rows.size <= _MOST_NUMBERS
        self._tails = TailMeans(table, losses.share(OBJECTIVE), radius) if is_mean else None

    def region(self, name: str, count: Count | None = None) -> Region | None:
        return self._tails if name == OBJECTIVE else None

    def proved(self, audit: Audit) -> Audit:
        """Returns the audit with its mean proved, if that is of one plane and the support is slack."""
        if self._tails is None or not math.isfinite(audit.loss):
            return audit
        linear = LinearLosses(self._table.losses, self.reach)
        if OBJECTIVE not in linear.counts or linear.counts[OBJECTIVE].total > 1:
            return audit
        plane = linear.at(audit.plan).take(slice(1))
        peak = self._tails.peaks(plane.slopes)[0]
        # The tail's mean adds up its rows, and rounding may have put any of them in its place.
        rounding = 3 * plane.errors[0] + 2 * self._table.count * np.finfo(float).eps * (
            plane.bulk[0] + abs(peak)
        )
        bound = float(plane.offsets[0] + peak + rounding)
        if not bound <= audit.loss + _SAME * (peak - plane.slope(0) @ self._table.centre) + 2 * rounding:
            return audit
        return replace(audit, loss=max(bound, audit.loss), objective_proved=True)

    def is_necessary(self, name: str, count: Count, signs: Signs) -> bool:
        """The bound is exact if, in any tail, the rows with room can spend the radius between them.

        Leave out the m rows with least room. The tail's others have a mass of at least δ − m / rows, and each
        has at least the next row's room. With several planes, the steepest may win only beyond the support.
        """
        if not self._radius or count.total > 1:
            return not self._radius
        table = self._table
        ahead = np.where(signs.rising, table.high - table.points, np.inf)
        rooms = np.sort(np.minimum(ahead, np.where(signs.falling, table.points - table.low, np.inf)).min(1))
        movable = table.losses.share(name) - np.arange(table.count) / table.count
        return bool((rooms[movable > 0] * movable[movable > 0] >= self._radius).any())
