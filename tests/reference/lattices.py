"""Random moment sets with whole numbers, and their worst-case probabilities by a linear programme."""

import itertools

import numpy as np
import torch
from scipy.optimize import linprog

from tests.reference.checks import check_risk, fails, moment_conditions
from tests.reference.random_sets import RandomCase
from torchrcc import Between, MomentSet, Uncertain

KINDS = ("outages", "counts", "mixed", "curved", "joint", "limited", "correlated")
GRID = 241  # points of a continuous parameter


def lattice_case(index):
    """Each has just too many scenarios for the solver to try them all."""
    random, kind = np.random.default_rng([12, index]), KINDS[index % len(KINDS)]
    size, most = {"counts": (5, 9), "mixed": (8, 1)}.get(kind, (17, 1))
    mean = most * random.uniform(0.02, 0.2, size)
    weights, others = (torch.tensor(random.uniform(1, 5, size)) for _ in range(2))
    level = float(weights.sum()) * most * random.uniform(0.3, 0.5)
    variance = mean * random.uniform(1, 2, size) if kind == "counts" else None
    parameters = {"n": Uncertain(0, most, mean, variance, integer=True)}
    if kind == "mixed":
        parameters["load"] = Uncertain(-12, 12, 0, random.uniform(1, 6))
    event = {
        "mixed": lambda w: weights @ w["n"] + w["load"] - level,
        "curved": lambda w: (weights @ w["n"]) * (1 + w["n"][:-1] @ w["n"][1:] / 8) - 1.5 * level,
        "joint": lambda w: torch.stack([weights[:9] @ w["n"][:9], others[6:] @ w["n"][6:]]) - 0.7 * level,
        "limited": lambda w: weights @ w["n"] - 0.6 * level,
    }.get(kind, lambda w: weights @ w["n"] - level)
    support = (lambda w: w["n"].sum() - 4) if kind == "limited" else None
    covariance = None
    if kind == "correlated":  # neighbours are uncorrelated, and nothing is known of the other pairs
        unknown = np.where(np.abs(np.subtract.outer(range(size), range(size))) == 1, 0, np.inf)
        covariance = Between(-unknown, unknown)
    return RandomCase(kind, MomentSet(parameters, covariance, support=support), event)


def every_scenario(uncertainty):
    """By name, one a row. A continuous parameter lies on a grid."""
    axes = []
    for item in uncertainty.parameters.values():
        values = (
            np.arange(item.lower, item.upper + 1)
            if item.integer
            else np.linspace(item.lower, item.upper, GRID)
        )
        axes.append(
            np.array([*itertools.product(values, repeat=np.size(item.mean))], float).reshape(
                -1, *np.shape(item.mean)
            )
        )
    rows = np.indices([*map(len, axes)]).reshape(len(axes), -1)
    points = {name: axis[own] for name, axis, own in zip(uncertainty.parameters, axes, rows, strict=True)}
    inside = ~fails(uncertainty.support, points) if uncertainty.support else slice(None)
    return {name: values[inside] for name, values in points.items()}


def enumerated_probability(event, uncertainty):
    """Exact if every parameter is whole, and otherwise a lower bound. The moments must be exact."""
    points = every_scenario(uncertainty)
    features, targets, _ = moment_conditions(uncertainty, points)
    features, targets = np.c_[np.ones(len(features)), features], np.r_[1, targets]
    gains, chosen = 1.0 * fails(event, points), np.zeros(0, int)
    slack = np.c_[np.eye(len(targets)), -np.eye(len(targets))]
    while True:  # the columns join the programme as their reduced costs call for them
        costs = np.r_[-gains[chosen], np.full(slack.shape[1], 1e3)]
        found = linprog(costs, A_eq=np.c_[features[chosen].T, slack], b_eq=targets)
        assert found.success, found.message
        reduced = -gains - features @ found.eqlin.marginals
        if reduced.min() > -1e-6:
            assert found.x[len(chosen) :].sum() < 1e-9, "no distribution on these points has the moments"
            return -found.fun
        chosen = np.union1d(chosen, np.argsort(reduced)[:200])


def check_against_enumeration(case, risk):
    reached = enumerated_probability(case.event, case.uncertainty)
    assert risk.upper >= reached - 1e-6, f"upper is {risk.upper:.8f}, but enumeration reaches {reached:.8f}"
    assert risk.upper - risk.lower <= 1e-4, (
        f"the bounds, {risk.lower:.6f} and {risk.upper:.6f}, are far apart"
    )
    check_risk(risk, case.uncertainty, case.event)
    assert torch.equal(risk.atoms["n"], risk.atoms["n"].round()), "an atom is not whole"
