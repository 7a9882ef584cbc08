"""The bundled problems, against answers that do not come from the solver."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import minimize

from benchmarks.fit_surrogate import CENTRE, RADIUS, reactor_yield
from tests.reference.checks import failure_event
from tests.reference.grid import grid_probability
from tests.reference.models import cantelli
from tests.reference.solving import solved
from torchrcc.problems.impact import Impact
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.portfolio import Portfolio
from torchrcc.problems.surrogate import Surrogate, load_network

SURROGATE_COST = 3.83795  # from `python -m benchmarks.surrogate_answer`


def test_newsvendor_with_other_numbers():
    order = 40 - 3 * cantelli(0.1)
    solved(Newsvendor(12, 5, mean=40, variance=9, lower=0, upper=90, delta=0.1), 7 * order, {"order": order})


def test_portfolio_with_other_means_and_covariances():
    mean = np.array([0.02, 0.05, 0.11])
    covariance = np.array([[16, -6, 4], [-6, 36, 12], [4, 12, 100]]) * 1e-4
    closed_form = minimize(
        lambda x: cantelli(0.1) * np.sqrt(x @ covariance @ x) - mean @ x,
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-14,
    )
    solved(Portfolio(mean, covariance, delta=0.1), closed_form.fun, {"weights": closed_form.x})


def least_boost(area, delta):
    """A mean of 5.5 lets a mass δ lie wherever the unboosted hole is `weakest` or more.

    So the boost must take every such shot to `area`. The model is inverted for speed in closed form.
    """
    h, a = np.meshgrid(np.linspace(1.524, 2.667, 801), np.linspace(0, np.pi / 6, 801))
    limit = 0.5794 * (h / np.cos(a) ** 0.4482) ** 1.4004
    widest = 10.3963 * (h / 1.778) ** 0.4757 * np.cos(a) ** 1.0275
    largest = (widest * np.tanh(2.8 / limit - 1) ** 0.4682).max()
    weakest = largest - (largest - 5.5) / delta

    def speed_for(hole):
        return limit * (1 + np.arctanh((hole / widest) ** (1 / 0.4682)))

    return (speed_for(area) - np.maximum(speed_for(weakest) if weakest > 0 else 0, 2.1)).max()


@pytest.mark.parametrize("delta", [0.5, 0.05])
def test_impact(delta):
    solved(Impact(delta=delta), least_boost(4, delta))


def test_surrogate():
    problem = Surrogate()
    result = solved(problem, SURROGATE_COST)
    on_grid = grid_probability(failure_event(problem, result, "yield"), problem.uncertainty, 121)
    assert 0.099 < on_grid <= 0.1


def test_the_stored_network_fits_its_reactor():
    conditions = CENTRE + RADIUS * np.random.default_rng(0).uniform(-1, 1, (200, 3))
    with torch.no_grad():
        predicted = load_network()(torch.tensor(conditions, dtype=torch.float32))[:, 0].numpy()
    assert predicted == approx(reactor_yield(*conditions.T), abs=0.03)
