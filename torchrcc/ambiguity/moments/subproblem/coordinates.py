"""Standard coordinates z for the scenarios that can carry mass.

At the edge of what is possible no continuous dual function is tight, so Ω shrinks first: a parameter with
no variance is a constant, one with the largest variance takes only its two ends, and a singular
covariance leaves a subspace. Integers, like those two ends, are points of a lattice.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.separate_points import steps_in_support
from torchrcc.ambiguity.moments.system import ROUNDING, MomentSystem
from torchrcc.graph.memory import Fixed

_SINGULAR = 1e-12


@dataclass(frozen=True)
class Coordinates(Fixed):
    """w = origin + unit · (basis @ z). Points are columns."""

    lower: Tensor  # of z
    upper: Tensor
    origin: Tensor  # this and the rest have one row for each parameter
    unit: Tensor
    least: Tensor
    most: Tensor
    step: Tensor  # between the values that it takes, from `least`; 0 if it is continuous
    discrete: Tensor  # whether it has a step
    basis: Tensor
    dependent: Tensor  # indices of the parameters that the others determine
    mixing: Tensor  # turns independent noise into noise with the known correlations
    plain: bool  # no edge and no lattice: the basis is the identity

    def to(self, device: torch.device, dtype: torch.dtype) -> Coordinates:
        tensors = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "plain"}
        moved = {
            name: tensor.to(device, dtype if tensor.is_floating_point() else tensor.dtype)
            for name, tensor in tensors.items()
        }
        return replace(self, **moved)  # type: ignore[arg-type]

    @property
    def slope(self) -> Tensor:
        """The derivative of `offsets`."""
        return self.basis * ~self.discrete

    def offsets(self, z: Tensor) -> Tensor:
        """(w − origin) / unit."""
        if self.plain:
            return z
        offsets = self.basis @ z
        return torch.where(self.discrete, (self._on_lattice(offsets) - self.origin) / self.unit, offsets)

    def _on_lattice(self, offsets: Tensor) -> Tensor:
        """The nearest value that each parameter takes. Both ends are exact."""
        step = torch.where(self.discrete, self.step, 1.0)
        steps = ((self.origin - self.least + self.unit * offsets.detach()) / step).round().clamp_min(0)
        value = self.least + step * steps
        return torch.where(value > self.most - step / 2, self.most, value)

    def scenarios(self, z: Tensor) -> Tensor:
        """Never outside the user's box, whatever the rounding; the derivative ignores the clamp."""
        offsets = z if self.plain else self.basis @ z
        free = self.origin + self.unit * offsets
        if not self.plain:
            free = torch.where(self.discrete, self._on_lattice(offsets), free)
        inside = free.detach().clamp(self.least, self.most)
        return inside + (free - free.detach()) if free.requires_grad else inside

    def beyond_box(self, z: Tensor) -> Tensor:
        """Rows ≤ 0 that keep the dependent parameters in their ranges."""
        free = (self.origin + self.unit * self.offsets(z))[self.dependent]
        unit = self.unit[self.dependent]
        return torch.cat([self.least[self.dependent] - free, free - self.most[self.dependent]]) / unit.repeat(
            2, 1
        )


