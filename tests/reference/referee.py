"""An upper bound on the worst-case risk of a joint constraint. Nothing here calls the solver.

The set has one vector of parameters, with ranges, means, and variances or a covariance. For linear entries
the bound is rigorous, and it is the risk itself unless a range binds, when it may be more. A nearly linear
entry is replaced by its tangent at its worst scenario; that bound holds as far as SLSQP finds them all.
"""

import numpy as np
from scipy.optimize import Bounds, linprog, minimize

from tests.reference.checks import evaluate, outcome_of
from tests.reference.semidefinite import least_quadratic

# All in deviations.
DIFFERENCE = (
    1e-3  # of central differences: small against a nearly linear entry's curve, large against rounding
)
ROUNDING = 1e-9  # an entry that fails by no more than this is taken to hold, as equality does

TANGENT_ROUNDS = 4  # the bound's error is of second order in each tangent's, so few are needed


class Standardised:
    """An event as a function of z, the parameters' distances from their means in deviations."""

    def __init__(self, uncertainty, event):
        assert uncertainty.support is None and not uncertainty.moments, "only ranges and two moments are read"
        ((self.name, item),) = uncertainty.parameters.items()
        full = uncertainty.covariance is not None
        variance = np.diag(np.asarray(uncertainty.covariance)) if full else item.variance
        parts = [np.asarray(part, float) for part in (item.lower, item.upper, item.mean, variance)]
        self.event, self.shape = event, np.broadcast_shapes(item.shape, *(part.shape for part in parts))
        lower, upper, self.mean, variance = (np.broadcast_to(part, self.shape).ravel() for part in parts)
        self.deviation = np.sqrt(variance)
        self.lower, self.upper = (lower - self.mean) / self.deviation, (upper - self.mean) / self.deviation
        self.second_moments = np.eye(1 + len(lower))
        self.known = (self.second_moments > 0) | full
        self.known[0] = self.known[:, 0] = True
        if full:
            scales = np.outer(self.deviation, self.deviation)
            self.second_moments[1:, 1:] = np.asarray(uncertainty.covariance) / scales

    def values(self, z):
        return evaluate(self.event, {self.name: (self.mean + self.deviation * z).reshape(-1, *self.shape)})

    def tangents(self, z):
        """One row h for each entry, which is h · (1, y) for y near z."""
        steps = DIFFERENCE * np.eye(len(z))
        values = self.values(np.vstack([z, z + steps, z - steps]))
        slopes = np.subtract(*np.split(values[1:], 2)).T / (2 * DIFFERENCE)
        return np.c_[values[0] - slopes @ z, slopes]

    def bound(self, half_spaces):
        """The quadratic of `least_quadratic`, and its mean."""
        quadratic = least_quadratic(self.second_moments, self.known, self.lower, self.upper, half_spaces)
        return quadratic, float(np.sum(quadratic * self.second_moments))


def plan_risk(problem, x, name):
    """The bound for the chance constraint of that name, at the plan x."""
    return risk_bound(problem.uncertainty, lambda w: outcome_of(problem, x, w).chance[name])


def risk_bound(uncertainty, event):
    """No distribution in the set gives a larger probability that some entry of `event(w)` is above 0."""
    model = Standardised(uncertainty, event)
    tangents = model.tangents(0 * model.mean)
    units = np.linalg.norm(tangents[:, 1:], axis=1)
    units[units == 0] = 1
    corners = np.where(tangents[:, 1:] > 0, model.upper, model.lower)
    probes = np.vstack([corners, np.random.default_rng(0).uniform(model.lower, model.upper, corners.shape)])
    curves = model.values(probes) - tangents[:, 0] - probes @ tangents[:, 1:].T
    linear = (np.abs(curves) <= ROUNDING * units).all()
    peaks = corners if linear else [_peak(model, at, units[at], start) for at, start in enumerate(corners)]
    (failing,) = np.nonzero(np.diag(model.values(np.array(peaks))) > ROUNDING * units)
    if not len(failing):
        return 0.0
    if linear:
        return min(1.0, model.bound(tangents[failing])[1])

    atoms, best = {at: peaks[at] for at in failing}, 1.0
    for _ in range(TANGENT_ROUNDS):
        quadratic, mean = model.bound([model.tangents(atom)[at] for at, atom in atoms.items()])
        atoms = {at: _worst_failing(model, at, units[at], quadratic, peaks[at]) for at in failing}
        least = min(np.r_[1, atom] @ quadratic @ np.r_[1, atom] for atom in atoms.values())
        best = min(best, mean / least)  # q / least is at least 1 wherever an entry itself fails
    return best


def budget_risk(uncertainty, event, budget):
    """The risk of linear entries, given means in the middle of the ranges and a support Σ|z| ≤ `budget`.

    Here z runs from −1 to 1. The support is convex, so one atom serves for each entry that can fail, and one
    for the rest. With its mass p, and p z = up − down, that is a linear programme.
    """
    ((name, item),) = uncertainty.parameters.items()
    size, radius = len(item.mean), item.upper - item.mean
    values = evaluate(event, {name: item.mean + radius * np.eye(size + 1, size, -1)})
    constants, slopes = values[0], (values[1:] - values[0]).T
    units = np.abs(slopes).sum(1)
    peaks = constants + np.sort(np.abs(slopes))[:, ::-1] @ (budget - np.arange(size)).clip(0, 1)
    failing = (np.c_[constants, slopes, -slopes] / units[:, None])[peaks > ROUNDING * units]
    atoms = np.eye(1 + len(failing))
    inside = np.r_[np.c_[-np.ones(2 * size), np.eye(2 * size)], [np.r_[-budget, np.ones(2 * size)]]]
    limits = np.vstack([np.kron(atoms, inside), *map(np.kron, atoms[1:], -failing)])
    moments = np.r_[np.eye(1, 1 + 2 * size), np.c_[np.zeros(size), np.eye(size), -np.eye(size)]]
    mass = np.kron(1 - atoms[0], moments[0])
    found = linprog(-mass, limits, np.zeros(len(limits)), np.tile(moments, len(atoms)), np.eye(1 + size)[0])
    assert found.success, found.message
    return -found.fun


def _local_minimum(model, function, start, constraints=()):
    found = minimize(
        function,
        start,
        jac=True,
        method="SLSQP",
        bounds=Bounds(model.lower, model.upper),
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert found.success, f"the referee's local solve failed: {found.message}"
    return found.x


def _peak(model, entry, unit, start):
    """Where the entry is largest on the box."""

    def negated(z):
        tangent = model.tangents(z)[entry] / unit
        return -tangent @ np.r_[1, z], -tangent[1:]

    return _local_minimum(model, negated, start)


def _worst_failing(model, entry, unit, quadratic, start):
    """Where the quadratic is least on the part of the box in which the entry fails."""
    fails = {
        "type": "ineq",
        "fun": lambda z: model.values(z)[0, entry] / unit,
        "jac": lambda z: model.tangents(z)[entry, 1:] / unit,
    }

    def value(z):
        half_slope = quadratic @ np.r_[1, z]
        return np.r_[1, z] @ half_slope, 2 * half_slope[1:]

    return _local_minimum(model, value, start, [fails])
