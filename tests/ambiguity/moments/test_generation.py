"""The bounds, the loop that closes them, and the value at risk, under a mean of 0 and a variance of 1."""

import numpy as np
import pytest
import torch
from pytest import approx

from tests.reference.models import single, standard
from torchrcc.ambiguity.moments.subproblem.bounds import Probability, TailMean
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.generation import close_gaps
from torchrcc.ambiguity.moments.subproblem.search import THOROUGH
from torchrcc.ambiguity.moments.subproblem.settings import GENERATION
from torchrcc.ambiguity.moments.subproblem.value_at_risk import value_at_risk

SELBERG = (4 + 0.5**2) / 5.5**2  # the most mass that lies above 3 or below −2.5


def above_three(w):
    return w[0] - 3


def two_tails(w):
    return torch.maximum(w[0] - 3, -2.5 - w[0])


def dual_through(posed, q):
    """The dual of a quadratic `q`."""
    w = np.array([-1.0, 0.0, 1.0])
    return np.linalg.solve(posed.points(*w).features, q(w))


def test_any_dual_is_shifted_and_scaled_into_a_bound(pose):
    """Both duals are multiples of squares, plus a constant: Cantelli's gives 1/10, and Chebyshev's 1/9."""
    posed = pose(above_three, standard())
    case = posed.bounds(Probability, -1 / 3, 0, 3 + 1e-9)
    assert case.bound(dual_through(posed, lambda w: 7 * (w + 1 / 3) ** 2 - 5)) == approx(1 / 10, rel=1e-6)
    assert case.bound(dual_through(posed, lambda w: 2 * w**2 + 1)) == approx(1 / 9, rel=1e-6)


def test_an_upper_bound_needs_a_certified_dual_and_rises_with_the_pool(pose):
    posed = pose(above_three, standard())
    case, chebyshev = posed.bounds(Probability, 0, 5), dual_through(posed, np.square)
    assert case.bound(chebyshev) == approx(1 / 25, rel=1e-6) and case.upper == np.inf
    case.certify(chebyshev)
    assert case.upper == approx(1 / 25, rel=1e-6)
    case.add(posed.points(4))
    assert case.upper == approx(1 / 16, rel=1e-6)


def test_the_linear_programme_finds_cantellis_weights(pose):
    posed = pose(above_three, standard())
    case = posed.bounds(Probability, -1 / 4, 4, 6)
    assert case.accept(case.reweighted()) and case.lower == approx(1 / 17)
    assert not case.accept(case.member) and case.lower == approx(1 / 17)


@pytest.mark.parametrize(
    ("kind", "loss", "mass", "answer"),
    [
        (Probability, above_three, 0.1, 0.1),
        (Probability, two_tails, 0.1, SELBERG),
        (TailMean, lambda w: w[0], 0.1, 3),
        (TailMean, lambda w: torch.relu(w[0] - 1), 1.0, (2**0.5 - 1) / 2),
    ],
    ids=["Cantelli", "Selberg", "CVaR", "Scarf"],
)
def test_the_bounds_meet_at_the_closed_form(pose, kind, loss, mass, answer):
    posed = pose(loss, standard())
    case = posed.bounds(kind, 5, mass=mass)
    close_gaps(posed.subproblem, posed.at, [case])
    assert case.lower - 1e-7 <= answer <= case.upper + 1e-9
    assert case.upper - case.lower <= case.tolerance


def test_a_refuted_limit_ends_the_work_with_no_upper_bound(pose):
    posed = pose(above_three, standard())
    case = posed.bounds(Probability, 5)
    close_gaps(posed.subproblem, posed.at, [case], [0.05])
    assert 0.05 < case.lower <= 0.1 and case.certified is None


