"""The support and the moment conditions in standard units, and a fixed cloud of points that covers them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchrcc.errors import EmptyMomentSetError
from torchrcc.graph import derivatives
from torchrcc.graph.graph import Graph
from torchrcc.graph.kernel import Kernel
from torchrcc.graph.memory import Fixed
from torchrcc.model.moment_system import MomentSystem
from torchrcc.worst_case.coordinates import Coordinates, coordinates_of

_BATCH_SIZES = (64, 512, 4096)


class Points(NamedTuple):
    """Scenarios inside the support, one a row. `losses` is the largest entry of the loss at some plan."""

    z: np.ndarray
    features: np.ndarray
    losses: np.ndarray
    entries: np.ndarray

    def take(self, index: np.ndarray | slice) -> Points:
        return Points(*(part[index] for part in self))

    @staticmethod
    def joined(*groups: Points) -> Points:
        return Points(*(np.concatenate(parts) for parts in zip(*groups, strict=True)))


def over_columns(graph: Graph, scenarios: Tensor, *shared: Tensor) -> Tensor:
    """A graph of (*shared, scenario) at each column of `scenarios`, as [rows, B]."""
    if graph.outputs[0].shape == (0,):
        return scenarios[:0]
    return torch.vmap(lambda scenario: graph(*shared, scenario)[0], in_dims=1, out_dims=1)(scenarios)


def in_batches(kernel: Callable[..., Sequence[Tensor]], z: np.ndarray, *shared: Tensor) -> list[np.ndarray]:
    """Run a kernel of (columns, *shared) on the rows of `z`, in a few fixed shapes and bounded memory."""
    size = next((size for size in _BATCH_SIZES if size >= len(z)), _BATCH_SIZES[-1])
    columns = np.zeros((z.shape[1], max(-(-len(z) // size), 1) * size))
    columns[:, : len(z)] = z.T
    parts = [kernel(batch, *shared) for batch in torch.from_numpy(columns).split(size, 1)]
    return [
        np.concatenate([piece.numpy().T for piece in pieces])[: len(z)] for pieces in zip(*parts, strict=True)
    ]


class SetFunctions(Fixed):
    """The user's moment functions and support as functions of z, on one device."""

    def __init__(self, space: ScenarioSpace, device: torch.device, dtype: torch.dtype) -> None:
        self.coordinates = space.coordinates.to(device, dtype)
        self._custom, self._support = (
            graph.to(device, dtype) for graph in (space.system.custom, space.system.support)
        )
        self._support_scale = space.support_scale.to(device, dtype)

    def custom(self, z: Tensor) -> Tensor:
        return over_columns(self._custom, self.coordinates.scenarios(z))

    def support(self, z: Tensor) -> Tensor:
        rows = over_columns(self._support, self.coordinates.scenarios(z)) / self._support_scale
        if len(self.coordinates.dependent):
            return torch.cat([rows, self.coordinates.beyond_box(z)])
        return rows

    def everything(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.coordinates.offsets(z), self.custom(z), self.support(z)


class ScenarioSpace:
    """Feature 0 is the constant 1. The others are the system's, less those that are redundant, each
    centred and scaled so that `lower` ≤ E[features] ≤ `upper` is a condition on numbers of about 1.
    """

    def __init__(self, system: MomentSystem, seed: int) -> None:
        self.system = system
        self.coordinates: Coordinates = coordinates_of(system)
        self.low, self.high = self.coordinates.lower.numpy(), self.coordinates.upper.numpy()
        self.size = len(self.low)
        self.slope = self.coordinates.slope.numpy()
        self.movable = np.abs(self.slope).sum(0) > 0
        self.unit = self.coordinates.unit.numpy()[:, 0]
        self.shift = (self.coordinates.origin.numpy()[:, 0] - system.centre.numpy()) / self.unit
        self.means, self.pairs = system.means.numpy(), system.pairs.numpy()
        self.polynomial_count = len(self.means) + self.pairs.shape[1]
        self.custom_count = len(system.names) - self.polynomial_count
        random = np.random.default_rng([seed, 1])
        count = max(1 << 16 if self.size == 2 else 1 << 14, 8 * len(system.names))
        z = self.draw(count, random)
        self.support_scale = self._typical_support_slopes(z[:256])
        self.functions = SetFunctions(self, torch.device("cpu"), torch.float64)
        self.support_count = len(self.functions.support(torch.from_numpy(z[:1].T)))
        self._kernel = Kernel(partial(SetFunctions.everything, self.functions))
        self.on_edge = False
        self.cover(z)

    def cover(self, z: np.ndarray) -> None:
        """Take the rows of `z` that lie in the support as the cloud, and standardise the features over it."""
        raw, inside = self._raw_features(z)
        if inside.any():
            self._standardise(raw[inside])
        else:
            self._standardise(np.zeros((0, raw.shape[1])))
        self.cloud = self._points(z[inside], raw[inside])

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Rows of four kinds in turn: near the mean, wider, uniform, and far out in a few coordinates."""
        quarter, width = -(-count // 4), self.high - self.low
        noise = random.standard_normal((3, quarter, self.size)) @ self.coordinates.mixing.numpy()
        near = noise[0] * random.uniform(0.5, 1.6, (quarter, 1))
        wider = noise[1] * np.exp(random.uniform(np.log(0.03), np.log(width.max()), (quarter, 1)))
        sobol = torch.quasirandom.SobolEngine(self.size, scramble=True, seed=int(random.integers(1 << 30)))
        fractions = sobol.draw(2 * quarter, dtype=torch.float64).numpy()
        uniform = self.low + width * (1.04 * fractions[:quarter] - 0.02)
        share = np.exp(random.uniform(-np.log(self.size), 0, (quarter, 1)))
        outlying = self.low + width * (1.3 * fractions[quarter:] - 0.15)
        sparse = np.where(random.random(near.shape) < share, outlying, noise[2] * random.random((quarter, 1)))
        return (
            np.stack([near, wider, uniform, sparse], 1)
            .reshape(-1, self.size)[:count]
            .clip(self.low, self.high)
        )

    def _typical_support_slopes(self, z: np.ndarray) -> Tensor:
        def support(at: Tensor) -> list[Tensor]:
            return [over_columns(self.system.support, self.coordinates.scenarios(at))]

        slopes = derivatives.linearise(support, torch.from_numpy(z.T.copy()))[1].norm(dim=1)
        typical = torch.where(slopes > 0, slopes, torch.nan).nanmedian(1, keepdim=True).values
        return typical.nan_to_num(1.0)

    def _raw_features(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets, custom, support = in_batches(self._kernel, z)
        # Without some slack, a support with no interior (a circle, a plane) would hold no point at all.
        inside = (support <= 1e-11).all(1) & np.isfinite(custom).all(1)
        return self.raw_features(offsets, custom), inside

    def raw_features(self, offsets: np.ndarray, custom: np.ndarray) -> np.ndarray:
        offsets = offsets + self.shift
        return np.hstack(
            [offsets[:, self.means], offsets[:, self.pairs[0]] * offsets[:, self.pairs[1]], custom]
        )

    def standard_features(self, raw: np.ndarray) -> np.ndarray:
        features = np.ones((len(raw), len(self.lower)))
        features[:, 1:] = (raw[:, self.kept] - self._reference) / self.scale
        return features

    def _points(self, z: np.ndarray, raw: np.ndarray) -> Points:
        return Points(z, self.standard_features(raw), np.zeros(len(z)), np.zeros(len(z), dtype=int))

    def points(self, z: np.ndarray) -> tuple[Points, np.ndarray]:
        """The rows of `z` that lie in the support, and which those are."""
        raw, inside = self._raw_features(z)
        return self._points(z[inside], raw[inside]), inside

    def scenarios(self, z: np.ndarray) -> Tensor:
        return self.coordinates.scenarios(torch.from_numpy(z.T.copy())).T.contiguous()

    def _standardise(self, raw: np.ndarray) -> None:
        units = np.r_[self.unit[self.means], self.unit[self.pairs].prod(0), np.ones(self.custom_count)]
        lower, upper = self.system.lower.numpy() / units, self.system.upper.numpy() / units
        ends = np.where(np.isfinite(lower), lower, upper), np.where(np.isfinite(upper), upper, lower)
        stated = np.isfinite(ends[0])
        reference = (np.where(stated, ends[0], 0) + np.where(stated, ends[1], 0)) / 2
        scale = np.ones(len(units))
        for index in range(self.polynomial_count, len(units)):
            scale[index] = _typical_size(raw[:, index], reference[index])
        lower, upper = (lower - reference) / scale, (upper - reference) / scale
        kept = np.flatnonzero(stated) if len(raw) else np.zeros(0, dtype=int)
        if len(raw) and (self.custom_count or self.support_count or not self.coordinates.plain):
            kept = self._without_redundant((raw - reference) / scale, lower, upper, kept)
        self.kept, self._reference, self.scale, self._units = kept, reference[kept], scale[kept], units[kept]
        self.lower, self.upper = np.r_[1.0, lower[kept]], np.r_[1.0, upper[kept]]
        self.names = [self.system.names[index] for index in kept]

    def _without_redundant(
        self, features: np.ndarray, lower: np.ndarray, upper: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        """Drop the equalities that others imply. Dropping one can only enlarge the set, so it is safe."""
        equal = kept[lower[kept] == upper[kept]]
        columns = np.hstack([np.ones((len(features), 1)), features[:, equal]])
        columns /= np.abs(columns).max(1, keepdims=True)
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        basis: list[int] = [0]
        for index in range(1, columns.shape[1]):
            fit = scipy.linalg.lstsq(triangle[:, basis], triangle[:, index], lapack_driver="gelsy")[0]
            residual = np.linalg.norm(triangle[:, basis] @ fit - triangle[:, index])
            if residual > 1e-11 * np.sqrt(len(columns)) * (1 + np.abs(fit).sum()):
                basis.append(index)
            elif abs(fit[0]) > 1e-6 * (1 + np.abs(fit[1:]).sum()):
                involved = [
                    column for column, part in zip(basis[1:], fit[1:], strict=True) if abs(part) > 1e-6
                ]
                raise conflict([self.system.names[equal[column - 1]] for column in (*involved, index)])
        return np.sort(np.r_[np.setdiff1d(kept, equal), equal[np.array(basis[1:], dtype=int) - 1]])

    def admissible(self, dual: np.ndarray) -> np.ndarray:
        """`dual` without the rounding that would weigh an infinite end of a range."""
        return dual.clip(
            np.where(np.isinf(self.lower), 0, -np.inf), np.where(np.isinf(self.upper), 0, np.inf)
        )

    def expectation(self, dual: np.ndarray) -> float:
        """The largest E[q] in the set, for q = dual · features."""
        return float(dual @ np.where(dual > 0, self.upper, np.where(dual < 0, self.lower, 0)))

    def declared(self, dual: np.ndarray) -> tuple[float, np.ndarray]:
        """q's constant, and its coefficients on the system's own features."""
        constant, raw = self._on_raw_features(dual)
        raw[self.kept] /= self._units
        return constant, raw

    def _on_raw_features(self, dual: np.ndarray) -> tuple[float, np.ndarray]:
        raw = np.zeros(len(self.system.names))
        raw[self.kept] = dual[1:] / self.scale
        return float(dual[0] - raw[self.kept] @ self._reference), raw

    def polynomial(self, dual: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """(c, b, A, k) such that q = c + b·o + oᵀAo + k·custom, in the offsets o."""
        constant, raw = self._on_raw_features(dual)
        linear, square = np.zeros(len(self.unit)), np.zeros((len(self.unit),) * 2)
        linear[self.means] = raw[: len(self.means)]
        square[self.pairs[0], self.pairs[1]] = raw[len(self.means) : self.polynomial_count] / 2
        square = square + square.T
        constant += self.shift @ (linear + square @ self.shift)
        return constant, linear + 2 * square @ self.shift, square, raw[self.polynomial_count :]

    def feature_slopes(self, offsets: np.ndarray, custom_slopes: np.ndarray) -> np.ndarray:
        """The Jacobian [points, features, z] of the standard features."""
        offsets, (first, second) = offsets + self.shift, self.pairs
        linear = np.broadcast_to(self.slope[self.means], (len(offsets), len(self.means), self.size))
        products = offsets[:, first, None] * self.slope[second] + offsets[:, second, None] * self.slope[first]
        raw = np.concatenate([np.zeros((len(offsets), 1, self.size)), linear, products, custom_slopes], 1)
        if len(self.kept) < raw.shape[1] - 1:
            raw = raw[:, np.r_[0, 1 + self.kept]]
        return raw / np.r_[1.0, self.scale][:, None] if self.custom_count else raw


def _typical_size(values: np.ndarray, reference: float) -> float:
    """On a wide support most values dwarf those that matter; the stated value is a better guide."""
    distances = np.abs(values - reference)
    distances = distances[distances > 1e-14 * abs(reference)]
    if not len(distances):
        return abs(reference) or 1.0
    typical = float(np.quantile(distances, 0.3))
    return min(typical, abs(reference)) if abs(reference) > 1e-9 * typical else typical


def conflict(names: Sequence[str]) -> EmptyMomentSetError:
    listed = (
        " and ".join(names) if len(names) < 3 else ", ".join(names[:8]) + (", …" if len(names) > 8 else "")
    )
    verb = "cannot hold together" if len(names) > 1 else "cannot hold"
    return EmptyMomentSetError(
        f"No distribution fits the moment set: {listed} {verb} on this support. "
        "Correct the values, widen them with Between, or widen the support."
    )
