"""The descent, against oracles that are written here and know their worst case in closed form."""

import numpy as np
import pytest
from pytest import approx

from tests.planning.parts import master_of, point_of, run_of
from tests.reference.models import Formula
from torchrcc import MomentSet, Outcome, Uncertain, Variable
from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.messages import Knowledge, Separation, Stage, Tangent
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.planning.descent import Descent

GAINS = np.array([1.0, 2.0, 2.0])  # of length 3
TOLERANCE = 1e-6


class Sphere(Oracle):
    """The scenario is anywhere within `radius` of 0. So w · x ≤ 1 means ‖x‖ ≤ 1 / radius.

    `gives` is the kind of cut. An allocation is a radius, and `settle` offers each of `radii` in turn.
    """

    def __init__(self, losses, gives, radii=(1.0,), reach=np.inf):
        self.losses, self.gives, self.radii, self.reach, self.asked = losses, gives, radii, reach, []

    def start(self):
        return Knowledge()

    def audit(self, plan, knowledge, level=None, hope=None):
        raise AssertionError("a descent never audits")

    def separate(self, query):
        plan = query.proposal.plan.numpy()
        radius, kept, latest = query.allocation or (self.radii[0], (), plan)
        self.asked.append(plan)
        if np.linalg.norm(plan - latest) > self.reach:
            return Separation(query.knowledge, allocation=query.allocation, lost=frozenset(["small"]))
        cut = Cut.at(radius * plan / np.linalg.norm(plan), 0)
        violated = radius * np.linalg.norm(plan) > 1 + (0 if query.stage is Stage.SAFETY else TOLERANCE / 10)
        found = Separation(query.knowledge, violated, (radius, (*kept, cut), plan))
        if self.gives == "valid cuts":
            return found._replace(knowledge=query.knowledge.with_cuts([cut]))
        if self.gives == "local cuts":
            return found._replace(local=(*kept, cut), provisional=len(self.radii) > 1)
        return found._replace(tangents={"small": Tangent(cut, False, piece=0)})

    def settle(self, query):
        later = self.radii[self.radii.index(query.allocation[0]) + 1 :]
        return query.knowledge, (later[0], (), query.proposal.plan.numpy()) if later else None

    def margins(self, query):
        return np.array([1e-4])


@pytest.fixture(scope="module")
def run():
    """The most of `GAINS` · x on the unit sphere is 3, at `GAINS` / 3."""

    def forward(x, w):
        return Outcome(-x["x"] @ x["x"].new_tensor(GAINS), chance={"small": w["w"] @ x["x"] - 1})

    return run_of(
        Formula(forward, {"x": Variable(0, 3, shape=3)}, MomentSet({"w": Uncertain(-2, 2, shape=3)}))
    )


def descend(run, oracle, cutoff=np.inf):
    master = master_of(run)
    descent = Descent(master, oracle, lambda value: TOLERANCE * abs(value))
    start = master.assessed(point_of(run, 0.9, 0.1, 0.3))
    return descent, *descent.descend(start, oracle.start(), None, cutoff)


@pytest.mark.parametrize("gives", ["valid cuts", "local cuts", "tangents"])
def test_every_kind_of_cut_leads_to_the_optimum(run, gives):
    _, optimum, knowledge = descend(run, Sphere(run.losses, gives))
    assert optimum.candidate.value == approx(-3, rel=2 * TOLERANCE)
    assert optimum.candidate.plan.numpy() == approx(GAINS / 3, abs=3e-3)
    # Only valid cuts are kept, and only they make the value a bound.
    assert bool(knowledge.cuts) == optimum.is_relaxed == (gives == "valid cuts")
    assert bool(optimum.local_cuts) == (gives != "valid cuts")


def test_tangents_teach_the_curvature_and_so_save_steps(run):
    smooth, plain = (descend(run, Sphere(run.losses, gives))[1] for gives in ("tangents", "local cuts"))
    assert smooth.proximal is not None and plain.proximal is None
    assert smooth.steps < plain.steps


def test_it_gives_up_on_a_cutoff_that_it_cannot_reach(run):
    _, whole, _ = descend(run, Sphere(run.losses, "valid cuts"))
    _, hopeless, _ = descend(run, Sphere(run.losses, "valid cuts"), cutoff=-4)
    assert -4 < hopeless.candidate.value <= -3 and hopeless.steps < whole.steps
    assert hopeless.gave_up and not whole.gave_up


