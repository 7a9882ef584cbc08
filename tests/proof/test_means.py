"""Proofs of a worst-case expectation or CVaR. True claims close, and false ones never do."""

import math
from dataclasses import replace

import pytest
import torch
from pytest import approx

from tests.proof.claims import claim_of
from tests.proof.test_solving import NEEDLE_RISK, NEEDLES
from tests.reference.models import Formula, single, standard
from torchrcc import MomentSet, Outcome, Uncertain, Variable, audit, read_result, solve
from torchrcc.ambiguity.moments.proof.claim import MeanClaim
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.formulation.traced import trace_problem
from torchrcc.planning.checking import check_result
from torchrcc.planning.options import Options
from torchrcc.results.file import write_result
from torchrcc.results.verdict import verdict

# With mean 0 and variance 1, q = (w + 1)² / 4 is at least w⁺, and E[q] = 1/2 (Scarf).
SCARF = 0.25, (0.5, 0.25)
# q = (w + 1/2)² / 5 is at least (w − 3/4)⁺, and 3/4 + E[q] / 0.2 = 2 = √(0.8 / 0.2).
TAIL = 0.05, (0.2, 0.2)


def proof(loss, dual, bound, share, level=0.0):
    claim = claim_of(lambda w: loss(w["w"]), standard(), *dual, bound, level)
    return prove(MeanClaim(**vars(claim), share=share), seconds=math.inf)


KNOWN = {
    "an expectation": (torch.relu, SCARF, 0.5, 1.0, 0.0),
    "a CVaR": (lambda w: w, TAIL, 2.0, 0.2, 0.75),
    "a greatest value": (lambda w: w.sin(), (0, (0, 0)), 1.0, 0.0, 0.0),
}


@pytest.mark.parametrize("room", [1e-3, 1e-7, -1e-12, -1e-3])
@pytest.mark.parametrize("name", KNOWN)
def test_a_claim_closes_only_if_it_is_true(name, room):
    loss, dual, truth, share, level = KNOWN[name]
    verdict = proof(loss, dual, truth + room, share, level)
    assert verdict.closed == (room > 0) and verdict.bound >= truth


FALSE = {
    "a lower level": (lambda w: w, TAIL, 1.999, 0.2, 0.74),
    "a q that is negative, with a level to match": (lambda w: w, (0.04, (0.2, 0.2)), 1.97, 0.2, 0.76),
    "an expectation's q, for CVaR": (lambda w: w, (0, (1, 0)), 0.1, 0.2, 0.0),
    "a lower constant": (torch.relu, (0.249, SCARF[1]), 0.4995, 1.0, 0.0),
    "a needle": (lambda w: w.relu() + NEEDLES["a step"](w), SCARF, 0.51, 1.0, 0.0),
    "NaN near an end": (lambda w: w.relu() + 0 * (w + 9.999).sqrt(), SCARF, 0.51, 1.0, 0.0),
    "NaN under a small loss": (lambda w: (w + 9.999).sqrt().clamp(max=0), SCARF, 9.0, 0.2, 0.0),
    "NaN, for the greatest value": (lambda w: (w + 9.999).sqrt(), SCARF, 9.0, 0.0, 0.0),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_false_certificate_is_refuted(name):
    verdict = proof(*FALSE[name])
    assert not verdict.closed and verdict.bound == math.inf and len(verdict.counterexamples)


def test_a_pole_has_no_bound():
    verdict = proof(lambda w: 1e-30 / (w - 0.1).abs(), SCARF, 1.0, 1.0)
    assert not verdict.closed and verdict.bound > 1


@pytest.mark.parametrize(("bound", "share"), [(math.nan, 1), (math.inf, 1), (1, -0.1), (1, 2), (1, math.nan)])
def test_a_claim_that_is_not_valid_is_refused(bound, share):
    assert "not valid" in proof(torch.relu, SCARF, bound, share).cause


def of(loss, measure, delta=0.2, uncertainty=None, **keywords):
    def forward(x, w):
        return Outcome(loss(w["w"]) + x["t"])

    known = uncertainty or standard()
    return Formula(forward, {"t": Variable(0, 1)}, known, measure=measure, delta=delta, **keywords)


def check(problem, result):
    return check_result(trace_problem(problem), result, Options())


PLANE = MomentSet({"w": Uncertain(-10, 10, mean=0, variance=1, shape=(2,))})
PROBLEMS = {
    "Scarf": (of(torch.relu, "expectation"), 0.5),
    "Scarf, in other units": (of(lambda w: 1e8 * w.relu(), "expectation"), 5e7),
    "a tail": (of(lambda w: w, "cvar"), 2.0),
    "a small tail": (of(lambda w: 1e-6 * w, "cvar"), 2e-6),
    "a profit": (of(lambda w: 5 + w, "cvar", maximize=True), 3.0),
    "no risk": (of(lambda w: w, "cvar", 0), 10.0),
    "a sum": (of(torch.sum, "cvar", uncertainty=PLANE), 4.0),
    "two points": (of(torch.exp, "expectation", uncertainty=single(0, 1, 0.3, 0.21)), 0.7 + 0.3 * math.e),
    "a needle": (of(NEEDLES["a step"], "expectation"), NEEDLE_RISK),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_known_mean_is_proved_stored_and_checked(name, tmp_path):
    problem, truth = PROBLEMS[name]
    sign = -1 if problem.maximize else 1
    result = audit(problem, {"t": 0}, prove=True)
    assert result.status == "solved" and result.objective_proved, result.notes
    assert result.objective == approx(truth, rel=1e-4) and sign * result.objective >= sign * truth
    assert "(proved)" in str(result) and 'id="proved"' in verdict(result)
    write_result(tmp_path / "result.json", result, {})
    stored = read_result(tmp_path / "result.json")
    checked = check(problem, stored)
    assert checked.status == "solved" and checked.objective_proved and checked.objective == result.objective

    boast = 1e-6 * sign * truth
    lowered = replace(stored.objective_certificate, level=stored.objective_certificate.level - 1e-3 * truth)
    for certificate in (stored.objective_certificate, lowered, None):
        checked = check(problem, replace(stored, objective=truth - boast, objective_certificate=certificate))
        assert checked.status == "unproved" and not checked.objective_proved
        assert "(proved)" not in str(checked) and 'id="proved"' not in verdict(checked)


def test_the_share_comes_from_the_problem():
    result = solve(of(lambda w: w, "cvar"), prove=True)
    assert result.objective_proved and check(of(lambda w: w, "cvar", 0.19), result).status == "unproved"


def test_a_mean_that_cannot_be_proved_is_not_solved():
    result = solve(of(lambda w: (w + 12).lgamma(), "expectation"), prove=True)
    assert result.status == "unproved" and not result.objective_proved and "lgamma" in result.notes[-1]
    assert "(proved)" not in str(result)


def test_a_proved_risk_beside_a_searched_mean_is_told_apart():
    def forward(x, w):
        return Outcome((w["w"] + 12).lgamma() + x["t"], chance={"below": w["w"] - x["t"]})

    problem = Formula(forward, {"t": Variable(0, 5)}, standard(), measure="expectation", delta=0.2)
    result = audit(problem, {"t": 3}, prove=True)
    assert result.status == "unproved" and result.risks["below"].proved and not result.objective_proved
    assert "by the search" in " ".join(str(result).split()) and "(proved)" not in str(result)
