"""What a covariance allows: the mean of a part with probability p lies in an ellipsoid, and in the ranges.

A slope a is split as c + ν. The ellipsoid bounds c · w by c · μ + k √(cᵀΣc), and the ranges bound ν · w. Any
ν gives a safe bound, and the multipliers of a small cone programme give the best.

Where Σ is known within M ± R, entry by entry, cᵀΣc is at most cᵀMc + |c|ᵀR|c|.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torchrcc.ambiguity.linear.regions import Box, Region, Signs
from torchrcc.ambiguity.moments.closed.marginals import Marginals, mass_for, multiple_for
from torchrcc.ambiguity.moments.closed.shape import Shape, root_of
from torchrcc.solvers import clarabel, continuous
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Answer, Draft

_ROUNDING = np.finfo(float).eps
_HALVINGS = 12  # of the share of R that leaves a covariance, where all of it does not
_SEMIDEFINITE = (
    -1e-6
)  # the least eigenvalue of correlations that are taken for such, as when they are declared
_ALL_RANGED = 1e-7  # of a plane's spread: what a solver leaves of a slope that the ranges bound whole
_FAR = 10  # times a plane's own distance from failing: an end of a range that is further will not matter

Cuts = tuple[np.ndarray, np.ndarray]


class Split(NamedTuple):
    """A slope's worst scenario in the ranges, and the part of the slope that the ranges bound."""

    scenario: np.ndarray
    multiple: float  # of the scenario, in deviations
    ranged: np.ndarray  # ν


