"""Ranges with infinite or huge ends. The mass beyond the box that is searched must never be dropped."""

import math

import numpy as np
import pytest
import torch
from pytest import approx

import torchrcc
from tests.reference.cases import TOLERANCE, power
from tests.reference.checks import check_risk
from tests.reference.models import Formula, cantelli, single, standard, threshold, tolerance
from tests.reference.solving import solved
from torchrcc import InputError, Moment, MomentSet, Outcome, Uncertain, Variable
from torchrcc.ambiguity.moments import tails
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.ambiguity.moments.proof.claim import Claim, MeanClaim
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.formulation.traced import trace_event, trace_problem
from torchrcc.planning.checking import check_result
from torchrcc.planning.options import Options
from torchrcc.results.result import Certificate
from torchrcc.running.fingerprint import fingerprint

OPEN = standard(math.inf)


def newsvendor(lower, upper, variance=25, **settings):
    return Formula(
        lambda x, w: Outcome(9 * torch.minimum(x["order"], w["w"]) - 4 * x["order"]),
        {"order": Variable(0, 200)},
        single(lower, upper, 100, variance),
        maximize=True,
        **settings,
    )


RISKS = {
    "Cantelli": (OPEN, lambda w: w["w"] - 2, 0.2),
    "Chebyshev": (OPEN, lambda w: w["w"].abs() - 2, 0.25),
    "Markov, as the variance escapes": (single(0, math.inf, 0.2, 1), lambda w: w["w"] - 1, 0.2),
    "a covariance": (
        single(-math.inf, math.inf, 0, shape=(4,), covariance=torch.eye(4)),
        lambda w: w["w"].sum() - 6,
        0.1,
    ),
}


@pytest.mark.parametrize("name", RISKS)
def test_the_classical_bounds_are_proved(name):
    known, event, value = RISKS[name]
    risk = torchrcc.worst_case_probability(event, known)
    assert value - TOLERANCE <= risk.lower <= value + 1e-8 and value <= risk.upper <= value + TOLERANCE
    assert risk.proved and risk.proved_upper >= value
    check_risk(risk, known, event)


@pytest.mark.parametrize("presolve", [True, False])
def test_a_failure_beyond_the_search_still_counts(presolve):
    risk = torchrcc.worst_case_probability(lambda w: w["w"] - 2e4, OPEN, presolve=presolve)
    assert risk.lower == approx(presolve / (1 + 2e4**2), rel=1e-6, abs=0)
    assert 1 / (1 + 2e4**2) <= risk.proved_upper <= risk.upper < 1e-7


@pytest.mark.parametrize("delta", [0.05, 1e-5])
def test_cantellis_threshold(delta):
    solved(threshold(OPEN, delta, 1000), cantelli(delta))


def test_chebyshevs_tolerance():
    solved(tolerance(OPEN), math.sqrt(20))


@pytest.mark.parametrize("ends", [(-1e9, 1e9), (0, 1e20)])
def test_the_width_of_a_range_does_not_matter(ends):
    solved(newsvendor(*ends), 5 * (100 - 5 * cantelli(0.05)))


def test_an_open_range_survives_every_file(tmp_path):
    problem, checkpoint = newsvendor(0, math.inf), tmp_path / "checkpoint.zip"
    torchrcc.solve(problem, max_rounds=1, checkpoint=checkpoint, checkpoint_every=0)
    result = torchrcc.solve(problem, checkpoint=checkpoint)
    result.save(tmp_path / "result.json")
    torchrcc.write_report(problem, result, tmp_path / "report.html", {"w": [90, 1e9]})
    page = (tmp_path / "report.html").read_text()
    assert "at least 0" in page and "outside the stated" not in page and "391.0" in str(result)
    stored = torchrcc.read_result(tmp_path / "result.json")
    assert check_result(trace_problem(problem), stored, Options()).status == "solved"


def test_a_fingerprint_holds_the_stated_range():
    items = fingerprint(trace_problem(newsvendor(0, 1e12)), Options(), 1)
    assert items["the range of uncertain parameter 'w'"] == "[0, 1000000000000]"


