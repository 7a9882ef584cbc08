"""What becomes of a plan when its proof finds what the searches had missed."""

from dataclasses import replace

import pytest
import torch

from tests.planning.parts import point_of, run_of
from tests.reference.models import Formula
from torchrcc import MomentSet, Outcome, Risk, Uncertain, Variable
from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.messages import Audited, Knowledge, Proof
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.planning.judging import _MOST_REPAIRS, considered, with_final_plan, with_incumbent_proved
from torchrcc.planning.state import State


class HiddenDemands(Oracle):
    """A stock fails if it is below a demand in the memory.

    Each proof brings one more of `demands` to light.
    """

    def __init__(self, demands):
        self.demands = demands

    def start(self):
        return Knowledge(memory=())

    def separate(self, query):
        raise AssertionError("judging never separates")

    def audit(self, plan, knowledge, level=None, hope=None):
        fails = plan.item() < max(knowledge.memory, default=0)
        risk = Risk(float(fails), float(fails), False, {}, torch.ones(1), torch.tensor([fails]), 0.1)
        return Audited(Audit(plan, risks={"served": risk}), knowledge)

    def prove(self, audit, knowledge, budget, level):
        known = self.demands[: len(knowledge.memory) + 1]
        return Proof(audit, Knowledge(memory=known), refuted=known != knowledge.memory)


def judging(demands, stock, x0=None):
    def forward(x, w):
        return Outcome(x["stock"], chance={"served": w["demand"] - x["stock"]})

    problem = Formula(forward, {"stock": Variable(0, 10)}, MomentSet({"demand": Uncertain(0, 10)}))
    run = replace(run_of(problem), oracle=HiddenDemands(demands))
    state = State(run.oracle.start(), run.space.probes, 1e-6, spread=1.0)
    if x0 is not None:
        state = replace(state, fallback=considered(run, state, point_of(run, x0)).plan)
    state = considered(run, state, point_of(run, stock)).state
    return run, with_incumbent_proved(run, with_final_plan(run, state))


@pytest.mark.parametrize("harmless", [0, 1, _MOST_REPAIRS - 1, _MOST_REPAIRS, _MOST_REPAIRS + 1])
def test_no_plan_is_solved_that_a_known_counter_example_refutes(harmless):
    _, state = judging((1.0,) * harmless + (7.0,), stock=5.0)
    if harmless < _MOST_REPAIRS:
        assert state.status is None and not state.has_safe_plan
    else:
        assert 7.0 not in state.knowledge.memory
        assert "Not proved" in state.incumbent.audit.notes[0] and not state.incumbent.audit.proved


@pytest.mark.parametrize(("x0", "returned"), [(8.0, 8.0), (6.0, 5.0)])
def test_x0_competes_again_when_the_plan_that_beat_it_is_refuted(x0, returned):
    """The hidden demand of 7 refutes an x0 of 6 as well."""
    run, state = judging((7.0,), stock=5.0, x0=x0)
    state = with_final_plan(run, state)
    assert state.incumbent.audit.plan.item() == pytest.approx(returned)
    assert state.has_safe_plan == (returned > 7)
