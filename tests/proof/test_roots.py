"""States in proofs."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.proof.claims import cantelli_dual, claim_of
from tests.proof.exact import Enclosed, check_enclosure, mp, program_of
from tests.reference.models import single
from torchrcc import root
from torchrcc.ambiguity.moments.proof.prover import prove


@pytest.mark.parametrize("size", [1, 3])
def test_random_equations_hold_their_exact_roots(size):
    random = np.random.default_rng(size)
    coupling, loads = random.normal(size=(size, size)) + 6 * np.eye(size), random.normal(size=(size, 2))

    def solution(w):
        def residual(y):
            return torch.tensor(coupling) @ y + w[0] * y.flip(0).tanh() - torch.tensor(loads) @ w.exp()

        return root(residual, [0] * size, -20, 20)

    def exact(w):
        def residual(*y):
            bent = np.array([mp.tanh(each) for each in y[::-1]])
            return list(coupling @ np.array(y) + bent * w[0] - loads @ np.array([mp.exp(each) for each in w]))

        return list(mp.findroot(residual, [0] * size))

    middles, radii = random.uniform(-1, 1, (6, 2)), np.repeat([0.3, 1e-2, 1e-5], 2)[:, None]
    enclosed, _ = check_enclosure(solution, exact, middles - radii, middles + radii, random)
    assert not enclosed.result.span.unbounded[..., 2:].any()


def test_the_error_falls_with_the_cube_of_the_width():
    radii = np.array([[1e-2], [1e-3]])
    program = program_of(lambda w: root(lambda y: y * y.exp() - w, 1, 0), 1)
    errors = Enclosed(program, 0.8 - radii, 0.8 + radii).result.model.error.amax((0, 1))
    assert errors[1] < errors[0] / 900 < math.inf


@pytest.mark.parametrize(
    ("function", "doubtful"),
    [
        (lambda w: root(lambda y: y * y - w, 1, 0, 5), -0.001),  # a fold
        (lambda w: root(lambda y: y - w, 1, -1, 5), -1.001),  # a bound
        (lambda w: root(lambda y: y**3 - y - w, 2, -3, 3), 0.2),  # three roots
        (lambda w: root(lambda y: y - w, 1 + w.log()), -0.1),  # no start
    ],
)
def test_a_box_without_exactly_one_root_may_be_nan(function, doubtful):
    lower = np.array([[2.0], [doubtful]])
    assert Enclosed(program_of(function, 1), lower, lower + 0.01).result.span.nan[0, 0].tolist() == [
        False,
        True,
    ]


def above_two(state):
    """The claim that Cantelli's bound holds, for a state that is above 1 just where w > 2."""
    constant, coefficients, risk = cantelli_dual(1, 1, 2)
    return claim_of(lambda w: state(w["w"]) - 1, single(-4, 4, 0, 1), constant, coefficients, risk)


def test_a_bound_on_a_state_is_proved_and_nothing_below_it():
    claim = above_two(lambda w: root(lambda y: 1e6 * (y * y.abs() + y - w), 0))
    assert prove(replace(claim, bound=claim.bound + 1e-4), seconds=math.inf).closed
    assert not prove(replace(claim, bound=claim.bound - 1e-12), seconds=math.inf).closed


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (lambda w: root(lambda y: 6 * y * y - w - 4, 1), "not shown to be the only one"),
        (lambda w: root(lambda y: y - 1 / y - (w - 2) / 9, 1, -5, 5), "not shown to be the only one"),
        (lambda w: root(lambda y: y + 1 - w - 20 * (y > 9), 0, -9, 30), "gt of its unknowns, which may jump"),
        (lambda w: root(lambda y: y + 1 - w, [0] * 9)[0], "more than 8 unknowns"),
    ],
)
def test_a_root_that_may_not_be_the_only_one_is_not_proved(state, cause):
    claim = above_two(state)
    verdict = prove(replace(claim, bound=claim.bound + 1e-2), seconds=math.inf)
    assert not verdict.closed and cause in verdict.cause
