"""The master problem under cuts that are written by hand, against arithmetic on paper."""

import numpy as np
import pytest
import torch
from pytest import approx

from tests.planning.parts import master_of, point_of, run_of
from tests.reference.models import Formula
from torchrcc import MomentSet, Outcome, Uncertain, Variable
from torchrcc.ambiguity.cuts import Cut
from torchrcc.planning.global_search import surveys
from torchrcc.planning.scaling import Proximal

BOX = MomentSet({"w": Uncertain(-9, 9, shape=2)})


def at(*scenario):
    return Cut.at(np.array(scenario, dtype=float), 0)


def diet(integer=False):
    """The least 2a + 3b with w · (a, b) ≥ 6 in each scenario."""

    def forward(x, w):
        return Outcome(2 * x["x"][0] + 3 * x["x"][1], chance={"enough": 6 - w["w"] @ x["x"]})

    return run_of(Formula(forward, {"x": Variable(0, 10, shape=2, integer=integer)}, BOX))


def test_a_vertex_and_its_multipliers():
    """2a + b = 6 and a + 2b = 6 meet at (2, 2), where (2, 3) = ⅓ (2, 1) + 1⅓ (1, 2)."""
    run, cuts = diet(), [at(2, 1), at(1, 2), at(5, 5)]
    found = master_of(run, cuts).refine(point_of(run, 9, 9))
    assert found.feasible and found.plan.tolist() == approx([2, 2]) and found.value == approx(10)
    assert [(cut is own, each) for (cut, each), own in zip(found.binding, cuts[:2], strict=True)] == [
        (True, approx(1 / 3)),
        (True, approx(4 / 3)),
    ]


def test_a_margin_costs_its_multipliers():
    run = diet()
    found = master_of(run, [at(2, 1), at(1, 2)]).refine(point_of(run, 9, 9), margins=np.array([0.3]))
    assert found.value == approx(10 + 0.3 * 5 / 3)


def test_more_cuts_make_a_new_master_problem_and_leave_the_old():
    run = diet()
    loose = master_of(run, [at(2, 1)])
    assert loose.under([at(1, 2)]).refine(point_of(run, 9, 9)).value == approx(10)
    assert loose.refine(point_of(run, 9, 9)).value == approx(6)


def test_a_cut_that_is_far_from_the_start_still_counts():
    """Two hundred cuts are nearer to binding at the start than the one that decides the optimum."""
    run = diet()
    near = [at(1 + share, 0) for share in np.linspace(0, 1, 200)]
    found = master_of(run, [*near, at(0, 3)]).refine(point_of(run, 3, 10))
    assert found.plan.tolist() == approx([6, 2])


def test_cuts_that_no_plan_meets():
    run = diet()
    assert not master_of(run, [at(0.1, 0.1)]).refine(point_of(run, 5, 5)).feasible


def test_an_assessed_point_does_not_move():
    run = diet()
    found = master_of(run, [at(2, 1)]).assessed(point_of(run, 1, 1))
    assert (found.plan.tolist(), found.value, found.feasible) == (approx([1, 1]), approx(5), False)


def test_an_uncertain_objective_is_its_highest_cut_and_a_proximal_term_holds_it_back():
    def forward(x, w):
        return Outcome((x["x"] - w["w"][0]) ** 2)

    run = run_of(Formula(forward, {"x": Variable(0, 1)}, BOX))
    start = np.array([1.0])
    found = master_of(run, [at(-1, 0), at(2, 0)]).refine(start)
    assert (found.plan.item(), found.value) == approx((0.5, 2.25))
    # x² + 3 (x − 1)² is least at ¾. The value leaves the proximal term out.
    found = master_of(run, [at(0, 0)]).refine(start, proximal=Proximal(start, np.array([[6.0]])))
    assert (found.plan.item(), found.value) == approx((0.75, 0.5625))


@pytest.mark.parametrize(("integer", "best"), [(False, 2 * 6 / 2.5), (True, 6)])
def test_the_global_search_chooses_the_cheaper_side_of_an_indicator_cut(integer, best):
    """A plan must hold in one of two scenarios: by 2.4 of a, or by 2 of b."""
    run = diet(integer)
    either = Cut(np.array([[2.5, 0.0], [0.0, 3.0]]), np.zeros(2, dtype=int), None)
    with torch.no_grad():
        (survey,) = surveys(master_of(run, [either]), run.swarm, effort=1, floor=-np.inf)
    assert survey.candidates[0].value == approx(best)
    assert (survey.warm[0] == survey.candidates[0].point).all()