REFUSALS = {
    "the delta of 'objective' is 0": lambda: newsvendor(0, math.inf, delta=0),
    "is only 1e-12": lambda: newsvendor(0, math.inf, delta=1e-12),
    "the measure 'cvar'": lambda: newsvendor(0, math.inf, measure="cvar"),
    "the measure 'expectation'": lambda: newsvendor(-1e12, 1e12, measure="expectation"),
    "its variance has no bound": lambda: newsvendor(0, 1e20, None),
    r"moments\[0\] reads it": lambda: threshold(standard(math.inf, moments=[power(3, 0)]), 0.1),
    r"support\(w\) reads it": lambda: threshold(standard(math.inf, support=lambda w: 1 - w["w"].abs()), 0.1),
    "involves a whole number": lambda: threshold(
        MomentSet({"w": Uncertain(0, math.inf, [2, 3], integer=True)}, np.eye(2)), 0.1
    ),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_tail_with_no_bound_is_refused_by_name(cause):
    with pytest.raises(InputError, match=f"The range of 'w.*too wide to search.*{cause}"):
        torchrcc.solve(REFUSALS[cause](), time_limit=0)


def test_a_moment_may_read_another_parameter():
    """A mass of 0.1 can have v = 1, and w at Cantelli's point, 3."""
    parameters = {"w": Uncertain(-math.inf, math.inf, 0, std=1), "v": Uncertain(0, 1)}
    known = MomentSet(parameters, moments=[Moment(lambda w: w["v"] ** 2, 0.1)])
    risk = torchrcc.worst_case_probability(lambda w: w["w"] + w["v"] - 4, known)
    assert risk.upper == approx(0.1, abs=TOLERANCE)


@pytest.fixture
def short_reach(monkeypatch):
    """A box of five deviations, so that the tails are large enough to see."""
    for name in ("_LEAST_REACH", "_MOST_REACH"):
        monkeypatch.setattr(tails, name, 5.0)


def test_the_search_allows_for_a_box_that_binds(short_reach):
    """In the box, which ends at 5.2, the risk is 0.04."""
    known, event, value = RISKS["Markov, as the variance escapes"]
    risk = torchrcc.worst_case_probability(event, known, prove=False)
    assert risk.lower < 0.1 and risk.upper >= value


def test_a_certificate_that_holds_only_in_the_box_proves_no_less_than_the_risk(short_reach):
    """q = w (6.3 − w) / 5.3 is valid up to 5.3, and has a mean of 0.04. The risk is 0.2."""
    known, event, value = RISKS["Markov, as the variance escapes"]
    system, plan = moment_system(known), torch.zeros(0, dtype=torch.float64)
    certificate = Certificate(0.0, 0.2 * 6.1 / 5.3, (5.9 / 5.3, -1 / 5.3))
    claim = (trace_event(event, system.layout), plan, system, certificate)
    assert value <= prove(Claim(*claim, 0.1), seconds=60).bound < 1
    assert not prove(MeanClaim(*claim, 100.0, 1.0), seconds=60).closed


@pytest.mark.parametrize("seed", range(30))
def test_the_spill_bounds_what_the_tails_take_from_any_dual(short_reach, seed):
    """Each q is at least 0 in the box. Each distribution has a rare atom outside it, where q is lowest."""
    random = np.random.default_rng(seed)
    pairs = np.triu(np.ones((2, 2)) if seed % 2 else np.eye(2))
    known = single(
        [-math.inf, -1],
        [math.inf, 3 if seed % 3 else math.inf],
        0,
        1,
        covariance=np.eye(2) if seed % 2 else None,
    )
    system = moment_system(known)
    coefficients = random.normal(size=2 + int(pairs.sum())) * 10 ** random.uniform(
        -2, 0, 2 + int(pairs.sum())
    )

    def q(layout, reach):
        axes = [
            torch.linspace(max(low, -reach), min(high, reach), 201)
            for low, high in zip(layout.lower, layout.upper, strict=True)
        ]
        points = torch.cartesian_prod(*axes).double()
        return points, torch.vmap(system.features)(points).numpy() @ coefficients

    constant = 1e-3 - q(system.layout, math.inf)[1].min()
    points, values = q(system.stated, 40)
    outside = ((points < system.layout.lower) | (points > system.layout.upper)).any(1).numpy()
    weights = 1 / (1 + points.square().amax(1).numpy())  # Cantelli's inequality allows no more
    assert -(weights * (constant + values))[outside].min() <= system.tails.spill(constant, coefficients)
