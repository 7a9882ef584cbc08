"""The bundled dispatch, against its second-order cone programme."""

from pathlib import Path

import numpy as np
import yaml
from pytest import approx
from scipy.optimize import minimize

from tests.reference.cases import TOLERANCE
from torchrcc import solve
from torchrcc.problems import dispatch
from torchrcc.problems.dispatch import Dispatch

LINE_DELTA, GENERATOR_DELTA = 0.1, 0.05


def ring_flows(injections):
    """From the buses' angles, with bus 0 at angle 0, so that the problem's flow factors are checked too."""
    incidence = (np.eye(4) - np.roll(np.eye(4), 1, axis=1))[:, 1:]
    return incidence @ np.linalg.solve(incidence.T @ incidence, injections[1:])


def limits(plan, error):
    output = plan[:3] - plan[3:] * error.sum()
    injections = -np.array(dispatch.LOAD)
    injections[list(dispatch.GENERATOR_BUSES)] += output
    injections[list(dispatch.WIND_BUSES)] += dispatch.WIND_FORECAST + error
    flow = ring_flows(injections)
    return np.r_[flow - dispatch.LINE_LIMIT, -flow - dispatch.LINE_LIMIT, output - dispatch.CAPACITY, -output]


def cone_margins(plan):
    """b + a·μ + k‖Lᵀa‖ for each limit b + a·w, where μ is 0."""
    at_mean = limits(plan, np.zeros(2))
    slopes = np.stack([limits(plan, unit) - at_mean for unit in np.eye(2)], 1)
    deltas = np.repeat([LINE_DELTA, GENERATOR_DELTA], [8, 6])
    deviations = np.linalg.norm(slopes @ np.linalg.cholesky(dispatch.ERROR_COVARIANCE), axis=1)
    return at_mean + np.sqrt((1 - deltas) / deltas) * deviations


def cone_optimum():
    net_load = sum(dispatch.LOAD) - sum(dispatch.WIND_FORECAST)
    # SLSQP needs the set points, the shares and the cost to be of like size.
    units, cost_unit = np.repeat([100.0, 1.0], 3), 1e4

    def cost(point):
        set_point = (units * point)[:3]
        return (set_point @ dispatch.LINEAR_COST + set_point**2 @ dispatch.QUADRATIC_COST) / cost_unit

    found = minimize(
        cost,
        np.repeat([1.0, 1 / 3], 3),
        method="SLSQP",
        bounds=[(0, None)] * 6,
        constraints=[
            {"type": "eq", "fun": lambda point: (units * point).reshape(2, 3).sum(1) / [net_load, 1] - 1},
            {"type": "ineq", "fun": lambda point: -cone_margins(units * point) / 100},
        ],
        tol=1e-11,
    )
    assert found.success
    return found.fun * cost_unit, units * found.x


def test_it_reaches_the_optimum_of_the_cone_programme():
    cost, best = cone_optimum()
    result = solve(Dispatch(LINE_DELTA, GENERATOR_DELTA))
    plan = np.r_[result.x["set_point"].numpy(), result.x["share"].numpy()]
    assert result.status == "solved"
    assert result.objective == approx(cost, rel=TOLERANCE)
    assert plan == approx(best, rel=0.02, abs=0.01)
    assert cone_margins(plan).max() <= 1e-6
    binding = {name for name, margin in zip(result.risks, cone_margins(best), strict=True) if margin > -1e-4}
    assert {name.partition("[")[0] for name in binding} == {"lines", "generators"}
    assert {name for name, risk in result.risks.items() if risk.lower > 0.99 * risk.delta} == binding


def test_its_config_has_the_defaults_of_the_class():
    path = Path(__file__).parents[2] / "configs/problem/dispatch.yaml"
    arguments = yaml.safe_load(path.read_text(encoding="utf-8"))
    assert arguments.pop("_target_") == "torchrcc.problems.dispatch.Dispatch"
    assert Dispatch(**arguments).delta == Dispatch().delta
