"""The mass that does not fail, as a moment matrix in place of atoms.

Under moments of the first and second order, X = E[(1, o)(1, o)ᵀ] over that mass is positive semidefinite, and
E[(oᵢ − aᵢ)(bᵢ − oᵢ)] ≥ 0 for each range. The dual condition is that q, less multiples of those products, is a
positive semidefinite form S; so q ≥ 0 on the support, with no search. Where each parameter has only its own
moments the two conditions are exact. Under a covariance with tight ranges they may allow too much, and then
`atoms` finds none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrcc.ambiguity.moments.subproblem.pieces import joined, spans
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace

# The step lengths that are tried. Finding the longest from eigenvalues would wait for the host.
_LENGTHS = (1.0, 0.95, 0.85, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 1e-3, 1e-4)
_INSIDE = 1.02  # a step must stay in the cone if it is this much longer
_ROTATIONS = 32  # of the points that stand for a covariance, until all lie in the support


class Matrices(NamedTuple):
    moments: Tensor  # X
    form: Tensor  # S


class Linearised(NamedTuple):
    """The rows' values at X; and their change, which is `drift` − `schur` · (their multipliers' change)."""

    rows: Tensor
    drift: Tensor
    schur: Tensor
    inverse: Tensor  # of S
    misfit: Tensor  # the multipliers' form, less S


def has_conic_body(space: ScenarioSpace) -> bool:
    return space.functions.host.plain and not space.functions.side_count


class ConicBody:
    """Its rows are the given features, and then one for each range. Each has at most three terms."""

    def __init__(self, space: ScenarioSpace, features: Tensor) -> None:
        self.space, functions = space, space.functions
        self.size, axes = space.size + 1, torch.arange(1, space.size + 1, device=features.device)
        self._shift = functions.shift.cpu().numpy()
        low, high = self._ends = space.low + self._shift, space.high + self._shift
        ranges = np.c_[-low * high, low + high, -np.ones(space.size)]
        ranges = space.tensor(ranges / np.abs(ranges).max(1, keepdims=True))
        own, weights, constants = space.raw_terms(features)
        # A row is a constant, times X₀₀, and a weight times its own entry. A range also weighs X₀ᵢ.
        self._first = torch.cat([functions.first[own], axes])
        self._second = torch.cat([functions.second[own], axes])
        self._constants = torch.cat([constants, ranges[:, 0]])
        self._weights, self._middles = torch.cat([weights, ranges[:, 2]]), ranges[:, 1]
        self._given = len(features)
        # A feature with a range has a row for each end, and these share its multiplier.
        self._shares = 1 / (weights * torch.bincount(features)[features])
        self._lengths = weights.new_tensor(_LENGTHS)
        self._marginal = functions.is_marginal

    def begin(self, mass: Tensor, product: Tensor) -> Matrices:
        """With the moments of the whole set, and X S = `product` · I."""
        root = np.eye(self.size)
        root[1:] = np.c_[self._shift, self.space.functions.host.mixing.numpy()]
        moments = self.space.tensor(root @ root.T + 1e-6 * np.eye(self.size)) * mass[..., None]
        return Matrices(moments, torch.linalg.inv_ex(moments).inverse * product[..., None])

    def multipliers(self, form: Tensor) -> Tensor:
        """The multipliers of the rows whose form is nearest to a given one."""
        first, second = self._first[: self._given], self._second[: self._given]
        own = (form[:, first, second] + form[:, second, first] * (first != second)) * self._shares
        # The first row is the constant 1, which makes good the constants of the others.
        constant = own[:, :1] - own @ self._constants[: self._given, None]
        return pad(torch.cat([constant, own[:, 1:]], 1), (0, self.size - 1))

    def rows(self, matrix: Tensor) -> Tensor:
        return self._combined(matrix[:, 0, :1], matrix[:, 0, 1:], matrix[:, self._first, self._second])

    def _combined(self, corner: Tensor, edge: Tensor, own: Tensor) -> Tensor:
        """The rows, along the last axis, from a matrix's entries 00, 0i and each row's own."""
        return corner * self._constants + pad(edge * self._middles, (self._given, 0)) + own * self._weights

    def _form(self, multipliers: Tensor) -> Tensor:
        edge = [multipliers @ self._constants[:, None], multipliers[:, self._given :] * self._middles]
        flat = pad(torch.cat(edge, 1), (0, self.size**2 - self.size)).index_add(
            1, self._first * self.size + self._second, multipliers * self._weights
        )
        return _symmetric(flat.reshape(-1, self.size, self.size))

    def _schur(self, moments: Tensor, inverse: Tensor) -> Tensor:
        """tr(Aᵢ X Aⱼ S⁻¹) for the forms A of every two rows, with no form ever made."""
        edge = torch.arange(self.size, device=moments.device)
        ends = torch.cat([0 * edge, self._first]), torch.cat([edge, self._second])

        def combined(entries: Tensor) -> Tensor:
            return self._combined(*entries.tensor_split([1, self.size], -1))

        halves = []
        for span in spans(len(ends[0]), len(moments) * len(ends[0]), moments):
            left, right = ([matrix[:, end[span]] for end in ends] for matrix in (moments, inverse))
            terms = [left[i][..., ends[j]] * right[1 - i][..., ends[1 - j]] for i in (0, 1) for j in (0, 1)]
            halves.append(combined((terms[0] + terms[1] + terms[2] + terms[3]) / 4))
        half = joined(halves, 1).mT
        return joined([combined(half[:, span]) for span in spans(half.shape[1], half[:, 0].numel(), half)], 1)

    def linearised(self, body: Matrices, multipliers: Tensor, product: Tensor) -> Linearised:
        """For a Newton step towards X S = `product` · I, in the Helmberg–Kojima–Monteiro direction."""
        inverse = _symmetric(torch.linalg.inv_ex(body.form).inverse)
        misfit = self._form(multipliers) - body.form
        drift = self.rows(_change(body.moments, misfit, inverse, product))
        return Linearised(self.rows(body.moments), drift, self._schur(body.moments, inverse), inverse, misfit)

    def step(
        self, body: Matrices, at: Linearised, dual_step: Tensor, product: Tensor
    ) -> tuple[Matrices, Tensor]:
        """The change in both matrices, and how much of it leaves them positive definite."""
        form = at.misfit + self._form(dual_step)
        change = Matrices(_change(body.moments, form, at.inverse, product), form)
        start, move, parts = torch.stack(body), torch.stack(change), []
        for span in spans(len(self._lengths), start.numel(), start):
            trials = start + _INSIDE * self._lengths[span, None, None, None, None] * move
            parts.append((torch.linalg.cholesky_ex(trials).info == 0).all(1))
        inside = joined(parts, 0)
        return change, (inside * self._lengths[:, None]).amax(0)

    def atoms(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The z and the weights of a distribution on the support with one question's X."""
        mass, mean = moments[0, 0], (moments[0, 1:] / moments[0, 0]).clip(*self._ends)
        covariance = moments[1:, 1:] / mass - np.outer(mean, mean)
        found = (self._two_points_each if self._marginal else self._simplex)(mean, covariance)
        return found and ((found[0] - self._shift).clip(self.space.low, self.space.high), mass * found[1])

    def _two_points_each(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter is low with its own probability, which is a half if its range allows."""
        variance = covariance.diagonal().clip(1e-300)
        below = mean - self._ends[0]
        above = self._ends[1] - mean
        down = np.minimum(np.maximum(variance**0.5, variance / above.clip(1e-150)), below).clip(1e-150)
        up = np.minimum(variance / down, above)
        chances = (up / (up + down)).round(14)
        steps = np.unique(np.r_[0, chances, 1])
        return np.where(steps[1:, None] <= chances, mean - down, mean + up), np.diff(steps)

    def _simplex(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        values, vectors = np.linalg.eigh(covariance)
        root, random = (vectors * values.clip(0) ** 0.5) @ vectors.T, np.random.default_rng(0)
        for _ in range(_ROTATIONS):
            points = mean + balanced_points(len(mean), random) @ root
            if ((self._ends[0] <= points) & (points <= self._ends[1])).all():
                return points, np.full(len(points), 1 / len(points))
        return None


def balanced_points(size: int, random: np.random.Generator) -> np.ndarray:
    """`size` + 1 rows with mean 0 and covariance I, and no entry above √2."""
    waves = 2**0.5 * np.cos(
        np.pi * np.outer(np.arange(size + 1) + 0.5, 1 + random.permutation(size)) / (size + 1)
    )
    return waves * random.choice([-1.0, 1.0], size)  # or one point would have every parameter high at once


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def _change(moments: Tensor, form_step: Tensor, inverse: Tensor, product: Tensor) -> Tensor:
    return product[..., None] * inverse - moments - _symmetric(moments @ form_step @ inverse)
