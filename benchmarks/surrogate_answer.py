"""Establish the optimum of the bundled surrogate problem without the solver, from grid programmes."""

import numpy as np
import torch
from scipy.optimize import brentq, minimize_scalar

from tests.reference.checks import outcome_of
from tests.reference.grid import grid_probability
from torchrcc.problems.surrogate import Surrogate

PROBLEM = Surrogate()


def excess_risk(time: float, temperature: float, count: int) -> float:
    x = dict(
        zip(("time", "temperature"), torch.tensor([time, temperature], dtype=torch.float64), strict=True)
    )
    risk = grid_probability(lambda w: outcome_of(PROBLEM, x, w).chance["yield"], PROBLEM.uncertainty, count)
    return risk - PROBLEM.delta


def least_cost(temperature: float, count: int) -> float:
    """The cost at the shortest time that meets the constraint."""
    times = np.linspace(0.5, 4, 36)
    for before, time in zip(times, times[1:], strict=False):
        if excess_risk(time, temperature, 21) <= 0:
            shortest = brentq(excess_risk, before - 0.01, time + 0.01, (temperature, count), xtol=1e-7)
            return 0.05 * (temperature - 300) + shortest
    return np.inf


def main() -> None:
    scan = {temperature: least_cost(temperature, 21) for temperature in range(320, 381, 4)}
    print("Cost by temperature:", {temperature: round(cost, 3) for temperature, cost in scan.items()})
    near = min(scan, key=scan.get)
    best = minimize_scalar(least_cost, bounds=(near - 4, near + 4), args=(121,), options={"xatol": 0.01})
    print(f"The least cost is {least_cost(best.x, 601):.6f}, at a temperature of {best.x:.2f}.")


if __name__ == "__main__":
    main()
