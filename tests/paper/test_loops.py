"""The paper's three loops against closed forms. With mean 0 and variance 1, one atom reaches √19 at δ = 0.05
(Cantelli), and two reach ±√20 (Chebyshev)."""

import math
import re

import pytest
import torch
from pytest import approx

import torchrcc
from tests.reference.cases import B1_CLAIMS, PLANS
from tests.reference.checks import check_plan, check_risk, failure_event
from tests.reference.models import Formula, single, standard, threshold, tolerance
from torchrcc import Outcome, Variable
from torchrcc.formulation.traced import trace_problem
from torchrcc.paper.loops import PAPERS
from torchrcc.planning.jobs import perform
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.rounds import solve
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.pooling import Pooling
from torchrcc.results.result import Round

ONE_ATOM, TWO_ATOMS = math.sqrt(19), math.sqrt(20)
CLAIM, CLAIMS_RISK = "claimed an objective of", "risk of missing that is"


def distance(reach=5):
    """The value at risk of |w − c|."""
    return Formula(lambda x, w: Outcome((w["w"] - x["c"]).abs()), {"c": Variable(-reach, reach)}, standard())


def says(result, words):
    return any(words in note for note in result.notes)


def figure_after(result, words):
    return float(re.search(rf"{words} (-?\d[\d,]*(\.\d+)?)", " ".join(result.notes))[1].replace(",", ""))


def test_the_one_atom_loop_overclaims_on_the_pooling_example():
    result, expected = torchrcc.solve(Pooling(), method="one_atom"), B1_CLAIMS["one atom"]
    assert result.status == "solved"
    assert figure_after(result, CLAIM) == approx(expected.profit, rel=1e-4)
    assert figure_after(result, CLAIMS_RISK) == approx(expected.risk, abs=1e-4)
    assert result.objective == approx(expected.guaranteed, rel=1e-4)
    assert says(result, "the claim is false") and says(result, "Assumption 2.1 fails for the objective")
    check_plan(Pooling(), result)
    first = result.rounds[0]
    assert first.model_value == approx(B1_CLAIMS["mean"].profit, rel=1e-4)
    assert first.guaranteed_value == approx(B1_CLAIMS["mean"].guaranteed, rel=1e-4)


def test_the_claim_is_true_where_the_assumption_holds():
    result = torchrcc.solve(Newsvendor(), method="one_atom")
    assert result.status == "solved"
    assert result.objective == approx(PLANS["B7"].objective, rel=1e-4)
    assert figure_after(result, CLAIM) == approx(PLANS["B7"].objective, rel=1e-4)
    assert not says(result, "Assumption 2.1") and not says(result, "false")
    check_plan(Newsvendor(), result)


def test_a_chance_constraint_that_the_loop_wrongly_passes_is_not_solved():
    problem = tolerance(standard())
    result = torchrcc.solve(problem, method="one_atom")
    assert result.status == "infeasible"
    assert result.objective == approx(ONE_ATOM, rel=1e-4)
    assert result.risks["within"].lower == approx(1 / 19, abs=1e-4)
    check_risk(result.risks["within"], problem.uncertainty, failure_event(problem, result, "within"))
    assert says(result, 'Assumption 2.1 fails for the chance constraint "within"')
    assert says(result, 'method="exact"')


def test_adding_every_atom_meets_the_chance_constraint():
    problem = tolerance(standard())
    result = torchrcc.solve(problem, method="all_atoms")
    assert result.status == "solved" and says(result, "Assumption 2.1 fails")
    assert result.objective == approx(TWO_ATOMS, rel=1e-4)
    check_plan(problem, result)


def test_an_indicator_cut_lets_the_plan_give_up_either_atom():
    """With ±√19 held and one of ±√20 held, the best centre is halfway between the two."""
    result = torchrcc.solve(distance(), method="indicator", max_rounds=4)
    assert [each.model_value for each in result.rounds[2:]] == approx(
        [ONE_ATOM, (ONE_ATOM + TWO_ATOMS) / 2], rel=1e-4
    )
    assert result.status == "stopped" and says(result, "limit of 4 rounds")
    assert result.objective == approx(TWO_ATOMS, rel=1e-4)
    check_plan(distance(), result)


def test_indicator_cuts_reach_the_optimum():
    problem = Formula(
        lambda x, w: Outcome(x["h"], chance={"within": torch.stack([w["w"], -w["w"]]) - x["h"]}),
        {"h": Variable(0, 20)},
        standard(),
    )
    result = torchrcc.solve(problem, method="indicator")
    assert result.status == "solved" and says(result, "Indicator cuts were added")
    assert result.objective == approx(TWO_ATOMS, rel=1e-4)
    check_plan(problem, result)


