"""Newton's method on moving atoms: its answers against Cantelli's, and each reason why it may give none.

With mean 0 and variance 1, the most mass at 3 or above is 1 / (1 + 3²) = 0.1. The rest lies at −1/3, and the
dual is q(w) = ((w + 1/3) / (3 + 1/3))² = 0.01 + 0.06 w + 0.09 w².
"""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx

from tests.reference.models import single, standard
from torchrcc import MomentSet, Uncertain
from torchrcc.ambiguity.moments.subproblem import moving_atoms
from torchrcc.ambiguity.moments.subproblem.extraction import LastStep, worst_cases
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.solvers import programmes
from torchrcc.solvers.highs import LinearProgramme

# A support that says nothing new keeps the body from being a moment matrix.
bodies = pytest.mark.parametrize("more", [{}, {"support": lambda w: w["w"] - 20}], ids=["matrix", "atoms"])


def above_three(w):
    return w[0] - 3


def improved(posed, start, kind=Kind.PROBABILITY):
    (end,) = posed.subproblem.improved(posed.at, kind, [posed.question()], [start])
    return end


def assert_is_cantellis(posed, end):
    w = posed.subproblem.scenarios(end.atoms.z).numpy()[:, 0]
    assert end.weights @ end.tail == approx(0.1, abs=1e-6)
    assert w[end.tail] == approx(3, abs=1e-5)
    assert np.average((w[~end.tail] + 1 / 3) ** 2, weights=end.weights[~end.tail]) == approx(0, abs=1e-6)


@bodies
def test_the_most_failing_mass_has_cantellis_atoms_and_dual(pose, more):
    posed = pose(above_three, standard(**more))
    end = improved(posed, posed.start(body=[-1, 1], tail=[5]))
    assert_is_cantellis(posed, end)
    assert posed.subproblem.space.declared(end.dual) == approx([0.01, 0.06, 0.09], abs=1e-4)
    # The derivative of 1 / (1 + t²) at t = 3 is −0.06, and a higher loss is a lower t.
    assert end.slopes.sum() == approx(0.06, abs=1e-4)


@bodies
@pytest.mark.parametrize("kind", [Kind.LEVEL, Kind.MEAN])
def test_the_highest_level_and_mean_of_a_tenth_are_at_cantellis_point(pose, more, kind):
    posed = pose(lambda w: w[0], standard(**more))
    assert_is_cantellis(posed, improved(posed, posed.start(body=[-1, 1], tail=[2], value=2.0), kind))


def test_steps_that_run_out_have_stalled(pose, monkeypatch):
    monkeypatch.setattr(moving_atoms, "MOVING_ATOMS", replace(moving_atoms.MOVING_ATOMS, most_steps=2))
    posed = pose(above_three, standard())
    assert improved(posed, posed.start(body=[-1, 1], tail=[5])) is Failure.STALLED


def test_a_start_that_is_nan_is_not_finite(pose):
    posed = pose(above_three, standard())
    assert improved(posed, posed.start(body=[-1, 1], tail=[5], value=np.nan)) is Failure.NOT_FINITE


def test_a_variance_at_its_largest_leaves_nothing_to_move(pose):
    posed = pose(lambda w: w[0] - 0.5, single(-1, 1, 0, 1))
    end = improved(posed, posed.start(body=[-1], tail=[1]))
    assert end is Failure.NOTHING_MOVES and end.is_permanent


def test_a_set_with_one_member_is_degenerate(pose):
    """On w ≥ 0 a mean of 0 puts all the mass at 0, which the ranges alone do not show."""
    posed = pose(above_three, single(-10, 10, 0, support=lambda w: -w["w"]))
    end = improved(posed, posed.start(body=[0], tail=[5]))
    assert end is Failure.DEGENERATE_SET and end.is_permanent


def test_a_linear_programme_with_no_optimum_says_so(pose, monkeypatch):
    """Markov's inequality on |w₁| + |w₂| ≤ 1: a mass of 2/3 at w₁ = 1/2 is balanced at w₁ = −1."""
    posed = pose(lambda w: w[0] - 0.5, single(-2, 2, 0, shape=(2,), support=lambda w: w["w"].abs().sum() - 1))
    start = posed.start(body=[[0, 0]], tail=[[0.8, 0]])
    end = improved(posed, start)
    assert end.weights @ end.tail == approx(2 / 3, abs=1e-6)
    monkeypatch.setattr(LinearProgramme, "minimise", lambda self, cost: programmes.Failure.INFEASIBLE)
    assert improved(posed, start) is Failure.NO_LINEAR_OPTIMUM


def last_step(posed, scenarios, weights, body_moments=None):
    """A step that has converged at these atoms, of which the last is the tail."""
    count = len(weights)
    tail, blank, dual = np.arange(count) == count - 1, np.zeros(count), 0 * posed.subproblem.member.dual
    return LastStep(0.5, posed.z(*scenarios), np.array(weights), tail, blank, blank, dual, body_moments)


def test_each_distribution_of_a_batch_is_checked_against_the_set(pose):
    posed = pose(above_three, standard(support=lambda w: w["w"] - 3.5))
    steps = [
        last_step(posed, [-1 / 4, 4], [16 / 17, 1 / 17]),
        last_step(posed, [-1 / 3, 3], [0.9, 0.1])._replace(error=2.0),
        last_step(posed, [-1 / 3, 3], [0.9, 0.1]),
        last_step(posed, [-1 / 3, 3], [0.8, 0.2]),
    ]
    outside, stalled, member, misfit = worst_cases(posed.at, [posed.question()] * 4, steps, None)
    assert (outside, stalled, misfit) == (Failure.LEAVES_SUPPORT, Failure.STALLED, Failure.MISSES_MOMENTS)
    assert_is_cantellis(posed, member)


@pytest.fixture
def tight_covariance(pose):
    """Two independent parameters, whose ranges end 1.1 standard deviations from their means."""
    parameters = {"w": Uncertain(-1.1, 1.1, mean=0, shape=(2,))}
    return pose(lambda w: w[0] - 1, MomentSet(parameters, covariance=torch.eye(2)))


def test_a_moment_matrix_may_have_no_atoms_in_the_support(tight_covariance):
    """A body becomes three points of equal weight. At a variance of 1, one of them is at least √1.5 out."""
    posed = tight_covariance
    matrix_solver = posed.subproblem._body_as_matrix
    standard_deviation = posed.z([1, 1])[0, 0]
    step = last_step(posed, [[1, 0]], [0.0], np.diag([1, standard_deviation**2, standard_deviation**2]))
    assert worst_cases(posed.at, [posed.question()], [step], matrix_solver._body) == [Failure.NO_BODY_ATOMS]


@pytest.mark.parametrize("reason", [Failure.NO_BODY_ATOMS, Failure.STALLED])
def test_a_body_that_fails_as_a_matrix_is_sought_as_atoms(pose, monkeypatch, reason):
    posed = pose(above_three, standard())
    monkeypatch.setattr(posed.subproblem._body_as_matrix, "solve", lambda *arguments: [reason])
    assert_is_cantellis(posed, improved(posed, posed.start(body=[-1, 1], tail=[5])))