class Covariance:
    def __init__(self, marginals: Marginals, limits: np.ndarray) -> None:
        """`limits` are the least and the greatest of each entry."""
        self.marginals, self.deviations = marginals, marginals.deviations
        self.lower, self.upper = marginals.lower, marginals.upper
        self.means = Box(marginals.means[0], marginals.means[1], marginals.centre)
        self.is_known = np.array_equal(*limits)
        self.is_exact = self.is_known and np.array_equal(*marginals.means)
        most = np.outer(self.deviations, self.deviations)
        self._is_empty = bool(
            ((limits[0] > most * (1 - _SEMIDEFINITE)) | (limits[1] < -most * (1 - _SEMIDEFINITE))).any()
        )
        least, greatest = limits if self.is_known else limits.clip(-most, most)
        self.middle, self.radius = (least + greatest) / 2, (greatest - least) / 2
        self._shapes: dict[bytes, Shape | None] = {}

    def spreads(self, slopes: np.ndarray) -> np.ndarray:
        """Returns the most that each slope's product with the scenario can deviate, whatever the rounding."""
        sizes = np.abs(slopes)
        variances = ((slopes @ self.middle) * slopes).sum(-1)
        if not self.is_known:
            variances += ((sizes @ self.radius) * sizes).sum(-1)
        rounding = 2 * (len(self.middle) + 8) * _ROUNDING * (sizes @ self.deviations) ** 2
        return np.sqrt(variances.clip(0) + rounding)

    def shape(self, slope: np.ndarray) -> Shape | None:
        """Returns the covariance of the set that is worst for a slope, or nearly. None if none is found."""
        signs = np.where(slope < 0, -1.0, 1.0) if not self.is_known else np.ones(0)
        key = signs.tobytes()
        if key not in self._shapes:
            self._shapes = {key: self._shape(signs)}
        return self._shapes[key]

    def _shape(self, signs: np.ndarray) -> Shape | None:
        if self._is_empty:  # some covariance is to be greater than its two variances allow
            return None
        change = self.radius if self.is_known else self.radius * np.outer(signs, signs)
        share = 1.0
        if not self.is_known and self._least_eigenvalue(self.middle + change) < _SEMIDEFINITE:
            if self._least_eigenvalue(self.middle) < _SEMIDEFINITE:
                return None
            share = 0.0
            for step in 0.5 ** np.arange(1, 1 + _HALVINGS):
                share += step * (self._least_eigenvalue(self.middle + (share + step) * change) >= 0)
        return Shape(self.middle + share * change, self.marginals)

    def _least_eigenvalue(self, matrix: np.ndarray) -> float:
        units = np.where(self.deviations > 0, self.deviations, 1.0)
        return float(np.linalg.eigvalsh(matrix / np.outer(units, units))[0])

    @cached_property
    def _exchange(self) -> tuple[float, bool]:
        """The share of the variances to move from M to R, and whether both are then semidefinite."""
        spare, needed = self._least_eigenvalue(self.middle), -self._least_eigenvalue(self.radius)
        return max(needed, min(spare, 0.0)), needed <= spare - _SEMIDEFINITE

    @property
    def is_tight(self) -> bool:
        """Whether the bound on cᵀΣc is reached for every c."""
        return self.is_known or self._exchange[1]

    @cached_property
    def factors(self) -> tuple[csr_array, csr_array]:
        """Triangular F and G. ‖F c‖² + ‖G |c|‖² is at least that bound, and equal to it if it is tight."""
        moved = 0.0 if self.is_known else self._exchange[0] * np.diag(self.deviations**2)
        factors = []
        for matrix in (self.middle - moved, self.radius + moved):
            factor = np.linalg.qr(root_of(matrix, self.deviations)[0].T, "r")
            # Zeros that rounding has filled would make a sparse covariance dense.
            factors.append(csr_array(factor * (np.abs(factor) > len(matrix) * _ROUNDING * self.deviations)))
        return factors[0], factors[1]

    def split(self, slope: np.ndarray, multiple: float = 0.0, height: float | None = None) -> Split | None:
        """Returns a member's highest scenario within `multiple` deviations, or its nearest at a `height`."""
        shape, mean = self.shape(slope), self.means.worst(slope)
        if shape is None:
            return None
        root = shape.root
        ascent = slope @ root
        if not (spread := float(np.linalg.norm(ascent))):
            return Split(mean, 0.0, 0 * slope)
        reach = multiple if height is None else max(height - slope @ mean, 0.0) / spread
        point, ranged = reach * ascent / spread, 0 * slope
        # Only the ends that are passed become rows, so the programme is small even if the set is not.
        ends, sides = np.r_[self.lower, self.upper], np.repeat([-1.0, 1.0], len(slope))
        passed = np.zeros(len(ends), dtype=bool)
        while (new := ~passed & (sides * (np.tile(mean + root @ point, 2) - ends) > 0)).any():
            passed |= new
            parameters = np.flatnonzero(passed) % len(slope)
            units = sides[passed] / self.deviations[parameters]
            normals, rooms = (
                units[:, None] * root[parameters],
                units * (ends[passed] - mean[parameters]),
            )
            found = _on_ball_within(ascent / spread, normals, rooms, reach, nearest=height is not None)
            if found is None:
                return None
            point, ranged = found[0], np.bincount(parameters, spread * units * found[1], len(slope))
        scenario = (mean + root @ point).clip(self.lower, self.upper)
        return Split(scenario, float(np.linalg.norm(point)), ranged)

    def written(
        self, draft: Draft, slopes: Affine, signs: Signs, cuts: Cuts
    ) -> tuple[Affine, Affine, Affine]:
        """Returns expressions for each plane's A and s, as `parts` has them, and for its ν at the `cuts`."""
        count, size = signs.rising.shape
        rising, falling = signs.rising.copy(), signs.falling.copy()
        swings = draft.extent(slopes).reshape(count, size) @ self.deviations
        starts, ranged = Affine.constants(np.zeros(count)), Affine.constants(np.zeros(count * size))
        for own, side, ends in ((cuts[0], -1, self.lower), (cuts[1], 1, self.upper)):
            planes, parameters = np.repeat(np.arange(count), len(own)), np.tile(own, count)
            part = draft.unknowns(swings[planes] / self.deviations[parameters], lower=0.0) * side
            starts = starts + (part * ends[parameters]).summed(planes, count)
            ranged = ranged + part.summed(planes * size + parameters, count * size)
            rising[:, own] = falling[:, own] = True
        rest, each = slopes - ranged, scipy.sparse.eye_array(count)
        of_slopes, of_sizes = self.factors
        vectors = [rest.mapped(scipy.sparse.kron(each, of_slopes))]
        if of_sizes.shape[0]:
            vectors.append(
                _sizes(draft, rest, rising.ravel(), falling.ravel()).mapped(scipy.sparse.kron(each, of_sizes))
            )
        groups = np.concatenate([np.repeat(np.arange(count), len(part) // count) for part in vectors])
        spreads = draft.lengths(Affine.stacked(vectors), groups, count)
        return self.means.written(draft, starts, rest, Signs(rising, falling)), spreads, ranged

    def cuts(self, multiple: float) -> Cuts:
        """Returns the parameters whose lower ends cut the ellipsoid, and those whose upper ends do."""
        reach = multiple * self.deviations
        return np.flatnonzero(self.means.bottom - reach < self.lower), np.flatnonzero(
            self.means.top + reach > self.upper
        )

    def ranged(
        self, slope: np.ndarray, split: Split | None, multiple: float, room: float | None = None
    ) -> np.ndarray:
        """Returns the best ν for the peak within `multiple` deviations, or for the risk beyond a `room`.

        With exact moments that is the split's. With ranges the worst member depends on ν's own signs.
        """
        if split is not None and (self.is_exact or (self.is_tight and not split.ranged.any())):
            return split.ranged
        cuts = self.cuts(multiple) if room is None else self.cuts(_FAR * multiple)
        if not any(map(len, cuts)):
            return 0 * slope
        # The risk falls with (room − A) / s. That ratio is made linear by scaling the slope until room − A is
        # 1.
        draft, unit = Draft(), float(np.abs(slope) @ self.deviations) or 1.0
        scale = draft.unknowns(np.ones(1), *((1.0, 1.0) if room is None else (0.0, np.inf)))
        signs = Signs((slope > 0)[None], (slope < 0)[None])
        start, spread, ranged = self.written(draft, scale.mapped(slope[:, None]), signs, cuts)
        draft.cost = start + spread * multiple if room is None else spread
        if room is not None:
            draft.require(start - scale * room + unit)
        found = continuous.minimise(draft.programme())
        return (
            ranged.at(found.values) / found.values[0]
            if isinstance(found, Answer) and found.values[0]
            else 0 * slope
        )

    def parts(self, slope: np.ndarray, ranged: np.ndarray) -> tuple[float, float]:
        """Returns A and s, such that A + k s bounds the slope's peak for every k."""
        rest, used = slope - ranged, ranged != 0
        at_ends = ranged[used] * np.where(ranged > 0, self.upper, self.lower)[used]
        at_means = rest * self.means.worst(rest)
        rounding = (len(slope) + 8) * _ROUNDING * (np.abs(at_ends).sum() + np.abs(at_means).sum())
        return float(at_ends.sum() + at_means.sum() + rounding), float(self.spreads(rest))

    def risk(self, slope: np.ndarray, room: float, ranged: np.ndarray) -> float:
        """Returns a bound on the probability that the slope's product with the scenario is above `room`."""
        start, spread = self.parts(slope, ranged)
        if room <= start or not spread:
            return float(room < start or spread > 0)
        return mass_for((room - start) / spread)


def _on_ball_within(
    ascent: np.ndarray, normals: np.ndarray, rooms: np.ndarray, reach: float, nearest: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns a z with `normals` · z ≤ `rooms`, and those rows' multipliers for each unit of the ascent.

    It is the highest along the `ascent` within a length of `reach`, or the `nearest` that is so high.
    """
    basis = np.linalg.qr(np.c_[ascent, normals.T])[0]
    draft = Draft()
    point, length = draft.unknowns(np.ones(basis.shape[1])), draft.unknowns(np.ones(1))
    # In units of the reach, the numbers are near 1.
    draft.require(point.mapped(normals @ basis) - rooms / reach)
    height = point.mapped((ascent @ basis)[None])
    draft.limit_lengths(point, np.zeros(len(point), dtype=int), length)
    draft.require(1.0 - height if nearest else length - 1.0)
    draft.cost = length if nearest else -height
    found = clarabel.minimise(draft.programme())
    if not isinstance(found, Answer):
        return None
    *multipliers, last = found.prices.inequalities
    return reach * basis @ found.values[:-1], np.array(multipliers) / (last if nearest else 1.0)


class Ellipsoid(Region):
    is_curved = True

    def __init__(self, covariance: Covariance, mass: float) -> None:
        self.covariance, self.mass, self.multiple = covariance, mass, multiple_for(mass)
        self.centre = covariance.marginals.centre
        self._box = Box(*covariance.marginals.ends(self.multiple), self.centre)
        self._cuts = covariance.cuts(self.multiple)
        self.is_cut = any(map(len, self._cuts))

    def _ranged(self, slope: np.ndarray) -> np.ndarray:
        return self.covariance.ranged(slope, self.covariance.split(slope, self.multiple), self.multiple)

    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        covariance, dense = self.covariance, slopes.toarray()
        peaks = covariance.means.peaks(slopes) + self.multiple * covariance.spreads(dense)
        if not self.is_cut:
            return peaks
        peaks = np.minimum(peaks, Box(covariance.lower, covariance.upper, self.centre).peaks(slopes))
        for index in range(len(peaks)) if enough is None else np.flatnonzero(peaks > enough):
            start, spread = covariance.parts(dense[index], self._ranged(dense[index]))
            peaks[index] = min(peaks[index], start + self.multiple * spread)
        return peaks

    def worst(self, slopes: np.ndarray) -> np.ndarray:
        if slopes.ndim > 1:
            return np.array([self.worst(slope) for slope in slopes]).reshape(slopes.shape)
        split = self.covariance.split(slopes, self.multiple)
        return self._box.worst(slopes) if split is None else split.scenario

    def shifts(self, slope: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Returns the derivatives of a slope's peak: in the mass, each mean and each variance."""
        rest = slope - self._ranged(slope)
        rest[
            np.abs(rest) * self.covariance.deviations
            < _ALL_RANGED * (np.abs(slope) @ self.covariance.deviations)
        ] = 0
        spread = float(self.covariance.spreads(rest))
        in_variances = self.multiple * rest**2 / (2 * spread) if spread else 0 * rest
        return -spread / (2 * self.multiple * self.mass**2), rest, in_variances

    def written(self, draft: Draft, offsets: Affine, slopes: Affine, signs: Signs) -> Affine:
        starts, spreads, _ = self.covariance.written(draft, slopes, signs, self._cuts)
        return offsets + starts + spreads * self.multiple


def _sizes(draft: Draft, slopes: Affine, rising: np.ndarray, falling: np.ndarray) -> Affine:
    """Returns expressions that are at least each slope's size."""
    either = np.flatnonzero(rising & falling)
    return slopes * (1.0 * rising - falling) + draft.magnitudes(slopes[either]).summed(either, len(slopes))