def test_better_allocations_are_followed_while_they_may_reach_the_cutoff(run):
    radii = 2.0, 1.5, 1.0
    oracle = Sphere(run.losses, "local cuts", radii)
    assert descend(run, oracle, cutoff=-2.9)[1].candidate.value == approx(-3, rel=1e-5)
    # The second allocation gains ½, and five times that does not reach −5.
    assert descend(run, oracle, cutoff=-5)[1].candidate.value == approx(-2, rel=1e-5)


def test_a_step_that_the_oracle_cannot_follow_is_shortened(run):
    """Taken as it stands, it would end the descent far outside the sphere, with no cut to say so."""
    _, optimum, _ = descend(run, Sphere(run.losses, "tangents", reach=0.3))
    assert optimum.candidate.value == approx(-3, rel=2 * TOLERANCE)


@pytest.mark.parametrize("gives", ["valid cuts", "local cuts", "tangents"])
def test_a_plan_that_is_backed_off_is_safe_and_pays_only_its_margin(run, gives):
    descent, optimum, knowledge = descend(run, Sphere(run.losses, gives))
    safe, _ = descent.backed_off(optimum, knowledge)
    assert safe.plan.norm() <= 1 and safe.value == approx(-3 * (1 - 1e-4), rel=1e-4)


def test_once_no_step_gains_what_matters_the_last_ones_only_mend_the_violation(run):
    master, oracle = master_of(run), Sphere(run.losses, "tangents")
    start = master.assessed(point_of(run, 0.9, 0.1, 0.3))
    rough, _ = Descent(master, oracle, lambda value: 0.1 * abs(value)).descend(start, Knowledge(), None)
    assert rough.candidate.plan.norm() <= 1 + TOLERANCE and rough.candidate.value == approx(-3, rel=0.1)
    assert rough.steps < descend(run, oracle)[1].steps


class Curve(Sphere):
    """A worst case of one variable. `curve` gives its value, its slope and its piece."""

    def __init__(self, curve):
        self.curve = curve

    def separate(self, query):
        x = query.proposal.plan.item()
        value, slope, piece = self.curve(x)
        cut = Cut.at(np.array([slope]), 0).raised(value - slope * x)
        return Separation(query.knowledge, value > TOLERANCE, tangents={"small": Tangent(cut, False, piece)})

    def settle(self, query):
        return query.knowledge, None


def largest_safe(curve, start):
    def forward(x, w):
        return Outcome(-x["x"], chance={"small": w["slope"] * x["x"]})

    run = run_of(Formula(forward, {"x": Variable(0.01, 3)}, MomentSet({"slope": Uncertain(0, 10)})))
    master = master_of(run)
    descent = Descent(master, Curve(curve), lambda value: TOLERANCE * abs(value))
    return descent.descend(master.assessed(point_of(run, start)), Knowledge(), None)[0].candidate.plan.item()


def test_a_safe_plan_is_not_the_end_if_the_tangent_that_led_to_it_was_too_high():
    """The tangent of a concave worst case at 2.5 leads to 0.66."""
    assert largest_safe(lambda x: (2 * x**0.5 - 2, x**-0.5, 0), start=2.5) == approx(1, rel=1e-5)


def test_a_step_across_a_jump_is_taken_if_no_shorter_one_mends_the_violation():
    """From 1.6 every step leads to 1, where the violation is five times as large."""
    assert largest_safe(lambda x: (x - 1, 1, 0) if x > 1.5 else (4 * x - 1, 4, 1), start=1.6) == approx(0.25)


def test_the_way_to_an_early_safe_plan_may_lead_through_infeasible_ones(run):
    class Cautious(Sphere):
        def safe_allocation(self):
            return 2.0, (), np.zeros(3)

        def separate(self, query):
            found = super().separate(query)
            if query.stage is Stage.START:  # as when a rough refinement stops short of its cuts
                return found._replace(local=[*found.local, Cut.at(np.zeros(3), 0).raised(1.001)])
            return found._replace(violated=found.violated or not query.proposal.feasible)

    master = master_of(run)
    descent = Descent(master, Cautious(run.losses, "local cuts"), lambda value: TOLERANCE * abs(value))
    safe, _ = descent.safe_plan_near(master.assessed(point_of(run, 0.9, 0.1, 0.3)), Knowledge())
    assert safe.plan.norm() <= 0.5 and safe.value == approx(-1.5, rel=1e-3)
