"""A local solve of (2.3), in which the atoms move as well as their weights.

Column generation alone has a slow tail. From its solution, Newton's method reaches the optimum and its
exact dual in a few steps. Each atom is a small problem of its own, tied to the others through λ. This
only accelerates: its distribution is checked, and its dual goes to the search like any other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchrcc.worst_case.interior import InteriorPoints, apply
from torchrcc.worst_case.loss import Loss
from torchrcc.worst_case.objectives import Objectives
from torchrcc.worst_case.space import Points

_PATIENCE = 12
_FINAL_BARRIER = 1e-11


class Aim(NamedTuple):
    """What the tail atoms do. `kind` is "mass" (the most mass above `level`), "level" (the highest level
    with `mass` above it) or "mean" (the highest mean loss over `mass`). For "mass", `mass` is only a scale.
    """

    kind: str
    level: float
    mass: float


class Moved(NamedTuple):
    z: np.ndarray
    weights: np.ndarray
    level: float
    dual: np.ndarray  # in units of the scaled aim
    slopes: np.ndarray  # of the aim in each atom's loss
    tail_price: float  # the fall of the scaled aim for a relative rise in the tail's mass; 0 at a jump of Φ
    converged: bool


class _Conditions:
    """The moment conditions as equalities: a row for each finite end of a range, with a slack column."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        equal = upper - lower < 1e-9
        below, above = (np.flatnonzero(~equal & np.isfinite(end)) for end in (lower, upper))
        self.features = np.r_[np.flatnonzero(equal), below, above]
        self.targets = np.r_[lower[equal], lower[below], upper[above]]
        self.slack_columns = np.zeros((len(self.features), len(below) + len(above)))
        np.fill_diagonal(self.slack_columns[equal.sum() :], np.r_[-np.ones(len(below)), np.ones(len(above))])
        self.count = len(lower)

    def on_rows(self, dual: np.ndarray) -> np.ndarray:
        sides = self.slack_columns.sum(1)
        return np.where(sides * dual[self.features] >= 0, dual[self.features], 0.0)

    def on_features(self, prices: np.ndarray) -> np.ndarray:
        return np.bincount(self.features, prices[: len(self.features)], self.count)


