"""The moment conditions in standard units, and a fixed cloud of points that covers the support."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.collinear import separating_basis
from torchrcc.ambiguity.moments.subproblem.functions import SetFunctions
from torchrcc.ambiguity.moments.subproblem.pieces import spans
from torchrcc.diffusion.allocation import require_memory
from torchrcc.errors import EmptyMomentSetError, InputError

_CLOUD, _PLANE_CLOUD = 1 << 14, 1 << 16  # in two dimensions a cloud can still be dense
_POINTS_A_MOMENT = 8  # so that a linear programme on the cloud can meet every moment
# Numbers in the features of a cloud that only starts the searches. More take seconds, and in hundreds of
# dimensions cover the support no better.
_STARTING_NUMBERS = 1 << 22
_COPIES = 3  # of the cloud's features that are held while they are standardised
_CLEARLY_INDEPENDENT = 1e-4  # a residual that rounding could leave only with coefficients of 1e7
_LIKELY = 512  # drawn points, with which a cloud begins even if it holds every scenario
_THICKNESS = 1e-11  # without it, a support with no interior (a circle, a plane) would hold no point at all


class ScenarioSpace:
    """Feature 0 is the constant 1. The others are the system's, less those that are redundant, each
    centred and scaled so that `lower` ≤ E[features] ≤ `upper` is a condition on numbers of about 1.

    A dual is the coefficients of q(z) = dual · features(z).
    """

    lower: np.ndarray
    upper: np.ndarray

    def __init__(self, functions: SetFunctions, seed: int) -> None:
        self.functions, self.size = functions, functions.size
        self.low, self.high = functions.host.lower.numpy(), functions.host.upper.numpy()
        self.on_edge = False  # of what is possible: then the set has no interior
        moments, every = len(functions.system.names), self._every_scenario()
        self._random = np.random.default_rng([seed, 1])
        self.exhaustive = every is not None  # whether the cloud holds every scenario
        self.fewest_points = 1 if self.exhaustive else 64 + 4 * moments  # with fewer, the support is thin
        self._full = count = max(_PLANE_CLOUD if self.size == 2 else _CLOUD, _POINTS_A_MOMENT * moments)
        # The cloud of any other set must also show which of its moments are redundant.
        if not functions.side_count and (functions.host.plain or functions.is_marginal):
            count = min(count, max(_STARTING_NUMBERS // (1 + max(moments, self.size)), _LIKELY))
        if every is None:
            z = self._cloud_of(count)
        else:
            z = self.tensor(np.vstack([self.draw(_LIKELY, self._random), every]))
        self._is_full = self.exhaustive or count == self._full
        slopes = functions.side_jacobian(z[:256])[:, functions.custom_count :].norm(dim=2)
        self.support_scale = torch.where(slopes > 0, slopes, torch.nan).nanmedian(0).values.nan_to_num(1.0)
        self.cover(z)

    def fill_cloud(self) -> None:
        """Give the cloud enough points to hold a member of the set, if it began with fewer."""
        if not self._is_full:
            self._is_full = True
            self.cover(self._cloud_of(self._full))

    def _cloud_of(self, count: int) -> Tensor:
        moments = len(self.functions.system.names)
        require_memory(
            self.functions.device,
            8 * count * (self.size + _COPIES * moments),
            f"The uncertainty has {moments:,} moments of {self.size:,} parameters",
            "State fewer moments, such as variances in place of a covariance, or use fewer parameters.",
        )
        return self.tensor(self.draw(count, self._random))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.functions.device)

    def _every_scenario(self) -> np.ndarray | None:
        """If no parameter is continuous, and they are few."""
        strides = self.functions.strides
        counts = 1 + np.round((self.high - self.low) / np.where(strides > 0, strides, np.inf))
        if not strides.any() or self.functions.movable.any() or np.log2(counts).sum() > np.log2(_PLANE_CLOUD):
            return None
        index, periods = np.arange(counts.prod())[:, None], counts.cumprod() / counts
        return self.low + strides * (index // periods % counts)

    def cover(self, z: Tensor) -> None:
        """Take the rows of `z` that lie in the support as the cloud, and standardise the features over it."""
        z = self.functions.snapped(z)
        clouds, raws = [], []
        for span in spans(len(z), self.size + len(self.functions.first), z):
            raw, inside = self._raw(z[span])
            clouds.append(z[span][inside])
            raws.append(raw[inside])
        self.cloud, raw = torch.cat(clouds), torch.cat(raws)
        del clouds, raws
        self._standardise(raw[:, 1:].cpu().numpy())
        self.cloud_distances = self.tensor(self.functions.distances(self.cloud.cpu().numpy()))
        self._basis: Tensor | None = None
        if self.functions.custom_count and len(raw):
            self._separate(self._standard(raw).cpu().numpy())
        self.cloud_features = self._standard(raw)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Rows of four kinds in turn: near the mean, wider, uniform, and far out in a few coordinates."""
        quarter, width = -(-count // 4), self.high - self.low
        noise = self.functions.mixed(random.standard_normal((3, quarter, self.size)))
        near = noise[0] * random.uniform(0.5, 1.6, (quarter, 1))
        wider = noise[1] * np.exp(random.uniform(np.log(0.03), np.log(width.max()), (quarter, 1)))
        sobol = torch.quasirandom.SobolEngine(self.size, scramble=True, seed=int(random.integers(1 << 30)))
        fractions = sobol.draw(2 * quarter, dtype=torch.float64).numpy()
        uniform = self.low + width * (1.04 * fractions[:quarter] - 0.02)
        share = np.exp(random.uniform(-np.log(self.size), 0, (quarter, 1)))
        outlying = self.low + width * (1.3 * fractions[quarter:] - 0.15)
        sparse = np.where(random.random(near.shape) < share, outlying, noise[2] * random.random((quarter, 1)))
        z = np.stack([near, wider, uniform, sparse], 1).reshape(-1, self.size)[:count]
        if self.functions.has_steps:  # rounding at random keeps the mean, so that rare outages occur
            z = z + self.functions.strides * (random.random(z.shape) - 0.5)
        return z.clip(self.low, self.high)

    def outside(self, sides: Tensor) -> Tensor:
        """The support's rows, scaled. All are ≤ 0 inside it."""
        return sides[..., self.functions.custom_count :] / self.support_scale - _THICKNESS

    def _raw(self, z: Tensor) -> tuple[Tensor, Tensor]:
        sides = self.functions.sides(z)
        custom = sides[..., : self.functions.custom_count]
        inside = (self.outside(sides) <= 0).all(-1) & custom.isfinite().all(-1)
        return self._products(self.functions.lifted(z), custom), inside

    def _products(self, lifted: Tensor, custom: Tensor) -> Tensor:
        return torch.cat([lifted[..., self.functions.first] * lifted[..., self.functions.second], custom], -1)

    def _standard(self, raw: Tensor) -> Tensor:
        kept = raw if len(self._kept) == raw.shape[-1] else raw[..., self._kept]
        standard = (kept - self._reference).div_(self._scale)
        return standard if self._basis is None else standard @ self._basis

    def _separate(self, features: np.ndarray) -> None:
        """Replace the user's moments that are nearly collinear with others."""
        exact = (self.lower == 0) & (self.upper == 0)
        is_custom = self._kept.cpu().numpy() >= len(self.functions.first)
        basis = separating_basis(features, self.cloud_distances.cpu().numpy(), exact, is_custom)
        if basis is not None:
            self._basis = self.tensor(basis)
            self.lower, self.upper = self.lower * basis.diagonal(), self.upper * basis.diagonal()

    def features(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and whether each point lies in the support."""
        raw, inside = self._raw(z)
        return self._standard(raw), inside

    def linearised(self, lifted: Tensor, custom: Tensor, custom_slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and their Jacobian [..., features, z]."""
        first, second, slope = self.functions.first, self.functions.second, self.functions.slope
        slopes = lifted[..., first, None] * slope[second] + lifted[..., second, None] * slope[first]
        if self.functions.custom_count or len(self._kept) < len(first):
            slopes = torch.cat([slopes, custom_slopes], -2)[..., self._kept, :] / self._scale[:, None]
        if self._basis is not None:
            slopes = self._basis.T @ slopes
        return self._standard(self._products(lifted, custom)), slopes

    def raw_duals(self, duals: Tensor) -> Tensor:
        """The coefficients on the constant and on all of the system's features, in the units of o."""
        scaled = (duals if self._basis is None else duals @ self._basis.T) / self._scale
        raw = duals.new_zeros(len(duals), len(self._units)).index_copy(1, self._kept, scaled)
        return torch.cat([raw[:, :1] - scaled @ self._reference[:, None], raw[:, 1:]], 1)

    def raw_terms(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each of `features` as weight · (one of the system's) + constant. Gives which, and those two."""
        scale = self._scale[features]
        return self._kept[features], 1 / scale, -self._reference[features] / scale

    def standard_ranges(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Other ranges of the system's features, in the terms of this space's own `lower` and `upper`."""
        kept, reference, scale = (part.cpu().numpy() for part in (self._kept, self._reference, self._scale))
        is_polynomial = kept < len(self.functions.first)
        ends = [((np.r_[1.0, end] / self._units)[kept] - reference) / scale for end in (lower, upper)]
        return np.where(is_polynomial, ends[0], self.lower), np.where(is_polynomial, ends[1], self.upper)

    def declared(self, dual: np.ndarray) -> list[float]:
        """q's constant, and its coefficients on the system's own features."""
        return (self.raw_duals(self.tensor(dual[None]))[0].cpu().numpy() / self._units).tolist()

    def _standardise(self, raw: np.ndarray) -> None:
        functions, system = self.functions, self.functions.system
        unit = np.r_[1.0, functions.host.unit.numpy()[:, 0]]
        products = unit[functions.first.cpu().numpy()] * unit[functions.second.cpu().numpy()]
        self._units = np.r_[products, np.ones(functions.custom_count)]
        lower, upper = system.lower.numpy() / self._units[1:], system.upper.numpy() / self._units[1:]
        ends = np.where(np.isfinite(lower), lower, upper), np.where(np.isfinite(upper), upper, lower)
        stated = np.isfinite(ends[0])
        reference = (np.where(stated, ends[0], 0) + np.where(stated, ends[1], 0)) / 2
        scale = np.ones(len(lower))
        for index in range(len(products) - 1, len(lower)):
            scale[index] = _typical_size(raw[:, index], reference[index])
        lower, upper = (lower - reference) / scale, (upper - reference) / scale
        kept = np.flatnonzero(stated) if len(raw) else np.zeros(0, dtype=int)
        if len(raw) and (functions.side_count or not functions.host.plain):
            kept = self._without_redundant((raw - reference) / scale, lower, upper, kept)
        self._kept = self.tensor(np.r_[0, 1 + kept])
        self._reference = self.tensor(np.r_[0, reference[kept]])
        self._scale = self.tensor(np.r_[1, scale[kept]])
        self.lower, self.upper = np.r_[1.0, lower[kept]], np.r_[1.0, upper[kept]]
        self.names = [system.names[index] for index in kept]

    def _without_redundant(
        self, features: np.ndarray, lower: np.ndarray, upper: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        """Drop the equalities that others imply. Dropping one can only enlarge the set, so it is safe."""
        equal = kept[lower[kept] == upper[kept]]
        groups = [equal]
        if self.functions.is_marginal and not self.functions.side_count:  # then no parameter bears on another
            owners = self.functions.second.cpu().numpy()[1 + equal]
            groups = [equal[owners == owner] for owner in np.unique(owners)]
        independent = [self._independent(features, group) for group in groups]
        return np.sort(np.concatenate([np.setdiff1d(kept, equal), *independent]))

    def _independent(self, features: np.ndarray, equal: np.ndarray) -> np.ndarray:
        """Those of `equal` that the constant and the earlier ones do not span."""
        columns = np.hstack([np.ones((len(features), 1)), features[:, equal]])
        columns /= np.abs(columns).max(1, keepdims=True)
        size, noise = columns.shape[1], np.sqrt(len(columns))
        triangle = np.zeros((size, size))
        triangle[: min(len(columns), size)] = np.linalg.qr(columns, mode="r")
        basis: list[int] = [0]
        for index in range(1, size):
            rank = len(basis)
            # The basis is kept triangular, so these rows hold what it does not span.
            rest = triangle[rank : index + 1, index:]
            residual, fit = np.linalg.norm(rest[:, 0]), np.zeros(rank)
            if residual < _CLEARLY_INDEPENDENT * noise:
                fit = scipy.linalg.solve_triangular(triangle[:rank, basis], triangle[:rank, index])
            if residual > 1e-11 * noise * (1 + np.abs(fit).sum()):
                basis.append(index)
                mirror = rest[:, 0] + np.copysign(residual, rest[0, 0]) * np.eye(1, len(rest))[0]
                rest -= np.outer(2 * mirror / (mirror @ mirror), mirror @ rest)
            elif abs(fit[0]) > 1e-6 * (1 + np.abs(fit[1:]).sum()):
                involved = [
                    column for column, part in zip(basis[1:], fit[1:], strict=True) if abs(part) > 1e-6
                ]
                names = [self.functions.system.names[equal[column - 1]] for column in (*involved, index)]
                raise conflict(names, self.exhaustive)
        return equal[np.array(basis[1:], dtype=int) - 1]

    def admissible(self, dual: np.ndarray) -> np.ndarray:
        """`dual` without the rounding that would weigh an infinite end of a range."""
        return dual.clip(
            np.where(np.isinf(self.lower), 0, -np.inf), np.where(np.isinf(self.upper), 0, np.inf)
        )

    def expectation(self, dual: np.ndarray) -> float:
        """The largest E[q] in the set."""
        return float(dual @ np.where(dual > 0, self.upper, np.where(dual < 0, self.lower, 0)))

    def misfit(self, features: np.ndarray, weights: np.ndarray) -> float:
        """How far a distribution's moments are from those of the set."""
        moments = weights @ features
        return float(np.maximum(self.lower - moments, moments - self.upper).max())


def _typical_size(values: np.ndarray, reference: float) -> float:
    """On a wide support most values dwarf those that matter; the stated value is a better guide."""
    distances = np.abs(values - reference)
    distances = distances[distances > 1e-14 * abs(reference)]
    if not len(distances):
        return abs(reference) or 1.0
    typical = float(np.quantile(distances, 0.3))
    return min(typical, abs(reference)) if abs(reference) > 1e-9 * typical else typical


def conflict(names: Sequence[str], shown: bool) -> InputError:
    """It is `shown` only if every scenario was tried."""
    listed = (
        " and ".join(names) if len(names) < 3 else ", ".join(names[:8]) + (", …" if len(names) > 8 else "")
    )
    cause = f"{listed} cannot hold{' together' * (len(names) > 1)}"
    remedy = "Correct the values, widen them with Between, or widen the support."
    if shown:
        return EmptyMomentSetError(f"No distribution fits the moment set: {cause} on this support. {remedy}")
    return InputError(
        f"The search found no distribution with these moments, though one may exist: {cause} on the "
        f"scenarios that it found. {remedy} For a support of separate points, use Uncertain(integer=True)."
    )
