"""Small linear systems on the SIMD interpreter, against PyTorch."""

import pytest
import torch
from torch import linalg
from torch.testing import assert_close

from torchrcc.graph import derivatives
from torchrcc.graph.program import Program
from torchrcc.graph.runner import Runner
from torchrcc.graph.scalars import TooLarge
from torchrcc.graph.tracing import trace


def definite(a):
    return a @ a.mT + torch.eye(len(a))


SYSTEMS = {
    "solve": lambda a, b: linalg.solve(a, b[:, 0]),
    "solve for a matrix": linalg.solve,
    "solve from the right": lambda a, b: linalg.solve(a, b.mT, left=False),
    "solve with a zero diagonal": lambda a, b: linalg.solve(a[0].diag().roll(1, 0), b),
    "solve a tridiagonal": lambda a, b: linalg.solve(a.triu(-1).tril(1), b),
    "solve a constant": lambda a, b: linalg.solve(torch.eye(len(a)).double().flip(0) + 0.5, b),
    "inv": lambda a, b: linalg.inv(a),
    "cholesky": lambda a, b: linalg.cholesky(definite(a)),
    "upper cholesky": lambda a, b: linalg.cholesky(definite(a), upper=True),
    "cholesky_solve": lambda a, b: torch.cholesky_solve(b, a.tril()),
    "upper cholesky_solve": lambda a, b: torch.cholesky_solve(b, a.triu(), upper=True),
    "cholesky_inverse": lambda a, b: torch.cholesky_inverse(definite(a).tril()),
    "solve_triangular": lambda a, b: linalg.solve_triangular(a, b, upper=True),
    "unit triangle": lambda a, b: linalg.solve_triangular(
        a, b.mT, upper=False, left=False, unitriangular=True
    ),
}


def compiled(function, rows):
    example = torch.rand(rows, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return Runner(Program(trace(function, example), [True], torch.float64))


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("name", SYSTEMS)
def test_values_and_derivatives(name, size):
    def one(point):
        matrix = point.reshape(size, size + 2)
        return SYSTEMS[name](matrix[:, :size], matrix[:, size:]).reshape(-1)

    def linearised(points):
        return derivatives.linearise(lambda at: [torch.vmap(one, 1, 1)(at)], points)

    points = torch.randn(
        size * (size + 2), 9, dtype=torch.float64, generator=torch.Generator().manual_seed(1)
    )
    values, jacobian = compiled(linearised, len(points))(points)
    for index, point in enumerate(points.T):
        assert_close(values[:, index], one(point))
        assert_close(jacobian[..., index], torch.autograd.functional.jacobian(one, point))


@pytest.mark.parametrize(
    "function",
    [
        lambda a: linalg.solve(a, a[0]),
        linalg.inv,
        linalg.cholesky,
        lambda a: linalg.solve_triangular(a - a[0, 0], a, upper=True),
    ],
)
def test_what_fails_is_nan(function):
    def one(point):
        return function(point.reshape(2, 2) + 2 * torch.eye(2)).reshape(-1)

    singular = torch.tensor([[-1.0, 2, 2, 2], [-2, 0, 0, -2]], dtype=torch.float64).T
    assert compiled(lambda points: [one(points[:, 0])[:, None]], 4)(singular)[0].isnan().all()


def test_a_large_system_is_left_to_lapack():
    with pytest.raises(TooLarge):
        compiled(lambda x: [linalg.solve(x + torch.eye(100), x)], 100)
