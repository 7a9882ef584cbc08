"""The oracle of a moment set, one call at a time, against the inequalities of Cantelli and Chebyshev."""

import pytest
import torch
from pytest import approx

from tests.ambiguity.queries import highest, plan_of, query
from tests.planning.parts import run_of
from tests.reference.models import Formula, cantelli, standard
from torchrcc import Moment, MomentSet, Outcome, Uncertain, Variable
from torchrcc.ambiguity.messages import Hope, ProofBudget, Stage

DELTA = 0.05


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def oracle_of(shortfall):
    def forward(x, w):
        return Outcome(x["h"], chance={"within": shortfall(x["h"], w["w"])})

    return run_of(Formula(forward, {"h": Variable(0, 9)}, standard(), delta=DELTA), presolve=False).oracle


def one_sided():
    return oracle_of(lambda h, w: w - h)


def two_sided():
    return oracle_of(lambda h, w: torch.stack([w, -w]) - h)


def test_the_first_cut_is_the_mean_scenario_and_the_next_is_cantellis_atom():
    oracle, plan = one_sided(), plan_of(1.0)
    first = oracle.start()
    found = oracle.separate(query(plan, first))
    assert [cut.scenarios.item() for cut in found.knowledge.cuts] == approx([0, cantelli(DELTA)], rel=1e-4)
    assert not found.local and not found.tangents
    assert len(first.cuts) == 1 and first.memory.atoms is None, "what it was given has not changed"
    again = oracle.separate(query(plan, found.knowledge, found.allocation, Stage.STEP))
    assert not again.excluded and len(again.knowledge.cuts) == 2


def test_a_full_audit_bounds_the_risk_and_teaches_nothing():
    oracle = one_sided()
    audit, _, taught = oracle.audit(plan_of(3.0), oracle.start())
    assert (audit.risks["within"].lower, audit.risks["within"].upper) == approx((0.1, 0.1), rel=1e-4)
    assert audit.complete and not taught


def test_an_audit_that_fails_at_two_atoms_gives_a_tangent_but_no_valid_cut():
    """One atom allows h = √19, and two need √20."""
    oracle, plan = two_sided(), plan_of(4.4)
    relaxed = oracle.separate(query(plan, oracle.start()))
    assert highest(oracle, relaxed.knowledge.cuts, plan) == approx(cantelli(DELTA) - 4.4, abs=1e-4)
    audit, knowledge, taught = oracle.audit(plan, relaxed.knowledge, hope=Hope())
    assert taught and not audit.complete and audit.risks["within"].lower > DELTA
    assert len(knowledge.cuts) == len(relaxed.knowledge.cuts)
    found = oracle.separate(query(plan, knowledge, relaxed.allocation))
    assert found.violated and not found.tangents["within"].valid
    assert highest(oracle, found.touching, plan) == approx(20**0.5 - 4.4, abs=1e-3)


def test_an_objective_with_no_valid_cut_has_a_guide_until_its_first_audit():
    """With these moments no distribution gives the mean a probability of 0.9."""
    known = MomentSet({"w": Uncertain(0, 20, mean=1, variance=1)}, moments=[Moment(lambda w: w["w"] ** 3, 6)])
    with pytest.warns(UserWarning, match="delta is"):
        problem = Formula(lambda x, w: Outcome(w["w"] + x["h"]), {"h": Variable(0, 1)}, known, delta=0.9)
    oracle = run_of(problem).oracle
    first = oracle.start()
    assert not first.cuts and [cut.scenarios.item() for cut in oracle.guides(first, None, (), False)] == [1]
    knowledge = oracle.audit(plan_of(0.0), first, hope=Hope(1.0)).knowledge
    assert knowledge.cuts and not oracle.guides(knowledge, None, (), False)


def test_a_proof_closes_and_spends_its_budget():
    oracle, budget = one_sided(), ProofBudget(required=True, seconds=100.0)
    audit, knowledge, _ = oracle.audit(plan_of(5.0), oracle.blank())
    proof = oracle.prove(audit, knowledge, budget, None)
    risk = proof.audit.risks["within"]
    assert risk.proved and not proof.refuted and 1 / 26 <= risk.upper <= DELTA and budget.seconds < 100
