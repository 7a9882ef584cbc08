"""Every answer is checked against the user's own model, whatever state the caller is in."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from pytest import approx

from tests.reference.models import DocumentedNewsvendor, Formula, standard
from torchrcc import InputError, Outcome, Variable, audit, read_result, solve, worst_case_probability
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.checking import check_result
from torchrcc.planning.options import Options

BEST_PROFIT = 5 * (100 - 5 * 19**0.5)  # Cantelli at δ = 0.05


def two_faced(w):
    """No recording sees another thread. This one differs only near 2, the failing atom of the plan t = 2."""
    with ThreadPoolExecutor(1) as pool:
        return w + (abs(pool.submit(float, w).result() - 2) < 1e-2)


def two_faced_problem():
    def forward(x, w):
        return Outcome(x["t"], chance={"below": two_faced(w["w"]) - x["t"]})

    return Formula(forward, {"t": Variable(0, 10)}, standard(), delta=0.2)


@pytest.mark.parametrize(
    "job",
    [
        lambda: solve(two_faced_problem()),
        lambda: audit(two_faced_problem(), {"t": 2}),
        lambda: worst_case_probability(lambda w: two_faced(w["w"]) - 2, standard()),
    ],
    ids=["solve", "audit", "probability"],
)
def test_a_model_that_differs_at_a_reported_atom_is_refused(job):
    with pytest.raises(InputError, match=r"w = (2|1\.99)"):
        job()


def test_a_check_runs_the_model_on_the_stored_atoms():
    stored, seen = read_result(Path(__file__).with_name("newsvendor_result.json")), []
    problem = replace(trace_problem(DocumentedNewsvendor()), verify=lambda *point: seen.append(point))
    check_result(problem, stored, Options())
    ((plan, scenarios),) = seen
    assert plan.tolist() == [stored.x["order"].item()]
    assert set(scenarios[:, 0].tolist()) >= set(stored.risks["objective"].atoms["demand"].tolist())


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.device("meta"), torch.no_grad])
def test_the_callers_mode_does_not_matter(mode):
    problem, known = DocumentedNewsvendor(), standard()
    with mode():
        result = solve(problem, device="cpu")
        audited = audit(problem, {"order": 70}, device="cpu")
        risk = worst_case_probability(lambda w: w["w"] - 3, known, device="cpu")
    assert result.objective == approx(BEST_PROFIT, rel=1e-4) and audited.objective == approx(350, rel=1e-4)
    assert risk.upper == approx(0.1, abs=1e-4)


def test_audits_in_threads_leave_the_default_dtype_alone():
    def objective(seed):
        return audit(DocumentedNewsvendor(), {"order": 70}, seed=seed).objective

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(objective, range(4))) == approx([350] * 4, rel=1e-4)
    assert torch.get_default_dtype() == torch.float32
