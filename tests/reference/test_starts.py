"""A starting plan, and a problem's own hints."""

import pytest
import torch
from pytest import approx

from tests.reference.models import Formula, cantelli
from torchrcc import Hints, InputError, Outcome, Variable, audit, solve
from torchrcc.ambiguity.moments.auditor import Auditor
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.pooling import Pooling

NEEDLE = torch.tensor([0.123, 0.877, 0.451], dtype=torch.float64)


def haystack(hints=None):
    """A well that no search finds, beside a broad minimum of 1."""

    def forward(x, w):
        well = torch.exp(-1e10 * (x["x"] - NEEDLE).square().sum())
        return Outcome((1 + (x["x"] - 0.5).square().sum()) * (1 - well) - well)

    problem = Formula(forward, {"x": Variable(0, 1, shape=(3,))})
    if hints is not None:
        problem.solver_hints = lambda: hints
    return problem


def test_the_answer_is_never_worse_than_x0():
    assert solve(haystack()).objective == approx(1)
    result = solve(haystack(), x0={"x": NEEDLE})
    assert result.status == "solved" and result.objective == -1


def test_x0_survives_a_run_with_no_time(ample_grace):
    result = solve(Newsvendor(), x0={"order": 70}, time_limit=0)
    assert result.objective >= audit(Newsvendor(), {"order": 70}).objective - 1e-4


@pytest.mark.parametrize("measure", ["var", "expectation"])
def test_yesterdays_plan_leads_to_todays_optimum(measure):
    """Cantelli's order, and Scarf's."""
    best = 5 * (102 - 5 * cantelli(0.05)) if measure == "var" else 5 * 102 - 5 * 20**0.5
    yesterday = solve(Newsvendor(measure=measure), prove=False)
    assert solve(Newsvendor(mean=102, measure=measure), x0=yesterday, prove=False).objective == approx(
        best, 1e-4
    )


def test_an_x0_outside_the_bounds_is_only_a_start():
    assert solve(haystack(), x0={"x": [5, -5, 0]}).objective == approx(1)


def test_a_hinted_start_is_refined_and_its_bound_is_reported():
    result = solve(haystack(Hints([{"x": NEEDLE + 3e-6}], bound=-1.5)))
    assert result.objective == approx(-1) and result.bound == -1.5 and result.bound_exact


def test_a_bound_that_a_plan_beats_is_dropped():
    result = solve(haystack(Hints(bound=2)))
    assert result.bound is None and "beats the bound" in result.notes[-1]


@pytest.mark.parametrize(
    ("hints", "words"),
    [
        ([], "must return Hints"),
        (Hints([{"y": 1}]), "A start of solver_hints"),
        (Hints(bound="low"), "'low'"),
    ],
)
def test_bad_hints_are_named(hints, words):
    with pytest.raises(InputError, match=words):
        solve(haystack(hints))


def test_a_warm_start_costs_one_more_audit(monkeypatch):
    """A descent from x0 with no tolerance yet would chase the last digits, audit after audit."""
    audits, own = [], Auditor.audit
    monkeypatch.setattr(Auditor, "audit", lambda *given, **named: audits.append(1) or own(*given, **named))
    yesterday = solve(Pooling(0.0501), prove=False)
    cold = len(audits)
    assert solve(Pooling(), x0=yesterday, prove=False).objective == approx(21755.79, rel=1e-4)
    assert len(audits) - cold <= cold + 1
