"""Distributions with a given covariance Σ = L Lᵀ, within the ranges.

Put a mass p on the scenario μ + L z. The rest then has the mean μ − L z p / (1 − p), and in the coordinates
of z the covariance (I − z zᵀ p / (1 − p)) / (1 − p). The corners of a simplex have that covariance, if they
are flattened along z. A cosine transform turns them so that none lies far out along any parameter.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch

from torchrcc.ambiguity.moments.closed.marginals import Marginals
from torchrcc.results.reflected import Reflected

_FLAT = 1e-14  # of the greatest, for each parameter: a smaller eigenvalue is rounding
_MET = 1e-9  # relative: a moment that is missed by less is met
# Where the corners leave the ranges they are turned, so many times at most, towards a box that is this share
# of the ranges. The shared corners aim further in, since flattening moves them again.
_MOST_TURNS, _AIM, _SHARED_AIM = 40, 0.9, 0.5


def root_of(covariance: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns an L of full rank, with L Lᵀ the semidefinite part of a matrix, and L's left inverse."""
    units = np.where(deviations > 0, deviations, 1.0)
    if not covariance.any():
        return np.zeros((len(units), 0)), np.zeros((0, len(units)))
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    kept = values > _FLAT * len(values) * values[-1]
    vectors, roots = vectors[:, kept], values[kept] ** 0.5
    return deviations[:, None] * vectors * roots, (vectors / roots).T / units


class Shape:
    def __init__(self, covariance: np.ndarray, marginals: Marginals) -> None:
        self.lower, self.upper, self._centre = marginals.lower, marginals.upper, marginals.centre
        self._units = np.where(marginals.deviations > 0, marginals.deviations, 1.0)
        self.root, self._inverse = root_of(covariance, marginals.deviations)

    @cached_property
    def _corners(self) -> np.ndarray:
        """[atoms, rank]: equally likely points with the mean 0 and the covariance I."""
        rank = self.root.shape[1]
        angles = np.pi * np.outer(np.arange(rank + 1) + 0.5, np.arange(1, rank + 1)) / (rank + 1)
        corners = 2**0.5 * np.cos(angles) * np.random.default_rng(0).choice([-1.0, 1.0], rank)
        return self._turned(corners, self.root, self._centre, _SHARED_AIM, goal=(1 + _SHARED_AIM) / 2)

    @cached_property
    def _cloud(self) -> torch.Tensor:
        return torch.from_numpy(self._corners @ self.root.T)

    def _turned(
        self, corners: np.ndarray, root: np.ndarray, mean: np.ndarray, aim: float, goal: float
    ) -> np.ndarray:
        """Returns the corners, turned until they lie within the `goal`, which is a share of the ranges.

        Each turn is the rotation that brings them nearest to where a box would clip them.
        """
        below, above = (self.lower - mean) / self._units, (self.upper - mean) / self._units
        root = root / self._units[:, None]
        for _ in range(_MOST_TURNS):
            atoms = corners @ root.T
            if ((goal * below <= atoms) & (atoms <= goal * above)).all():
                break
            wanted = atoms.clip(aim * below, aim * above)
            left, _, right = np.linalg.svd((wanted - wanted.mean(0)) @ root, full_matrices=False)
            turned = len(corners) ** 0.5 * left @ right
            if np.abs(turned.mean(0)).max() > _MET:  # the clipped points have lost a dimension
                break
            corners = turned
        return corners

    def member(
        self, mean: np.ndarray, scenario: np.ndarray, mass: float, insist: bool
    ) -> tuple[np.ndarray | Reflected, np.ndarray] | None:
        """Returns a distribution's atoms and weights. The first is the scenario, if it has any mass.

        If asked to `insist`, it turns the corners for this one distribution, which then has no short rule.
        """
        if mass >= 1:
            return None
        offset = (scenario - mean) * bool(mass)
        z, odds, scale = self._inverse @ offset, mass / (1 - mass), (1 - mass) ** -0.5
        length = float(np.linalg.norm(z))
        in_span = (np.abs(self.root @ z - offset) <= _MET * (1 + length) * self._units).all()
        if not in_span or odds * length**2 > 1 + _MET:
            return None
        along = z / (length or 1.0)
        direction = scale * (1 - max(1 - odds * length**2, 0.0) ** 0.5) * (self.root @ along)
        tail, centre = scenario[None][: bool(mass)], mean - odds * offset
        count = len(self._corners)
        weights = np.r_[np.full(len(tail), mass), np.full(count, (1 - mass) / count)]
        vectors = map(torch.tensor, (tail, centre, self._corners @ along, direction))
        first, middle, loads, towards = vectors
        rule = Reflected({}, first, middle, scale, self._cloud, loads, towards)
        if self._is_inside(rule.table().numpy()):
            return rule, weights
        if not insist:
            return None
        root = scale * self.root - np.outer(direction, along)
        atoms = np.vstack([tail, centre + self._turned(self._corners, root, centre, _AIM, 1.0) @ root.T])
        return (atoms, weights) if self._is_inside(atoms) else None

    def _is_inside(self, atoms: np.ndarray) -> bool:
        return bool(((self.lower <= atoms) & (atoms <= self.upper)).all())
