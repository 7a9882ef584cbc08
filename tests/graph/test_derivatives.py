"""Derivatives over a batch of columns, against formulas."""

import pytest
import torch
from torch.testing import assert_close

from torchrcc.graph import derivatives
from torchrcc.graph.kernel import Kernel

POINTS = torch.tensor([[1.0, -2.0, 0.5], [3.0, 0.25, -1.0]], dtype=torch.float64)
A, B = POINTS
ZERO = torch.zeros_like(A)


@pytest.fixture(params=["direct", "recorded"])
def run(request):
    def recorded(function, *tensors):
        kernel = Kernel(function)
        kernel(*(tensor + 0.3 for tensor in tensors))
        return kernel(*tensors)

    return recorded if request.param == "recorded" else lambda function, *tensors: function(*tensors)


def rows(points):
    a, b = points
    return [(a**2 * b)[None], torch.stack([a.sin(), 3 * a - b]), torch.ones_like(a)[None]]


def table(*lines):
    return torch.stack([torch.stack(line) for line in lines])


def test_values_and_jacobian(run):
    values, jacobian = run(lambda at: derivatives.linearise(rows, at), POINTS)
    assert_close(values, torch.stack([A**2 * B, A.sin(), 3 * A - B, ZERO + 1]))
    assert_close(jacobian, table([2 * A * B, A**2], [A.cos(), ZERO], [ZERO + 3, ZERO - 1], [ZERO, ZERO]))


def test_second_derivative_along_a_direction(run):
    u, v = direction = POINTS.flip(1)
    (bends,) = run(lambda at, along: [derivatives.second_derivative(rows, at, along)], POINTS, direction)
    assert_close(bends, torch.stack([2 * B * u**2 + 4 * A * u * v, -A.sin() * u**2, ZERO, ZERO]))


def test_weighted_hessian(run):
    weights = torch.stack([ZERO + 2, B, A, A])

    def hessian(at, weights):
        return [derivatives.weighted_hessian(lambda at: torch.cat(rows(at)), at, weights)]

    assert_close(run(hessian, POINTS, weights)[0], table([4 * B - B * A.sin(), 4 * A], [4 * A, ZERO]))


def test_a_row_that_is_not_finite_spoils_no_other(run):
    def mixed(at):
        shared = at[0] * at[1]
        return [shared.sqrt()[None], (shared**2)[None]]

    u, v = direction = POINTS.flip(1)
    (bends,) = run(lambda at, along: [derivatives.second_derivative(mixed, at, along)], POINTS, direction)
    assert bends[0, 1:].tolist() == [0, 0]
    assert_close(bends[1], 2 * B**2 * u**2 + 8 * A * B * u * v + 2 * A**2 * v**2)
    jacobian = run(lambda at: derivatives.linearise(mixed, at), POINTS)[1]
    assert_close(jacobian[1], torch.stack([2 * A * B**2, 2 * A**2 * B]))


def test_a_derivative_that_is_not_finite_counts_as_zero(run):
    points = torch.tensor([[-1.0, 0.0, 4.0]], dtype=torch.float64)
    values, jacobian = run(
        lambda at: derivatives.linearise(lambda z: [z.relu() ** 0.5, z.sqrt()], at), points
    )
    assert values[0].tolist() == [0, 0, 2]
    assert jacobian[:, 0].tolist() == [[0, 0, 0.25], [0, 0, 0.25]]