def test_a_curved_chance_constraint_is_met_and_not_only_approached():
    """Cantelli's bound on a·w is √19 |a|, so the plans are a disc, which scenarios cut only by tangents."""
    problem = Formula(
        lambda x, w: Outcome(x["a"][0] + 2 * x["a"][1], chance={"small": x["a"] @ w["w"] - 1}),
        {"a": Variable(0, 1, shape=(2,))},
        standard(shape=(2,), covariance=torch.eye(2)),
        maximize=True,
    )
    result = torchrcc.solve(problem, method="one_atom", tolerance=1e-3)  # the default takes twice the rounds
    assert result.status == "solved" and not says(result, "Assumption 2.1")
    assert result.objective == approx(math.sqrt(5 / 19), rel=2e-3)
    check_plan(problem, result)


def test_a_sample_binds_the_plan_to_a_scenario_that_it_could_give_up():
    """The set's one member has w = 1 with probability 0.4, which δ = 0.45 allows to fail."""
    problem = threshold(single(0, 1, 0.4, 0.24), 0.45)
    sampled, plain = (torchrcc.solve(problem, method="one_atom", start=start) for start in ("sample", "mean"))
    assert sampled.status == plain.status == "solved"
    assert (sampled.objective, plain.objective) == approx((1, 0), abs=1e-4)
    assert says(sampled, "2 distinct") and not says(plain, "sample")


def test_the_guarantee_is_proved_and_not_the_claim():
    result = torchrcc.solve(distance(reach=0), method="one_atom", prove=True)
    assert result.status == "solved" and result.risks["objective"].proved
    assert TWO_ATOMS <= result.objective <= 1.001 * TWO_ATOMS  # a proof plans for 0.9998 δ
    assert figure_after(result, CLAIM) == approx(ONE_ATOM, rel=1e-3)
    assert figure_after(result, CLAIMS_RISK) == approx(1 / 19, abs=1e-4)


def test_a_proof_with_no_time_leaves_the_plan_unproved():
    result = torchrcc.solve(Newsvendor(), method="all_atoms", prove=True, proof_time_limit=0)
    assert result.status == "unproved" and not result.risks["objective"].proved
    assert not says(result, "Assumption 2.1")


def test_scenarios_that_no_plan_meets_end_as_infeasible():
    result = torchrcc.solve(threshold(standard(), 0.05, reach=3), method="one_atom")
    assert result.status == "infeasible" and says(result, "No plan was found")
    assert result.risks["below"].lower == approx(1 / 10, abs=1e-4)  # Cantelli, at t = 3


def test_a_problem_with_nothing_uncertain_is_solved():
    problem = Formula(lambda x, w: Outcome((x["x"] - 1) ** 2 + 3), {"x": Variable(-4, 4)})
    result = torchrcc.solve(problem, method="indicator", start="sample")
    assert result.status == "solved" and result.objective == approx(3)


@pytest.mark.parametrize("measure", ["cvar", "expectation"])
def test_other_measures_are_refused(measure):
    with pytest.raises(ValueError, match=f"'one_atom'.*measure is '{measure}'.*method='exact'"):
        torchrcc.solve(Newsvendor(measure=measure), method="one_atom")


def test_no_time_still_gives_an_audited_plan(ample_grace):
    result = torchrcc.solve(Newsvendor(), method="one_atom", time_limit=0)
    assert result.status == "stopped" and says(result, "time limit")
    check_plan(Newsvendor(), result)


def test_a_signal_ends_the_loop_with_the_best_plan_so_far():
    rounds = []
    hooks = Hooks(lambda event: isinstance(event, Round) and rounds.append(event), lambda: bool(rounds))
    problem, options = trace_problem(Newsvendor()), Options(method="one_atom")
    result = perform(problem, options, hooks, lambda run: solve(run, PAPERS), solving=True)
    assert result.status == "stopped" and list(result.rounds) == rounds and len(rounds) == 1
    # The plan for the mean orders 100, and demand can fall to 100 − 5√19.
    assert figure_after(result, CLAIM) == approx(500, rel=1e-4)
    assert result.objective == approx(9 * (100 - 5 * ONE_ATOM) - 400, rel=1e-4)


def test_a_checkpoint_keeps_the_scenarios_and_what_was_seen(tmp_path):
    settings = {"method": "all_atoms", "checkpoint": tmp_path / "checkpoint"}
    first = torchrcc.solve(distance(), max_rounds=1, **settings)
    resumed = torchrcc.solve(distance(), max_rounds=2, **settings)
    assert (first.status, resumed.status) == ("stopped", "solved")
    assert resumed.rounds[0] == first.rounds[0] and says(resumed, "fails for the objective in round 1")
    assert resumed.objective == approx(TWO_ATOMS, rel=1e-4)
