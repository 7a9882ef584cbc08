"""The exact counterparts of benchmarks/suites/linear_schedules.py, for cvxpy."""

import cvxpy as cp
import numpy as np
from scipy.linalg import toeplitz

from benchmarks.peers.linear_parts import arrays, minimum, multiplier
from benchmarks.suites.linear_schedules import Commitment, Docking, Inventory, TwoUnitsOut


def _causal_gains(periods: int, largest: float) -> cp.Expression:
    """Returns a matrix of variables that is 0 on and above its diagonal."""
    entries = cp.Variable(periods * (periods - 1) // 2, bounds=[-largest, largest])
    return cp.vec_to_upper_tri(entries, strict=True).T


def commitment(problem: Commitment) -> float:
    data = arrays(problem)
    shape = len(data.most), len(data.load)
    on, started, power = cp.Variable(shape, boolean=True), cp.Variable(shape, nonneg=True), cp.Variable(shape)
    stored, released = (cp.Variable(len(data.load), bounds=[0, problem.BATTERY_POWER]) for _ in range(2))
    charge = problem.FIRST_CHARGE + cp.cumsum(problem.EFFICIENCY * stored - released / problem.EFFICIENCY)
    spare = cp.multiply(data.most, on) - power
    constraints = [
        power.sum(axis=0) + released - stored == data.load,
        spare >= 0,
        spare.sum(axis=0) >= multiplier(problem) * data.std,
        power >= cp.multiply(data.least, on),
        cp.abs(cp.diff(power, axis=1)) <= data.ramp,
        started >= cp.diff(cp.hstack([data.on_at_first, on]), axis=1),
        charge >= 0,
        charge <= problem.STORAGE,
        charge[-1] >= problem.FIRST_CHARGE,
    ]
    cost = data.fuel_cost @ power + data.running_cost @ on + data.starting_cost @ started
    return minimum(cost.sum(), constraints, "HIGHS")


def inventory(problem: Inventory) -> float:
    data = arrays(problem)
    plants, periods = data.costs.shape
    base = cp.Variable((plants, periods))
    gains = [_causal_gains(periods, problem.LARGEST_GAIN) for _ in range(plants)]

    def margin(slopes: cp.Expression) -> cp.Expression:
        return cp.abs(slopes) @ (problem.SWING * data.forecast)

    so_far = np.tri(periods)
    stock = problem.LEAST_STOCK + so_far @ (base.sum(axis=0) - data.forecast)
    stock_margin = margin(so_far @ (sum(gains) - np.eye(periods)))
    constraints = [stock - stock_margin >= problem.LEAST_STOCK, stock + stock_margin <= problem.MOST_STOCK]
    for made, gain in zip(base, gains, strict=True):
        made_margin = margin(gain)
        constraints += [
            made >= made_margin,
            made + made_margin <= problem.PERIOD_CAPACITY,
            made.sum() + margin(gain.sum(axis=0)) <= problem.TOTAL_CAPACITY,
        ]
    cost_slopes = sum(costs @ gain for costs, gain in zip(data.costs, gains, strict=True))
    return minimum(cp.multiply(data.costs, base).sum() + margin(cost_slopes), constraints, "HIGHS")


def docking(problem: Docking) -> float:
    reach = multiplier(problem) * np.linalg.cholesky(problem.covariance.numpy())
    steps, cart = len(reach), problem.cart.weight.detach().numpy()
    impulse = [(np.linalg.matrix_power(cart[:, :2], lag) @ cart[:, 2])[0] for lag in range(steps)]
    response = np.tril(toeplitz(impulse))  # of each position to each force
    base, gains = cp.Variable(steps), _causal_gains(steps, problem.LARGEST_GAIN)
    positions = problem.FIRST_POSITION + response @ base
    constraints = [
        cp.norm(response @ (gains + np.eye(steps)) @ reach, axis=1) <= positions,
        cp.abs(base) + cp.norm(gains @ reach, axis=1) <= problem.MOST_FORCE,
    ]
    effort = problem.FORCE_WEIGHT * cp.sum_squares(base) + problem.GAIN_WEIGHT * cp.sum_squares(gains)
    return minimum(cp.sum_squares(positions) + effort, constraints, "CLARABEL")


def two_units_out(problem: TwoUnitsOut) -> float:
    data = arrays(problem)
    zones, _, hours = data.capacities.shape
    capacities = data.capacities.reshape(-1, hours)
    power = cp.Variable(capacities.shape, nonneg=True)
    reserve = cp.Variable(capacities.shape, bounds=[0, data.most_reserve.reshape(-1, hours)])
    ready = power + reserve

    def surviving(units: cp.Expression) -> cp.Expression:
        return units.sum(axis=0) - cp.sum_largest(units, 2, axis=0)

    total_load = data.loads.sum(0)
    constraints = [power.sum(axis=0) == total_load, ready <= capacities, surviving(ready) >= total_load]
    for zone, units in enumerate(np.arange(len(capacities)).reshape(zones, -1)):
        constraints.append(surviving(ready[units]) >= data.loads[zone] - data.most_import[zone])
    cost = data.power_prices.ravel() @ power + data.reserve_prices.ravel() @ reserve
    return minimum(cost.sum(), constraints, "HIGHS")


PEERS = {Commitment: commitment, Inventory: inventory, Docking: docking, TwoUnitsOut: two_units_out}
