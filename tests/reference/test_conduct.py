"""A run repeats, leaves its caller alone, and says so when it has not solved the problem."""

import random

import numpy as np
import pytest
import torch
from pytest import approx

import torchrcc
from tests.reference.cases import PLANS, PROBABILITIES
from tests.reference.checks import check_plan
from tests.reference.models import Formula, standard, threshold
from torchrcc import Outcome, Variable
from torchrcc.problems.pooling import Pooling
from torchrcc.problems.surrogate import Surrogate


def numbers(risk):
    return risk.lower, risk.upper, risk.weights.tolist(), [atoms.tolist() for atoms in risk.atoms.values()]


def global_state():
    generators = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    settings = torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()
    return generators, torch.get_rng_state().tolist(), settings


def test_a_seed_repeats_whatever_the_global_random_state():
    results = []
    for global_seed in (1, 2):
        with torch.random.fork_rng():
            torch.manual_seed(global_seed)
            results.append(torchrcc.solve(PLANS["B2"].build(), seed=7))
    first, second = results
    assert first.objective == second.objective
    assert all(torch.equal(first.x[name], second.x[name]) for name in first.x)
    assert numbers(first.risks["within"]) == numbers(second.risks["within"])


def test_a_probability_repeats_under_no_grad_and_inference_mode():
    case = PROBABILITIES["A7"]
    found = []
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        with mode():
            found.append(numbers(torchrcc.worst_case_probability(case.event, case.uncertainty, seed=3)))
    assert found[0] == found[1] == found[2]


def test_the_callers_state_and_module_are_left_as_they_were():
    before = global_state()
    problem = Surrogate()
    weights = {name: value.clone() for name, value in problem.state_dict().items()}
    result = torchrcc.solve(problem, max_rounds=2)
    torchrcc.audit(problem, result.x)
    assert global_state() == before
    assert all(part.training for part in problem.modules())
    for name, parameter in problem.named_parameters():
        assert parameter.dtype == torch.float32 and parameter.requires_grad and parameter.grad is None
        assert torch.equal(parameter, weights[name])


def test_constraints_that_cannot_be_met_are_named():
    def outcome(x, w):
        return Outcome(x["x"].sum(), {"circle": (x["x"] ** 2).sum() - 9})

    result = torchrcc.solve(Formula(outcome, {"x": Variable(0, 1, shape=(2,))}))
    assert result.status == "infeasible"
    assert result.x["x"].tolist() == approx([1, 1], abs=1e-3)
    assert result.breaches == approx({"circle": 7}, abs=1e-2)
    assert "circle" in str(result)


def test_a_chance_constraint_that_cannot_be_met_returns_the_least_risk():
    result = torchrcc.solve(threshold(standard(), 0.05, reach=3))
    assert result.status == "infeasible"
    assert result.x["t"].item() == approx(3, abs=1e-3)
    assert result.risks["below"].lower == approx(0.1, abs=1e-3)


def test_a_risk_just_above_delta_is_not_solved():
    assert torchrcc.solve(threshold(standard(), 0.0999, reach=3)).status == "infeasible"


@pytest.mark.parametrize("limit", [{"max_rounds": 1}, {"time_limit": 0}])
def test_a_run_that_meets_its_limit_returns_an_audited_plan(limit, ample_grace):
    result = torchrcc.solve(Pooling(), **limit)
    assert result.status == "stopped"
    assert result.objective <= PLANS["B1"].objective + 0.01
    check_plan(Pooling(), result)
