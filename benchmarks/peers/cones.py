"""Separate linear limits under a known covariance, as second-order cone programmes for RSOME and ECOS.

Where no range binds, a + b·w ≤ 0 holds with probability 1 − δ under every distribution of mean 0 and
covariance L Lᵀ exactly if a + √((1 − δ)/δ) ‖Lᵀ b‖ ≤ 0, by Cantelli's inequality.
"""

import numpy as np
from rsome import norm, ro, sumsqr

from benchmarks.peers.conic import optimum
from benchmarks.suites.engineering_control import Converter
from benchmarks.suites.engineering_power import DcPowerFlow
from benchmarks.suites.many_limits import ManyLimits
from tests.reference.models import cantelli
from torchrcc import Problem

COST_UNIT = 1000  # ECOS loses digits on a sum of squares that is far above 1


def _reach(problem: Problem) -> np.ndarray:
    """√((1 − δ)/δ) Lᵀ."""
    return cantelli(problem.delta) * np.linalg.cholesky(problem.uncertainty.covariance.numpy()).T


def dc_power_flow(problem: DcPowerFlow) -> float:
    factors, loads, forecasts = (part.numpy() for part in (problem.FACTORS, problem.LOADS, problem.FORECASTS))
    model, reach, ones = ro.Model(), _reach(problem), np.ones(3)
    power, shares = model.dvar(3), model.dvar(3)
    roots = np.sqrt(problem.SQUARE_COSTS.numpy() / COST_UNIT)
    total_deviation = float(problem.COVARIANCE.sum().sqrt())
    costs = model.dvar(2)
    model.min(costs.sum() + problem.LINEAR_COSTS.numpy() / COST_UNIT @ power)
    model.st(sumsqr(roots * power) <= costs[0], sumsqr(total_deviation * roots * shares) <= costs[1])
    model.st(power.sum() == loads.sum() - forecasts.sum(), shares.sum() == 1, shares >= 0)
    swing = np.linalg.norm(reach @ ones) * shares
    model.st(power + swing <= problem.MOST_POWER.numpy(), power - swing >= problem.LEAST_POWER)
    for line, rating in zip(factors, problem.RATINGS.tolist(), strict=True):
        flow = line[:3] @ power + (line[problem.FARMS] @ forecasts - line @ loads)
        exposure = reach @ (line[problem.FARMS] - np.outer(ones, line[:3]) @ shares)
        model.st(norm(exposure) <= rating - flow, norm(exposure) <= rating + flow)
    return COST_UNIT * optimum(model) + problem.FIXED_COST


def converter(problem: Converter) -> float:
    steps, model = problem.STEPS, ro.Model()
    dynamics, control, disturbance = (
        part.numpy() for part in (problem.DYNAMICS, problem.CONTROL, problem.DISTURBANCE)
    )
    u, states, costs = model.dvar(steps), model.dvar((steps, 2)), model.dvar(2)
    roots = np.tile(np.sqrt(problem.STATE_COSTS.numpy() / COST_UNIT), steps)
    model.min(costs.sum())
    model.st(sumsqr(roots * states.flatten()) <= costs[0], sumsqr(COST_UNIT**-0.5 * u) <= costs[1])
    model.st(abs(u) <= problem.MOST_CONTROL)
    before, exposure = problem.START.numpy(), np.zeros((2, steps))
    for step in range(steps):
        model.st(states[step] == dynamics @ before + control * u[step])
        before, exposure = states[step], dynamics @ exposure + np.outer(disturbance, np.eye(steps)[step])
        model.st(states[step, 0] + np.linalg.norm(_reach(problem) @ exposure[0]) <= problem.CEILING)
    return COST_UNIT * optimum(model)


def many_limits(problem: ManyLimits) -> float:
    model, reach = ro.Model(), _reach(problem)
    x = model.dvar(len(problem.prices))
    model.max(problem.prices.numpy() @ x)
    model.st(x >= 0, x <= 1)
    for nominal, exposure in zip(problem.nominal.numpy(), problem.exposure.numpy(), strict=True):
        model.st(norm(reach @ exposure.T @ x) <= 1 - nominal @ x)
    return optimum(model)
