"""The benchmarks' formulas are the published problems, and their optima are the published ones."""

import numpy as np
import pytest
import torch
from pymoo.problems import get_problem
from pytest import approx

from benchmarks.suites.cec import CEC, PUBLISHED_WITH_SLACK
from benchmarks.suites.task import TORCH


def values(name, point):
    objective, *groups = CEC[name].formula(torch.tensor(point, dtype=torch.float64), TORCH)
    return objective.item(), *(
        [value for entry in group for value in entry.reshape(-1).tolist()] for group in groups
    )


@pytest.mark.parametrize("name", CEC)
def test_cec_agrees_with_pymoo(name):
    task, peer = CEC[name], get_problem(f"g{int(name[1:])}")
    assert (task.lower.tolist(), task.upper.tolist()) == (peer.xl.tolist(), peer.xu.tolist())
    points = np.random.default_rng(0).uniform(task.lower, task.upper, (10, len(task.lower)))
    for point, *expected in zip(
        points, *peer.evaluate(points, return_values_of=["F", "G", "H"]), strict=True
    ):
        objective, inequalities, equalities = values(name, point)
        if name == "g11":  # pymoo states its equality as an inequality
            inequalities, equalities = equalities, inequalities
        for ours, theirs in zip(([objective], inequalities, equalities), expected, strict=True):
            assert ours == approx(theirs.tolist(), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "name", [name for name in CEC if name != "g18"]
)  # pymoo's point for g18 is not optimal
def test_cec_optimum_is_the_value_at_the_published_point(name):
    point = np.atleast_2d(get_problem(f"g{int(name[1:])}")._calc_pareto_set())[0]
    known = [CEC[name].optimum, PUBLISHED_WITH_SLACK.get(name, np.nan)]
    assert values(name, point)[0] in [approx(optimum, rel=2e-6) for optimum in known]
