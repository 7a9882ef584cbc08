"""The exact counterparts of benchmarks/suites/linear_grids.py, for cvxpy."""

import cvxpy as cp
import numpy as np

from benchmarks.peers.linear_parts import arrays, minimum, multiplier
from benchmarks.suites.linear_grids import AnyLineOut, Dispatch


def dispatch(problem: Dispatch) -> float:
    data, grid = arrays(problem), arrays(problem.grid)
    power, shares = cp.Variable(len(grid.prices)), cp.Variable(len(grid.prices), nonneg=True)
    # With a variable for each line's response, a cone holds one unknown rather than every share.
    response = cp.Variable(len(grid.ratings))
    reach = multiplier(problem) * np.linalg.cholesky(data.covariance)
    total_reach = reach.sum(0)
    line_margins = cp.norm(cp.outer(response, total_reach) - data.error_factors @ reach, axis=1)
    unit_margins = np.linalg.norm(total_reach) * shares
    constraints = [
        power.sum() == grid.loads.sum(),
        shares.sum() == 1,
        response == grid.unit_factors @ shares,
        cp.abs(grid.unit_factors @ power - grid.bus_factors @ grid.loads) + line_margins <= grid.ratings,
        unit_margins <= power,
        power + unit_margins <= grid.capacities,
    ]
    return minimum(grid.prices @ power, constraints, "CLARABEL")


def any_line_out(problem: AnyLineOut) -> float:
    data, grid = arrays(problem), arrays(problem.grid)
    power = cp.Variable(len(grid.prices), bounds=[0, grid.capacities])
    before = cp.Variable(len(grid.ratings), bounds=[-grid.ratings, grid.ratings])
    after = before[:, None] + data.outage_factors @ cp.diag(before[data.losable])
    constraints = [
        power.sum() == grid.loads.sum(),
        before == grid.unit_factors @ power - grid.bus_factors @ grid.loads,
        after <= grid.ratings[:, None],
        after >= -grid.ratings[:, None],
    ]
    return minimum(grid.prices @ power, constraints, "HIGHS")


PEERS = {Dispatch: dispatch, AnyLineOut: any_line_out}