class MovingAtoms:
    """The unknown prices are λ on the conditions, then the price of the tail's mass, then the level."""

    def __init__(
        self,
        loss: Loss,
        aim: Aim,
        atoms: Points,
        weights: np.ndarray,
        tail: np.ndarray,
        dual: np.ndarray | None,
    ) -> None:
        space, count = loss.space, len(weights)
        self.loss, self.aim, self.tail, self.count = loss, aim, tail, count
        self.conditions = _Conditions(space.lower, space.upper)
        self.rows = len(self.conditions.features)
        self.extra = 0 if aim.kind == "mass" or aim.mass == 1 else 2 if aim.kind == "level" else 1
        self.targets = np.r_[self.conditions.targets, np.ones(self.extra)]
        self.prices = np.zeros(self.rows + 2)
        if dual is not None:
            self.prices[: self.rows] = self.conditions.on_rows(dual)
        self.barrier = 1e-3 if dual is None else 1e-4
        self.shares = np.where(tail, 1 / aim.mass, 1.0) / (1 + space.size) ** 0.5
        mixes = np.zeros((count, 2, 2))
        mixes[:, 0, 0] = 1
        mixes[:, 0 if aim.kind == "mean" else 1, 1] = tail / (aim.mass if aim.kind == "mean" else 1)
        self.objectives = Objectives(
            loss, self.conditions.on_features(self.prices), aim.level, 0.0, mixes, atoms.entries
        )
        self.points = InteriorPoints(space, atoms.z, 1e-3)
        self.local = self.objectives.local(self.points.z)
        at = self.objectives.expansion(self.local)
        self.stiffness = 1.0 if aim.kind == "mass" else aim.mass**-0.5
        damping = np.full(count, self.stiffness * (1.0 if dual is None else 0.1))
        self.points.start(at.constraints, self.barrier * self.shares, damping, 1e-3)
        if aim.kind != "mean":
            pull = np.linalg.norm(at.slope, axis=1) / (np.linalg.norm(at.normals[:, 0], axis=1) + 1e-12)
            guess = 1 / aim.mass if aim.kind == "level" else pull.clip(0, 1e3 / aim.mass)
            binding = tail & (at.constraints[:, 0] > -1) & at.normals[:, 0].any(1)
            self.points.multipliers[:, 0] = np.maximum(self.points.multipliers[:, 0], binding * guess)
        room = self.conditions.slack_columns.T @ (
            self.conditions.targets - (weights @ atoms.features)[self.conditions.features]
        )
        self.weights = np.r_[weights, np.maximum(room, 1e-3)]
        self.reduced_costs = self.barrier / count / self.weights

    def solve(self) -> Moved:
        errors: list[float] = []
        patience = _PATIENCE + self.loss.space.size // 4
        with np.errstate(all="ignore"):
            for _ in range(6 * patience):
                errors.append(self._iterate())
                stalled = len(errors) > 2 * patience and min(errors[-patience:]) > 0.5 * min(
                    errors[:-patience]
                )
                if errors[-1] < 1 or stalled or not np.isfinite(errors[-1]):
                    break
        converged = bool(errors[-1] < 1)
        weights = self.weights[: self.count]
        slopes = weights * self.tail * (1 if self.aim.kind == "mean" else self.points.multipliers[:, 0])
        level, dual = self.objectives.level, self.objectives.dual
        return Moved(self.points.snapped(), weights, level, dual, slopes, -self.prices[self.rows], converged)

    def _iterate(self) -> float:
        """One Newton step, unless the optimum is reached. Returns the error, as a share of that allowed."""
        space, points, local, count = self.loss.space, self.points, self.local, self.count
        size, unknowns = space.size, self.rows + self.extra
        at = self.objectives.expansion(local, points.multipliers)
        weights, tail_multipliers = self.weights[:count], self.tail * points.multipliers[:, 0]
        features = space.standard_features(space.raw_features(local.offsets, local.custom))
        columns = np.zeros((unknowns, len(self.weights)))
        columns[: self.rows, :count] = features[:, self.conditions.features].T
        columns[: self.rows, count:] = self.conditions.slack_columns
        columns[self.rows :, :count] = np.stack([self.tail / self.aim.mass, tail_multipliers])[: self.extra]
        tail_cost = (-1.0 if self.aim.kind == "mass" else self.prices[self.rows]) / self.aim.mass
        costs = np.r_[
            at.value + self.tail * tail_cost + (points.multipliers * (at.constraints + points.slacks)).sum(1),
            self.prices[: self.rows] @ self.conditions.slack_columns,
        ]
        residual = columns @ self.weights - self.targets
        infeasibility = max(
            np.abs(residual[: self.rows + 1]).max(),
            (at.constraints * (weights > 1e-9 * self.aim.mass)[:, None]).max(),
        )

        inverse, free_step = points.newton_system(at, self.barrier * self.shares)
        coupling = np.zeros((count, unknowns, inverse.shape[1]))
        coupling[:, : self.rows, :size] = space.feature_slopes(local.offsets, local.custom_slope)[
            :, self.conditions.features
        ]
        if self.extra == 2:
            coupling[:, -1, size] = self.tail
        response = coupling @ inverse
        schur = np.tensordot(response * weights[:, None, None], coupling, ((0, 2), (0, 2)))
        drift = weights @ apply(coupling, free_step)
        if self.extra == 2:
            drift[-1] -= weights @ tail_multipliers
        share = self.barrier / count
        matrix = np.block(
            [
                [-schur - 1e-13 * np.eye(unknowns), columns],
                [columns.T, np.diag(self.reduced_costs / self.weights)],
            ]
        )
        right = np.r_[-residual - drift, share / self.weights - costs]
        if not np.isfinite(matrix).all() or not np.isfinite(right).all():
            return np.inf
        solution = scipy.linalg.lapack.dgesv(matrix, right)[2]
        price_step, weight_step = solution[:unknowns], solution[unknowns:]
        step = free_step - price_step @ response
        motion = float(np.sqrt((weights * self.shares) @ (step[:, :size] ** 2).sum(1)))
        dual_error = (
            np.abs(self.weights * (costs - self.reduced_costs)).sum()
            + np.abs(weights * np.abs(points.damping * (step[:, :size] ** 2).sum(1))).sum()
        )
        error = max(
            infeasibility / 1e-10,
            dual_error / 1e-9,
            self.barrier / _FINAL_BARRIER / 1.01,
            -costs.min() / 1e-8 * self.aim.mass,
        )
        if error < 1:
            return error

        shrinkage = (-weight_step / self.weights).max()
        length = float(np.clip(0.99 / max(shrinkage, 1e-9), 0.2, 1.0))
        # With less damping, atoms would drift along the directions in which nothing changes.
        least_damping = self.stiffness * min(max(infeasibility, 1e-3), 1.0) * 0.3
        self.local, accepted = self.objectives.move(
            points, local, at, points.trial(step, length), least_damping
        )
        cost_step = (share - self.reduced_costs * weight_step) / self.weights - self.reduced_costs
        self.weights = np.maximum(self.weights + length * weight_step, 0.01 * self.weights)
        self.reduced_costs = np.maximum(self.reduced_costs + length * cost_step, 0.01 * self.reduced_costs)
        self.prices[:unknowns] += length * price_step
        self.objectives.dual = self.conditions.on_features(self.prices)
        self.objectives.level = self.aim.level + self.loss.scale * self.prices[-1]
        settled = max(infeasibility, motion**2) * 1e-3
        self.barrier = max(
            min(self.barrier, max(self.barrier * (1 - 0.97 * length), settled)), _FINAL_BARRIER
        )
        return error
