"""The oracle of a ball, one call at a time, on ten rows whose worst cases can be read off."""

import numpy as np
import pytest
import torch
from pytest import approx

from tests.ambiguity.queries import highest, plan_of, query
from tests.planning.parts import run_of
from tests.reference.models import Formula
from torchrcc import Outcome, SampleSet, Variable
from torchrcc.ambiguity.messages import Hope, Stage

ROWS = np.array([3.0, 9, 1, 7, 10, 2, 5, 4, 8, 6])


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def oracle_of(radius):
    """Two rows may fail."""

    def forward(x, w):
        return Outcome(x["h"], chance={"enough": w["w"] - x["h"]})

    known = SampleSet({"w": ROWS}, {"w": (0, 50)}, radius, {"w": 1})
    return run_of(Formula(forward, {"h": Variable(0, 20)}, known, delta=0.2)).oracle


def given_up(allocation):
    return sorted(ROWS[allocation.given_up["enough"]])


def test_at_radius_0_the_two_worst_rows_are_given_up_and_the_third_is_a_local_cut():
    oracle, plan = oracle_of(0), plan_of(5.0)
    found = oracle.separate(query(plan, oracle.start()))
    assert given_up(found.allocation) == [9, 10] and not found.knowledge.cuts
    assert highest(oracle, found.local, plan) == approx(8 - 5)
    for size, violated in ((7.9, True), (8.0, False)):
        step = query(plan_of(size), found.knowledge, found.allocation, Stage.STEP)
        assert oracle.separate(step).violated == violated


def test_giving_up_no_row_is_the_mean_of_the_worst_and_then_half_are_given_up():
    oracle, plan = oracle_of(0), plan_of(9.0)
    _, cautious = oracle.allocations(first_round=True)
    found = oracle.separate(query(plan, oracle.start(), cautious))
    assert highest(oracle, found.local, plan) == approx((10 + 9 + 8) / 3 - 9)
    assert given_up(oracle.settle(query(plan, found.knowledge, found.allocation))[1]) == [10]


def test_a_neighbour_gives_up_the_binding_row_in_place_of_the_mildest_failure():
    oracle, plan = oracle_of(0), plan_of(8.0)
    found = oracle.separate(query(plan, oracle.start()))
    binding = [(cut, 1.0) for cut in found.local if cut.scenarios.item() == 8]
    (neighbour,) = oracle.neighbours(query(plan, found.knowledge, found.allocation, binding=binding))
    assert given_up(neighbour.allocation) == [8, 10]


def test_above_radius_0_the_budget_moves_the_nearest_rows():
    """The distances may sum to 2, and (h − 10) + (h − 9) = 2 at h = 10.5."""
    oracle, plan = oracle_of(0.2), plan_of(12.0)
    first = oracle.start()
    found = oracle.separate(query(plan, first))
    assert highest(oracle, found.local, plan) == approx(10.5 - 12, abs=1e-5)
    assert not first.memory.trails, "what it was given has not changed"
    # At h = 10 the first row fails for nothing, the second for 1, and half of the third for the 1 that is
    # left.
    audit, _, taught = oracle.audit(plan_of(10.0), found.knowledge, hope=Hope())
    assert taught and audit.risks["enough"].upper == approx(0.25, abs=1e-6)


def test_its_guides_are_the_mean_then_the_best_plans_cuts_and_afresh_some_rows():
    oracle, plan = oracle_of(0), plan_of(8.0)
    knowledge = oracle.start()
    local = oracle.separate(query(plan, knowledge)).local
    assert highest(oracle, oracle.guides(knowledge, None, (), False), plan) == approx(5.5 - 8)
    assert highest(oracle, oracle.guides(knowledge, plan, local, False), plan) == approx(0)
    assert {cut.scenarios.item() for cut in oracle.guides(knowledge, plan, local, True)} <= set(ROWS)