def coordinates_of(system: MomentSystem) -> Coordinates:
    least, most, centre = (part.numpy() for part in (system.layout.lower, system.layout.upper, system.centre))
    width = most - least
    mean, covariance, largest_variance = _known_moments(system)
    origin = np.where(np.isnan(mean), centre, mean).clip(least, most)
    variance = covariance.diagonal()
    room = (origin - least) * (most - origin)
    rounding = ROUNDING * width * np.maximum(np.abs(least), np.abs(most))
    constant = (width == 0) | (~np.isnan(mean) & ((room <= 0) | (largest_variance <= 0)))
    two_point = ~constant & (variance >= room - np.minimum(rounding, 1e-9 * room))
    if system.tails:  # their bound needs q along whole rays
        two_point &= ~system.tails.linked
    step = np.where(system.layout.integer.numpy(), 1.0, steps_in_support(system))
    step = np.where(two_point, width, step) * ~constant
    discrete = step > 0
    # With a mean near one end, most of the mass lies within a few times that distance of it.
    natural = np.sqrt(np.fmin(largest_variance.clip(0), np.where(room > 0, room, np.inf) / 4))
    unit = np.where(
        constant | ~(natural > 0) | ~np.isfinite(natural), np.where(width > 0, width / 4, 1.0), natural
    )

    basis = np.diag((~constant).astype(float))
    mixing = np.eye(len(width))
    dependent = np.zeros(0, dtype=int)
    correlation = covariance / np.outer(unit, unit)
    block = _known_block(correlation, np.flatnonzero(~constant & ~np.isnan(variance)))
    if len(block) > 1:
        known = correlation[np.ix_(block, block)]
        values, vectors = np.linalg.eigh(known)
        mixing[np.ix_(block, block)] = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        spanning = values > _SINGULAR * values[-1]
        if not spanning.all():
            span = vectors[:, spanning]
            # Discrete parameters are preferred as the independent ones, whose values are exact.
            _, order = scipy.linalg.qr(span.T * np.where(discrete[block], 1e3, 1), mode="r", pivoting=True)
            chosen, rest = order[: spanning.sum()], order[spanning.sum() :]
            dependent = block[rest]
            basis[dependent] = 0
            basis[np.ix_(dependent, block[chosen])] = span[rest] @ np.linalg.inv(span[chosen])
    lower = np.where(constant, -1.0, (least - origin) / unit)
    upper = np.where(constant, 1.0, (most - origin) / unit)
    if not len(width):  # an idle coordinate spares every search a special case
        lower, upper, basis, mixing = -np.ones(1), np.ones(1), np.zeros((0, 1)), np.eye(1)
    columns = (part[:, None] for part in (origin, unit, least, most, step, discrete))
    plain = bool(len(width) and not constant.any() and not discrete.any() and not len(dependent))
    parts: list[Any] = [torch.tensor(part) for part in (lower, upper, *columns, basis, dependent, mixing)]
    return Coordinates(*parts + [plain])


def _known_block(covariance: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """A large set of parameters among which every covariance is known."""
    missing = np.isnan(covariance[np.ix_(candidates, candidates)])
    unknown, kept = missing.sum(1), np.ones(len(candidates), dtype=bool)
    while unknown.any():
        worst = unknown.argmax()
        kept[worst] = False
        unknown = (unknown - missing[:, worst]) * kept
    return candidates[kept]


def _known_moments(system: MomentSystem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and covariance (NaN where not known exactly), and an upper limit of each variance."""
    size, means, (first, second) = system.layout.size, system.means.numpy(), system.pairs.numpy()
    lower, upper = system.lower.numpy(), system.upper.numpy()
    exact = np.where(lower == upper, lower, np.nan)
    centre, least, most = system.centre.numpy(), system.layout.lower.numpy(), system.layout.upper.numpy()
    mean = np.where((centre == least) | (centre == most), centre, np.nan)
    mean[means] = np.where(np.isnan(exact[: len(means)]), mean[means], centre[means])
    products = slice(len(means), len(means) + len(first))
    covariance, limits = np.full((size, size), np.nan), np.full((size, size), np.inf)
    covariance[first, second] = covariance[second, first] = exact[products]
    limits[first, second] = upper[products]
    largest = limits.diagonal().copy()
    if products.stop < len(lower):
        implied_mean, implied_variance = _implied_moments(system, exact)
        mean = np.where(np.isnan(mean), implied_mean, mean)
        np.fill_diagonal(
            covariance, np.where(np.isnan(covariance.diagonal()), implied_variance, covariance.diagonal())
        )
        largest = np.fmin(largest, implied_variance)
    return mean, covariance, largest


def _implied_moments(system: MomentSystem, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances that the user's own moment functions fix, as E w and E w² would."""
    least, most = system.layout.lower, system.layout.upper
    known = ~np.isnan(exact)
    fractions = torch.quasirandom.SobolEngine(len(least), scramble=True, seed=0).draw(
        2048 + 4 * len(exact), dtype=torch.float64
    )
    features = (
        torch.vmap(system.features)(least + (most - least) * fractions).numpy()[:, known] - exact[known]
    )
    usable = np.isfinite(features).all(1)
    if usable.sum() < len(usable) // 2:
        return np.full(len(least), np.nan), np.full(len(least), np.nan)
    features, centred = features[usable], fractions.numpy()[usable] - 0.5
    design = np.hstack([np.ones((len(features), 1)), features / (np.abs(features).max(0) + 1e-300)])
    targets = np.hstack([centred, centred**2])
    fit = np.linalg.lstsq(design, targets, rcond=None)[0]
    first, second = np.split(np.where(np.abs(design @ fit - targets).max(0) < 1e-11, fit[0], np.nan), 2)
    first = np.where(np.abs(np.abs(first) - 0.5) < 1e-14, np.sign(first) / 2, first)
    variance = np.where(np.abs(second - first**2) < 1e-14, 0.0, second - first**2)
    width = (most - least).numpy()
    return least.numpy() + width * (first + 0.5), width**2 * variance