@pytest.mark.parametrize("reason", [Failure.STALLED, Failure.DEGENERATE_SET])
def test_newtons_method_is_asked_again_unless_the_set_is_the_cause(pose, monkeypatch, reason):
    posed, calls = pose(above_three, standard()), []

    def failing(at, kind, questions, starts, near):
        calls.append(starts)
        return [reason] * len(starts)

    monkeypatch.setattr(posed.subproblem, "improved", failing)
    case = posed.bounds(Probability, 5)
    close_gaps(posed.subproblem, posed.at, [case])
    assert (case.lower, case.upper) == approx((0.1, 0.1), abs=1e-6)
    assert (len(calls) == 1) == reason.is_permanent


class Stall:
    """Holds the gap of `two_tails` open from the second round: for good, or only `until_swarm` has run.

    The first round finds Cantelli's distribution for the upper tail. Local pricing finds only `known`.
    Newton's method then fails, and the linear programme gives nothing new but the dual `later`.
    """

    def __init__(self, posed, case, monkeypatch, known, until_swarm, later=None):
        subproblem, self.rounds, self.is_over = posed.subproblem, 0, False
        search, improved, reweighted = subproblem.search.run, subproblem.improved, case.reweighted

        def blind_search(at, goal, samples, effort):
            if effort == THOROUGH or self.is_over:
                self.is_over = until_swarm
                return search(at, goal, samples, effort)
            self.rounds += 1
            return at.sample(goal.batch, subproblem.space.tensor(posed.z(known)[None]))

        def stuck_newton(*arguments):
            return [Failure.STALLED] if self.rounds and not self.is_over else improved(*arguments)

        def stuck_programme():
            if self.is_over:
                return reweighted()
            return None if later is None else case.best._replace(dual=later)

        monkeypatch.setattr(subproblem.search, "run", blind_search)
        monkeypatch.setattr(subproblem, "improved", stuck_newton)
        monkeypatch.setattr(case, "reweighted", stuck_programme)


def test_stalled_rounds_go_on_from_what_the_swarm_finds(pose, monkeypatch):
    """Cantelli's q is 0.96 at −3.6, so the rounds stall at a gap of 0.004. The swarm finds 0.42 at −2.5."""
    posed = pose(two_tails, standard())
    case = posed.bounds(Probability, 5)
    stall = Stall(posed, case, monkeypatch, known=-3.6, until_swarm=True)
    close_gaps(posed.subproblem, posed.at, [case])
    assert stall.rounds > 2 * GENERATION.patience
    assert (case.lower, case.upper) == approx((SELBERG, SELBERG), abs=1e-6)


def test_a_stall_that_the_swarm_confirms_ends_with_the_tightest_dual(pose, monkeypatch):
    """Cantelli's q is 0.65² at −2.5, so it gives 0.1 / 0.65². The later dual, (w − 2)², shows nothing."""
    posed = pose(two_tails, standard())
    case = posed.bounds(Probability, 5)
    useless = dual_through(posed, lambda w: (w - 2) ** 2)
    stall = Stall(posed, case, monkeypatch, known=-2.5 - 1e-6, until_swarm=False, later=useless)
    close_gaps(posed.subproblem, posed.at, [case])
    assert stall.rounds < GENERATION.most_rounds / 2
    assert (case.lower, case.upper) == approx((0.1, 0.1 / 0.65**2), abs=1e-4)


@pytest.mark.parametrize(
    ("uncertainty", "answer", "smooth"),
    [(standard(), 3, True), (single(-10, 2, 0, 1), 2, False)],
    ids=["Cantelli's point", "the end of the range"],
)
def test_the_value_at_risk_is_reached_and_shown_safe(pose, uncertainty, answer, smooth):
    posed = pose(lambda w: w[0], uncertainty)
    question = posed.question(0.1 * (1 - 1e-5))
    depth, safe = value_at_risk(posed.subproblem, posed.at, question, 0.1, posed.z(0), 1e-7)
    assert safe.upper <= 0.1 and answer <= safe.question.levels[0] <= answer + 1e-4
    assert depth.question.levels[0] + depth.worst_case.value == approx(answer, abs=1e-4)
    assert depth.movable == smooth
