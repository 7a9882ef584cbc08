"""Linear systems in proofs."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.proof.claims import cantelli_dual, claim_of
from tests.proof.exact import Enclosed, check_enclosure, mp, program_of
from tests.reference.models import single
from torchrcc.ambiguity.moments.proof.prover import prove
from torchrcc.enclosure.pointwise import UncoveredError


@pytest.mark.parametrize("size", [1, 3, 5])
def test_random_systems_hold_their_exact_solutions(size):
    random = np.random.default_rng(size)
    terms = random.normal(size=(size, size + 1, 3))

    def solution(w):
        table = torch.tensor(terms) @ torch.cat([w, torch.ones(1)])
        return torch.linalg.solve(table[:, :-1], table[:, -1])

    def exact(w):
        table = mp.matrix((terms @ np.append(w, 1)).tolist())
        return list(mp.lu_solve(table[:, :size], table[:, size]))

    middles, radii = random.normal(size=(12, 2)), np.repeat([0.3, 1e-2, 1e-5], 4)[:, None]
    enclosed, _ = check_enclosure(solution, exact, middles - radii, middles + radii, random)
    assert not enclosed.result.span.unbounded[..., -4:].any()


def test_the_error_falls_with_the_cube_of_the_width():
    radii = np.array([[1e-2], [1e-3]])
    program = program_of(lambda w: torch.linalg.solve(torch.eye(4) + w * torch.ones(4, 4), torch.ones(4)), 1)
    errors = Enclosed(program, 0.8 - radii, 0.8 + radii).result.model.error.amax((0, 1))
    assert errors[1] < errors[0] / 900 < math.inf


@pytest.mark.parametrize(
    "function",
    [
        lambda w: torch.linalg.solve(torch.stack([w, w.flip(0)]), torch.zeros(2)),
        lambda w: torch.linalg.cholesky(torch.stack([w, w.flip(0)]))[0, 0],
    ],
)
def test_a_box_that_may_hold_a_failure_may_be_nan(function):
    lower = np.array([[0.9, 0.9], [2, 0.9], [1, 1]])
    span = Enclosed(program_of(function, 2), lower, lower + [[0.2], [0.2], [0]]).result.span
    assert (span.nan[:, 0] == torch.tensor([True, False, True])).all()


def test_a_bound_on_a_solution_is_proved_and_nothing_below_it():
    """Two springs in series, of stiffness 5 − w and 1, stretch by more than 4/3 just where w > 2."""

    def stretch(w):
        stiffness = torch.tensor([[1.0, -1], [-1, 1]]) + (5 - w["w"]) * torch.tensor([[1.0, 0], [0, 0]])
        return 3 * torch.linalg.solve(stiffness, torch.tensor([0.0, 1]))[1] - 4

    constant, coefficients, risk = cantelli_dual(1, 1, 2)
    claim = claim_of(stretch, single(-4, 4, 0, 1), constant, coefficients, 0)
    for room in (1e-4, -1e-12):
        assert prove(replace(claim, bound=risk + room), seconds=math.inf).closed == (room > 0)


def test_a_large_system_is_refused_by_name():
    program = program_of(lambda w: torch.linalg.solve(w * torch.eye(30), torch.ones(30)), 1)
    with pytest.raises(UncoveredError, match="solve.*more than 24"):
        Enclosed(program, np.ones((1, 1)), np.ones((1, 1)))
