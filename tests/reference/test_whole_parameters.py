"""Uncertain parameters that take whole numbers only: outages and counts."""

import math

import pytest
import torch
from pytest import approx

import torchrcc
from tests.reference.cases import TOLERANCE
from tests.reference.checks import check_risk
from tests.reference.lattices import check_against_enumeration, enumerated_probability, lattice_case
from tests.reference.models import Formula, single, threshold
from tests.reference.solving import solved
from torchrcc import InputError, MomentSet, Outcome, Uncertain, Variable
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.ambiguity.moments.proof.claim import Claim
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.ambiguity.moments.subproblem.separate_points import steps_in_support
from torchrcc.formulation.traced import trace_event
from torchrcc.results.result import Certificate


def outages(count, mean=0.02, **more):
    return MomentSet({"w": Uncertain(0, 1, mean, shape=count, integer=True)}, **more)


def checked(event, known, value, **options):
    risk = torchrcc.worst_case_probability(event, known, **options)
    assert (risk.lower, risk.upper) == approx((value, value), abs=TOLERANCE)
    check_risk(risk, known, event)
    assert torch.equal(risk.atoms["w"], risk.atoms["w"].round())
    return risk


def test_two_of_thirty_outages_have_markovs_bound():
    """One outage only reaches the level. Fractions would give 0.6."""
    checked(lambda w: w["w"].sum() - 1, outages(30), 30 * 0.02 / 2, prove=False)


def test_a_count_is_proved_to_have_less_than_cantellis_bound():
    """(w − 2)(w − 3) is at least 0 on whole numbers, and at least 30 from 8 on. Its mean is 3."""
    count = MomentSet({"w": Uncertain(0, math.inf, 3, 3, integer=True)})
    assert checked(lambda w: w["w"] - 7, count, 3 / 30).proved


def test_whole_and_continuous_parameters_together():
    """With the unit out, 0.02 fails at no cost. Cantelli's bound at 5 deviations comes on top."""
    known = MomentSet({"w": Uncertain(0, 1, 0.02, integer=True), "load": Uncertain(-20, 20, 0, 1)})
    checked(lambda w: w["load"] + 10 * w["w"] - 5, known, 0.02 + 1 / 26)


def test_a_random_set_against_every_scenario():
    case = lattice_case(1)
    check_against_enumeration(
        case, torchrcc.worst_case_probability(case.event, case.uncertainty, prove=False)
    )


def test_enumeration_gives_markovs_bound():
    known = outages(6, [0.02] * 6)
    assert enumerated_probability(lambda w: w["w"].sum() - 1, known) == approx(0.06)


def test_a_reserve_covers_whole_units():
    """Three or more of ten fail with a risk of 0.2 / 3, and four or more with one of 0.05."""
    problem = Formula(
        lambda x, w: Outcome(x["reserve"], chance={"cover": 50 * w["w"].sum() - x["reserve"]}),
        {"reserve": Variable(0, 500)},
        outages(10),
        delta=0.06,
    )
    solved(problem, 150)


def test_any_two_of_twenty_units_may_fail():
    sizes = torch.linspace(10, 29, 20, dtype=torch.float64)
    problem = Formula(
        lambda x, w: Outcome(x["reserve"], chance={"cover": sizes @ w["w"] - x["reserve"]}),
        {"reserve": Variable(0, 500)},
        outages(20, None, support=lambda w: w["w"].sum() - 2.5),
        delta=0,
    )
    solved(problem, 29 + 28, prove=False)


def test_the_papers_loop_takes_whole_numbers():
    """Markov's bound on reaching k is 2 / k, so 6 is passed with a risk of 2 / 7."""
    problem = threshold(MomentSet({"w": Uncertain(0, 9, 2, integer=True)}), 0.3)
    result = torchrcc.solve(problem, method="indicator")
    assert result.status == "solved" and result.objective == approx(6, rel=TOLERANCE)


@pytest.mark.parametrize(("height", "closed"), [(2, True), (3, False)])
def test_a_proof_tries_every_whole_number_and_no_other(height, closed):
    """q = Σw / height is 1 where two have failed only if the height is 2, and never at 1.5."""
    system = moment_system(outages(4))
    loss = trace_event(lambda w: w["w"].sum() - 1.5, system.layout)
    certificate = Certificate(0.0, 0.08 / height, (1 / height,) * 4)
    verdict = prove(Claim(loss, torch.zeros(0).double(), system, certificate, 0.081 / height), seconds=60)
    assert verdict.closed == closed and verdict.bound >= 0.04
    assert (verdict.counterexamples.sum(1) == 2).all() and (verdict.counterexamples % 1 == 0).all()


def test_a_support_of_separate_points_is_searched_as_such():
    coins = single(0, 1, 0.02, shape=(10,), support=lambda w: w["w"] * (1 - w["w"]))
    checked(lambda w: w["w"].sum() - 1.5, coins, 0.1, prove=False)


SUPPORTS = {
    "both ends": (lambda w: w * (4 - w), [4, 4]),
    "both ends, in one sum": (lambda w: (w * (4 - w)).sum(), [4, 4]),
    "whole numbers": (lambda w: (math.pi * w[0]).sin() ** 2, [1, 0]),
    "a catalogue": (lambda w: (w * (w - 2) * (w - 4)).abs(), [2, 2]),
    "a point off the lattice": (lambda w: (w * (w - math.e) * (w - 4)).abs(), [0, 0]),
    "nothing, or a range": (lambda w: w * (3 - w).clamp_min(0), [0, 0]),
    "a diagonal": (lambda w: (w[0] - w[1]).abs(), [0, 0]),
    "a circle": (lambda w: ((w - 2).square().sum() - 4).abs(), [0, 0]),
    "a small corner": (lambda w: w.sum() - 0.001, [0, 0]),
}


@pytest.mark.parametrize("name", SUPPORTS)
def test_only_separate_points_are_taken_for_a_lattice(name):
    support, steps = SUPPORTS[name]
    system = moment_system(single(0, 4, shape=(2,), support=lambda w: support(w["w"])))
    assert steps_in_support(system).tolist() == steps


def test_a_set_is_called_empty_once_every_scenario_was_tried():
    at_most_one = outages(4, 0.3, support=lambda w: w["w"].sum() - 1)
    with pytest.raises(InputError, match=r"No distribution fits.*the mean of w\[0\]"):
        torchrcc.worst_case_probability(lambda w: w["w"].sum(), at_most_one)
