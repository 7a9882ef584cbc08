"""Solve a case with the default settings, and check all that can be checked independently."""

import numpy as np
from pytest import approx

import torchrcc
from tests.reference.cases import TOLERANCE
from tests.reference.checks import check_plan, reached_value


def check_solution(problem, result, objective, x=None):
    assert result.status == "solved", result.notes
    assert result.objective == approx(objective, rel=TOLERANCE, abs=0)
    check_plan(problem, result)
    if problem.measure != "var":
        assert "objective" not in result.risks
        assert reached_value(problem, result) == approx(objective, rel=TOLERANCE, abs=0)
    for name, expected in (x or {}).items():
        assert result.x[name].numpy() == approx(np.array(expected), rel=0.02, abs=0.01)


def solved(problem, objective, x=None, **options):
    result = torchrcc.solve(problem, **options)
    check_solution(problem, result, objective, x)
    return result
