"""Convex problems over a ball. Each loss is the greatest of a few bilinear pieces."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from tests.ambiguity.samples.references import problem_of
from torchrcc import Outcome, SampleSet, Variable


class Case(NamedTuple):
    """The pieces use only arithmetic, so that they serve PyTorch and RSOME alike."""

    pieces: Callable
    rows: np.ndarray
    support: tuple[float, float]
    radius: float
    delta: float  # 1 is the expectation
    most: float
    budget: bool  # whether the plan sums to 1

    def problem(self):
        def forward(x, w):
            loss = torch.stack(self.pieces(x["x"], w["w"])).max()
            return Outcome(loss, equalities={"budget": x["x"].sum() - 1} if self.budget else {})

        uncertainty = SampleSet({"w": self.rows}, {"w": self.support}, self.radius)
        keywords = {"measure": "cvar", "delta": self.delta} if self.delta < 1 else {"measure": "expectation"}
        return problem_of(
            {"x": Variable(0, self.most, shape=self.rows.shape[1])}, uncertainty, forward, **keywords
        )


def _portfolio(x, w):
    return [-(x * w).sum()]


def _stall(x, w):
    """Two products, each sold up to the lesser of its stock and its demand."""
    sales = itertools.product((x[0], w[0]), (x[1], w[1]))
    return [4 * x[0] + 2 * x[1] - 9 * first - 6 * second for first, second in sales]


_random = np.random.default_rng(0)
_RETURNS = (_random.normal(size=(30, 4)) * [1, 2, 3, 4] + [0.5, 1, 1.5, 2]).clip(-8, 12)
_DEMANDS = _random.uniform(20, 100, (20, 2))
CASES = {
    "portfolio, CVaR": Case(_portfolio, _RETURNS, (-50, 50), 0.05, 0.2, 1, True),
    "portfolio, CVaR, the support binds": Case(_portfolio, _RETURNS, (-8, 12), 0.8, 0.2, 1, True),
    "portfolio, expectation": Case(_portfolio, _RETURNS, (-8, 12), 0.7, 1, 1, True),
    "two products, expectation": Case(_stall, _DEMANDS, (10, 110), 0.3, 1, 110, False),
    "two products, CVaR": Case(_stall, _DEMANDS, (10, 110), 0.1, 0.25, 110, False),
}
