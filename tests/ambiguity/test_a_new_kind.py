"""A kind of set that is defined outside the package works everywhere."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from pytest import approx

import torchrcc
from tests.ambiguity.shortlist import Shortlist
from tests.reference.models import Formula
from torchrcc import (
    InputError,
    Outcome,
    Variable,
    audit,
    read_result,
    solve,
    worst_case_probability,
    write_report,
)

NORTH, SOUTH = [10.0, 14, 30, 12, 21], [20.0, 35, 18, 41, 26]
FORECASTS = [[0.5, 0.2, 0.08, 0.06, 0.16], [0.3, 0.03, 0.04, 0.09, 0.54]]
DELTA, LORRY, COSTS = 0.125, 4, (9.0, 1.0)


def depots(forecasts=FORECASTS):
    """The north is served by whole lorries, and the south's stock has no limit."""

    def forward(x, w):
        short = torch.stack([w["north"] - LORRY * x["lorries"], w["south"] - x["stock"]])
        return Outcome(COSTS[0] * x["lorries"] + COSTS[1] * x["stock"], chance={"served": short})

    variables = {"lorries": Variable(0, 12, integer=True), "stock": Variable(0, 1e10)}
    return Formula(forward, variables, Shortlist({"north": NORTH, "south": SOUTH}, forecasts), delta=DELTA)


def risk_of(lorries, stock):
    return (np.array(FORECASTS) @ ((np.array(NORTH) > LORRY * lorries) | (np.array(SOUTH) > stock))).max()


def cheapest():
    """By enumeration: the best stock is one of the demands."""
    plans = [plan for plan in itertools.product(range(13), SOUTH) if risk_of(*plan) <= DELTA]
    return min(np.dot(COSTS, plan) for plan in plans)


@pytest.fixture(scope="module")
def solved():
    return solve(depots())


def test_it_is_solved_with_integers_and_a_wide_range(solved):
    assert (solved.status, solved.objective) == ("solved", approx(cheapest(), rel=1e-6))
    assert solved.risks["served"].upper == approx(
        risk_of(solved.x["lorries"].item(), solved.x["stock"].item())
    )
    assert solved.bound <= cheapest() * (1 + 1e-6)


@pytest.mark.parametrize(("lorries", "stock", "status"), [(8, 35, "solved"), (6, 35, "infeasible")])
def test_a_plan_is_audited(lorries, stock, status):
    result = audit(depots(), {"lorries": lorries, "stock": stock})
    assert (result.status, result.risks["served"].lower) == (status, approx(risk_of(lorries, stock)))


def test_an_event_has_its_probability():
    assert worst_case_probability(lambda w: w["north"] - 20, depots().uncertainty).upper == approx(0.58)


def test_a_checkpoint_resumes_and_knows_its_set(solved, tmp_path):
    path = tmp_path / "checkpoint.zip"
    assert solve(depots(), checkpoint=path, max_rounds=1).status == "stopped"
    resumed = solve(depots(), checkpoint=path)
    assert (resumed.objective, resumed.rounds) == (solved.objective, solved.rounds)
    with pytest.raises(InputError, match="the list of distributions differs"):
        solve(depots(FORECASTS[::-1]), checkpoint=path)


def test_the_summary_and_the_report_use_its_words_after_it_is_stored(solved, tmp_path):
    solved.save(tmp_path / "result.json")
    stored = read_result(tmp_path / "result.json")
    write_report(depots(), stored, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (" ".join(str(stored).split()), page):
        assert "Under each of the 2 forecasts" in text and "every distribution that fits" not in text
    assert "mean under forecast 2" in page and f"{np.dot(FORECASTS[1], SOUTH):g}" in page


def test_the_papers_methods_refuse_it():
    with pytest.raises(InputError, match="need a MomentSet"):
        solve(depots(), method="one_atom")


def test_no_module_asks_which_kind_of_set_it_has():
    """The imports are checked by import-linter. This finds what needs no import."""
    package = Path(torchrcc.__file__).parent
    asking = re.compile(r"isinstance\(.*(MomentSet|SampleSet)|\.samples (is|and|or)\b|if \w+\.samples\b")
    assert asking.search("if result.samples is None:")
    assert [
        path.name for path in package.rglob("*.py") if asking.search(path.read_text(encoding="utf-8"))
    ] == []
