"""Open and huge ranges: the finite box that is searched in their place, and a bound on what lies beyond it.

Write o = w − centre, with E oᵢ² ≤ sᵢ², and let the box end at a distance rᵢ. By Chebyshev's inequality at
most ε = Σ sᵢ² / rᵢ² of the mass is outside. That mass counts as failing. A dual function q is known to be at
least 0 only in the box, so E[q] must also be raised by what q can take away outside.

Take a group of parameters that covariances link. Its part of q is b·o + oᵀAo. Outside the box, o = t·v with
t > 1 and v on the box's face. There b·v + vᵀAv ≥ −γ, where γ bounds the rest of q at some point of the box.
So the move from v to o changes q by at least

    −(t − 1) γ + t (t − 1) vᵀAv,    and also by at least    −(t² − 1) γ − t (t − 1) b·v.

The first loses nothing if A is positive semidefinite. The second serves where a range's other end binds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from torchrcc.errors import InputError
from torchrcc.model.layout import Layout

# In deviations. The searches and the proof keep their digits out to the second.
_LEAST_REACH, _MOST_REACH = 1e4, 1e6
# Beside a finite end at a distance d from the mean, a box of length r costs a share s² / (d r) of a risk.
_SKEWED_REACH = 1e5
_TAIL_SHARE, _MOST_TAIL_SHARE = 1e-6, 4e-6  # of δ. The room that a plan leaves below δ must cover it twice.
# A range that is searched whole may be this many deviations long or, with only a mean, this many times d.
_MOST_DEVIATIONS, _MOST_SKEW = 1e8, 1e11
_WIDEST = 1e8  # a wider range is more often a way to say "no limit" than a small unit
_ROUNDING = 1e-9  # relative: far above that of the sums here, which have no terms of opposite signs


@dataclass(frozen=True)
class Ranges:
    """The parameters' ranges as they were stated, with what the moments say of each."""

    layout: Layout
    centre: np.ndarray
    deviations: np.ndarray  # s, or infinite
    has_mean: np.ndarray

    @property
    def distances(self) -> np.ndarray:
        """From the centre to the lower ends, and to the upper ends."""
        return np.stack([self.centre - self.layout.lower.numpy(), self.layout.upper.numpy() - self.centre])

    def box(self, risk: float) -> Layout:
        """With every end brought in to where the mass beyond is negligible beside `risk`."""
        distances, deviations = self.distances, self.deviations
        count = ((distances.max(0) > _LEAST_REACH * deviations) & (deviations > 0)).sum()
        with np.errstate(all="ignore"):
            reach = np.fmax(
                _SKEWED_REACH * deviations / distances.min(0), (count / _TAIL_SHARE / risk) ** 0.5
            )
            reach = reach.clip(_LEAST_REACH, _MOST_REACH) * deviations
        far = (distances > reach) & (deviations > 0)
        ends = np.nextafter(self.centre + [[-1], [1]] * reach, [[-np.inf], [np.inf]])
        ends = np.where(self.layout.integer.numpy(), [np.floor(ends[0]), np.ceil(ends[1])], ends)
        return self.layout.within(*np.where(far, ends, [[-np.inf], [np.inf]]))

    def check_searchable(self, cause: str) -> None:
        """Refuse a range that is too wide to be searched whole. `cause` says why it must be."""
        near, far = np.sort(self.distances, 0)
        skewed = self.has_mean & (near > 0) & (far > _MOST_SKEW * near)
        spread = (self.deviations > 0) & (far > _MOST_DEVIATIONS * self.deviations)
        for index in np.flatnonzero(np.isinf(far) | (far > _WIDEST) & (skewed | spread))[:1]:
            ends = self.layout.lower[index], self.layout.upper[index]
            why = cause if np.isfinite(self.deviations[index]) else "its variance has no bound"
            raise InputError(
                f"The range of {self.layout.names[index]!r}, [{ends[0]:g}, {ends[1]:g}], is too wide to "
                f"search, and its far end cannot be set aside, since {why}. Give finite bounds, as tight as "
                "you know them."
            )


class Tails:
    """What lies in the stated `ranges`, but outside the box. The features are a `MomentSystem`'s."""

    def __init__(
        self, ranges: Ranges, box: Layout, means: np.ndarray, pairs: np.ndarray, limits: np.ndarray
    ) -> None:
        """`limits` are the lower and the upper ends of the features' expectations."""
        self.ranges, stated = ranges, ranges.layout
        moved = np.stack([(box.lower > stated.lower).numpy(), (box.upper < stated.upper).numpy()])
        self.open = moved[0] | moved[1]
        self.linked = _linked(self.open, pairs)
        self.coupled = self.linked & np.isin(np.arange(box.size), pairs[:, pairs[0] != pairs[1]])
        reach = np.abs(np.stack([box.lower.numpy(), box.upper.numpy()]) - ranges.centre)
        self._deviations = np.fmin(ranges.deviations, ranges.distances.max(0))
        shares = self._deviations[self.open] / np.where(moved, reach, np.inf).min(0)[self.open]
        self.mass = float(np.square(shares).sum()) * (1 + _ROUNDING)  # ε
        self._means, self._pairs = means, pairs
        # The rest of q is taken in the mean or, for the other groups, at the nearest point to the centre.
        own, whole = (
            np.r_[flags[means], flags[pairs[0]], np.zeros(limits.shape[1] - len(means) - pairs.shape[1])]
            for flags in (self.linked, box.integer.numpy())
        )
        self._limits = np.where(own > 0, [[-1], [1]] * whole, limits)

    def is_negligible(self, risk: float) -> bool:
        return self.mass <= _MOST_TAIL_SHARE * risk

    def spill(self, constant: float, coefficients: np.ndarray) -> float:
        """For a q that is at least 0 on the support in the box: a bound on −E[q] over the mass outside it."""
        worst = np.where(coefficients > 0, self._limits[1], np.where(coefficients < 0, self._limits[0], 0))
        rest = abs(constant) + np.abs(coefficients * worst).sum()  # γ
        sizes, (first, second) = self._deviations * self.linked, self._pairs
        linear, quadratic = np.split(coefficients, np.cumsum([len(self._means), len(first)]))[:2]
        terms = quadratic * sizes[first] * sizes[second]
        if self.coupled.any():
            square = np.zeros((len(sizes), len(sizes)))
            square[first, second] = terms / 2
            concavity = _concavity((square + square.T)[np.ix_(self.linked, self.linked)])
        else:
            concavity = (-terms).clip(0).sum()
        slope = self.mass**0.5 * (np.abs(linear) @ sizes[self._means])
        spill = float(self.mass * rest + min(concavity, slope)) * (1 + _ROUNDING)
        return math.inf if math.isnan(spill) else spill


def _linked(chosen: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The chosen parameters, and all that a chain of stated covariances ties to them."""
    linked = chosen.copy()
    while not linked[joined := pairs[:, linked[pairs].any(0)]].all():
        linked[joined] = True
    return linked


def _concavity(matrix: np.ndarray) -> float:
    """Σ μᵢ, for a μ that makes `matrix` + diag(μ) positive semidefinite whatever the rounding.

    The matrix is F Fᵀ and a remainder, which Gershgorin's theorem bounds.
    """
    values, vectors = np.linalg.eigh(matrix)
    factor = vectors * values.clip(0) ** 0.5
    sizes = np.abs(factor) @ np.abs(factor).T + np.abs(matrix)
    return float((np.abs(matrix - factor @ factor.T) + (len(matrix) + 8) * np.finfo(float).eps * sizes).sum())
