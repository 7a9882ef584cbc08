"""Synthetic problems under uncertainty, of any size, whose answers follow from closed forms."""

import numpy as np
import torch
from scipy.optimize import brentq, minimize
from scipy.stats import ortho_group

from tests.reference.cases import PlanCase
from tests.reference.models import Formula, cantelli, single
from torchrcc import Outcome, Variable
from torchrcc.problems.portfolio import Portfolio

DELTA = 0.05


def market(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Means and a full covariance from three factors. The worst returns lie well inside [−1, 1]."""
    random = np.random.default_rng(size)
    spread = np.linspace(0.04, 0.12, size)
    loadings = np.hstack([random.normal([0.6, 0, 0], 0.4, (size, 3)), np.eye(size)])
    loadings *= (spread / np.linalg.norm(loadings, axis=1))[:, None]
    return 0.5 * spread + random.uniform(0, 0.02, size), loadings @ loadings.T


def portfolio(size: int) -> PlanCase:
    mean, covariance = market(size)
    best = minimize(
        lambda x: cantelli(DELTA) * np.sqrt(x @ covariance @ x) - mean @ x,
        np.full(size, 1 / size),
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-14,
    )
    return PlanCase(lambda: Portfolio(mean, covariance), best.fun, "El Ghaoui, Oks and Oustry (2003)")


def suppliers(size: int) -> PlanCase:
    """Split an order among suppliers with rising costs, knowing only each price's mean and variance."""
    random = np.random.default_rng(size)
    mean, spread = random.uniform(8, 12, size), random.uniform(0.2, 0.8, size)
    worst = mean + cantelli(DELTA) * spread  # all the prices can be high together

    def amounts(marginal_cost: float) -> np.ndarray:
        return np.clip((marginal_cost - worst) / 2, 0, 3)

    best = amounts(brentq(lambda cost: amounts(cost).sum() - size, 0, 50))

    def outcome(x, w):
        return Outcome(x["x"] @ (w["w"] + x["x"]), {"order": x["x"].sum() - size})

    prices = single(mean - 10 * spread, mean + 10 * spread, mean, spread**2)
    variables = {"x": Variable(0, 3, shape=(size,))}
    return PlanCase(lambda: Formula(outcome, variables, prices), best @ (worst + best), "Cantelli")


class Obstacles:
    """Size three kinds of ball, under a budget, so that a drifting point w intrudes least on any of them.

    The point has mean 0 and covariance I in three dimensions, and each ball is a separate part of the failing
    set. Two balls of kind i lie on axis i, a distance d_i clear of the origin, which gives a risk of at least
    Σ 1 / d_i². That is also the most when every ball is outside the ellipsoid with those half-axes, and the
    balls are placed so for the plan that is best under the six alone.
    """

    prices = np.array([0.25, 0.35, 0.4])
    radii = np.array([0.8, 0.7, 0.75])  # the optimal plan
    lower, upper, reach = 0.55, 0.95, 12.0
    intrusion = 0.25  # the optimal value at risk

    def __init__(self, count: int = 60) -> None:
        random = np.random.default_rng(count)
        axes = self.prices ** (-1 / 3) * np.sqrt((self.prices ** (2 / 3)).sum() / DELTA)
        kinds, centres = [], []
        directions = [*np.eye(3), *-np.eye(3)]
        while len(centres) < count:
            direction = directions.pop(0) if directions else random.normal(size=3)
            touch = axes * direction / np.linalg.norm(direction)
            normal, kind = touch / axes**2, len(centres) % 3
            gap = random.uniform(0.02, 0.3) if len(centres) >= 6 else 0
            centre = touch + normal / np.linalg.norm(normal) * (self.radii[kind] - self.intrusion + gap)
            if all(np.linalg.norm(centre - other) > 2 * self.upper for other in centres):
                kinds.append(kind)
                centres.append(centre)
        self.kinds, self.centres = (
            np.array(kinds),
            np.array(centres) @ ortho_group.rvs(3, random_state=random),
        )
        self.budget = float(self.prices @ self.radii)

    def case(self) -> PlanCase:
        kinds, centres, prices = map(torch.tensor, (self.kinds, self.centres, self.prices))

        def outcome(x, w):
            depths = x["radii"][kinds] - ((w["w"] - centres) ** 2).sum(1).sqrt()
            return Outcome(depths.max(), {"budget": prices @ x["radii"] - self.budget})

        variables = {"radii": Variable(self.lower, self.upper, shape=(3,))}
        drift = single(-self.reach, self.reach, 0, shape=(3,), covariance=np.eye(3))
        return PlanCase(
            lambda: Formula(outcome, variables, drift), self.intrusion, "Chebyshev on an ellipsoid"
        )
