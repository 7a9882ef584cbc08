"""A change of units, or of origin, changes the answer only by its units."""

import math

import pytest
import torch
from pytest import approx

import torchrcc
from tests.reference.cases import PLANS, TOLERANCE
from tests.reference.checks import check_risk
from tests.reference.models import Formula, single
from tests.reference.solving import solved
from torchrcc import Moment, MomentSet, Outcome, Uncertain, Variable
from torchrcc.problems.pooling import Pooling


def in_units(problem, variables=None, parameters=None, shifts=None, objective=1, constraints=None):
    """The same problem, with each named quantity multiplied, and parameters shifted by so many spreads."""
    factor = dict.fromkeys([*problem.variables, *problem.uncertainty.parameters], 1)
    factor |= (variables or {}) | (parameters or {})
    known = problem.uncertainty.parameters
    shift = {name: (shifts or {}).get(name, 0) * math.sqrt(item.variance) for name, item in known.items()}

    def outcome(x, w):
        plain = problem(
            {name: x[name] / factor[name] for name in x},
            {name: w[name] / factor[name] - shift[name] for name in w},
        )
        groups = [
            {name: (constraints or {}).get(name, 1) * value for name, value in group.items()}
            for group in (plain.equalities, plain.inequalities, plain.chance)
        ]
        return Outcome(objective * plain.objective, *groups)

    def moved(name, item):
        places = (factor[name] * (place + shift[name]) for place in (item.lower, item.upper, item.mean))
        return Uncertain(*places, variance=factor[name] ** 2 * item.variance)

    return Formula(
        outcome,
        {
            name: Variable(factor[name] * item.lower, factor[name] * item.upper)
            for name, item in problem.variables.items()
        },
        MomentSet({name: moved(name, item) for name, item in known.items()}),
        maximize=problem.maximize,
    )


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_pooling_with_many_units_changed_at_once(factor):
    problem = in_units(
        Pooling(),
        variables={"X_A": factor, "X_Q": 1 / factor, "Z": factor},
        parameters={"D_Q": factor, "C_B": 1 / factor},
        shifts={"D_R": math.copysign(1e4, factor - 1)},
        objective=factor,
        constraints={"pool sulphur": factor, "R sulphur": 1 / factor, "Q balance": 1 / factor},
    )
    result = solved(problem, factor * PLANS["B1"].objective)
    plan = dict(result.x)
    for name, unit in (("X_A", factor), ("X_Q", 1 / factor), ("Z", factor)):
        plan[name] = plan[name] / unit
    # A constraint that was made tiny must still hold in the original units.
    plain = Pooling()(plan, {name: torch.tensor(1.0) for name in problem.uncertainty.parameters})
    assert max(map(abs, plain.equalities.values())) < 1e-3
    assert max(plain.inequalities.values()) < 1e-3


CHANGES = {
    f"{name} × {factor:g}": change
    for factor in (1e6, 1e-6)
    for name, change in {
        "variable": {"variables": {"h": factor}},
        "parameter": {"parameters": {"w": factor}},
        "objective": {"objective": factor},
        "constraint": {"constraints": {"within": factor}},
    }.items()
} | {"shift": {"shifts": {"w": 1e4}}}


@pytest.mark.parametrize("name", CHANGES)
def test_a_chance_constraint_with_one_unit_changed(name):
    case, change = PLANS["B2"], CHANGES[name]
    solved(in_units(case.build(), **change), change.get("objective", 1) * case.objective)


@pytest.mark.parametrize(
    ("unit", "origin", "size"), [(1e6, 0, 1e-6), (1e-6, 0, 1e6), (1e-6, 0, 1e-6), (1, 1e4, 1)]
)
def test_higher_moments_in_other_units(unit, origin, size):
    cube = Moment(lambda w: (w["w"] - origin) ** 3, 6 * unit**3)
    uncertainty = single(origin, origin + 20 * unit, origin + unit, unit**2, moments=[cube])

    def event(w):
        return size * (w["w"] - origin - 1.5 * unit)

    risk = torchrcc.worst_case_probability(event, uncertainty)
    assert (risk.lower, risk.upper) == approx((11 / 18, 11 / 18), abs=TOLERANCE)  # A5
    check_risk(risk, uncertainty, event)
