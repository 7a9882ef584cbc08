"""`root` in a plain call, as a recorded operation, and compiled."""

import math

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.special import lambertw

from torchrcc import InputError, root
from torchrcc.graph import derivatives
from torchrcc.graph.columns import Differentiable, OverColumns
from torchrcc.graph.graph import Graph
from torchrcc.model.recording import record

NAN = math.nan


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def recorded(function, size=1):
    return record("f", lambda w: [function(w).reshape(-1)], (tensor([1] * size), tensor([2] * size)))


def refuse(reason):
    raise reason


def in_every_way(function, points):
    """Rows of results: of the plain call, and of its recording in PyTorch and on the SIMD interpreter."""
    graph = recorded(function, points.shape[1])
    with torch.no_grad():
        ways = [OverColumns(graph, [True], fallback, strictly=True) for fallback in (None, refuse)]
        plain = torch.stack([function(point).reshape(-1) for point in points])
        return [plain.numpy(), *(way(points.T)[0].T.numpy() for way in ways)]


# The function, some values of w, and the root at each.
CASES = {
    "a fold": (lambda w: root(lambda y: y * y - w, 1, lower=0), [4, 1e-12, -1e-12, -1], [2, 1e-6, NAN, NAN]),
    "a root beyond a bound": (lambda w: root(lambda y: y - w, 1, 0, 3), [0, 3, 3 + 1e-9], [0, 3, NAN]),
    "three roots, by the start": (lambda w: root(lambda y: y**3 - y, w[0]), [-2, 0.1, 2], [-1, 0, 1]),
    "three roots, by the bounds": (lambda w: root(lambda y: y**3 - y, 0, w - 0.9, w + 0.9), [-1, 1], [-1, 1]),
    "a start that Newton's method leaves": (lambda w: root(lambda y: y.atan() - w, 1e4), [1], [math.tan(1)]),
    "a start on a plateau": (lambda w: root(lambda y: y.exp() - w, -30), [2], [math.log(2)]),
    "a start with no slope": (lambda w: root(lambda y: y * y.abs() - w, 0), [-4, 0], [-2, 0]),
    "a start beyond a minimum": (lambda w: root(lambda y: y**3 - 2 * y + w, 1), [4], [-2]),
    "a start outside the domain": (lambda w: root(lambda y: y.log() - w, -1), [1], [math.e]),
    "a start beside a pole": (lambda w: root(lambda y: w / (y - 1), 1 + 1e-10, 0, 5), [1], [NAN]),
    "a root far below the start": (lambda w: root(lambda y: y * y - 1e-26 * w, 1, 0), [1], [1e-13]),
    "a double root": (lambda w: root(lambda y: y * y.abs() - w, 1), [0], [approx(0, abs=1e-15)]),
    "0 times NaN": (lambda w: root(lambda y: y - w + 0 * (y - 1).sqrt(), 2), [1.5, 0.5], [1.5, NAN]),
    "a root within a root": (
        lambda w: root(lambda y: root(lambda z: z**3 - y, 1) - w, 1),
        [2, 3],
        [8, 27],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_hard_scalar_equations(name):
    function, values, roots = CASES[name]
    expected = [
        approx(each, rel=1e-12, abs=0 if each else 1e-15, nan_ok=True)
        if isinstance(each, int | float)
        else each
        for each in roots
    ]
    for found in in_every_way(function, tensor(values)[:, None]):
        assert found[:, 0].tolist() == expected


@pytest.mark.parametrize("seed", range(2))
def test_a_planted_root_is_found_in_any_units(seed):
    random = np.random.default_rng(seed)
    coupling = tensor(random.normal(size=(4, 4)) + 5 * np.eye(4))
    of_equations, of_unknowns = (tensor(random.permutation([1e-6, 1e-6, 1e6, 1e6])) for _ in range(2))

    def balance(y):
        return coupling @ y + y**3 + y.flip(0).sin()

    def function(w):
        return (
            root(lambda y: of_equations * (balance(y / of_unknowns) - balance(w)), of_unknowns) / of_unknowns
        )

    planted = tensor(random.uniform(-3, 3, (5, 4)))
    for found in in_every_way(function, planted):
        assert found == approx(planted.numpy(), rel=1e-11)


def test_each_particle_gets_its_own_root_in_either_precision():
    """Tiles leave the loop at different times. Another root, of the plan alone, is shared by all."""

    def function(x, w):
        return [root(lambda y: y * y.exp() - w * root(lambda z: z * z - x, [1], 0), [0], -1)]

    graph, w = record("f", function, *[(tensor([1]), tensor([2]))] * 2), np.linspace(-0.5, 40, 301)
    expected = np.where(2 * w < -1 / math.e, NAN, lambertw(2 * w).real)
    for dtype, tolerance in ((torch.float64, 1e-12), (torch.float32, 1e-5)):
        with torch.no_grad():
            (found,) = OverColumns(graph, [False, True], refuse)(
                tensor([4]).to(dtype), tensor(w)[None].to(dtype)
            )
        assert found[0].numpy() == approx(expected, rel=tolerance, nan_ok=True)


def polar(w):
    """The radius and the angle of the point w, written in place, as a matrix."""

    def residual(y):
        gaps = torch.zeros(2, dtype=y.dtype)
        gaps[0], gaps[1] = y[0, 0] * y[0, 1].cos() - w[0], y[0, 0] * y[0, 1].sin() - w[1]
        return gaps

    return root(residual, [[1, 0.5]])[0]


def closed_polar(w):
    return torch.stack([torch.hypot(w[0], w[1]), torch.atan2(w[1], w[0])])


def test_a_plain_call_has_exact_derivatives():
    w = tensor([1.2, 1.9])
    for derivative in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        found, expected = (derivative(lambda at, f=f: f(at).prod(), w) for f in (polar, closed_polar))
        assert found.numpy() == approx(expected.numpy(), rel=1e-10)


def test_a_plain_call_works_under_vmap_in_inference_mode_and_in_single_precision():
    def polar(w):
        return root(lambda y: y[0] * torch.stack([y[1].cos(), y[1].sin()]) - w, [1, 0.5])

    points = tensor([[1.2, 1.9], [3, -1]])
    expected = torch.vmap(closed_polar)(points).numpy()
    assert torch.vmap(polar)(points).numpy() == approx(expected, rel=1e-12)
    with torch.inference_mode():
        assert polar(points[1].clone()).numpy() == approx(expected[1], rel=1e-12)
    single = root(lambda y: y * y - 2, torch.ones(()))
    assert single.dtype == torch.float32 and float(single) == approx(2**0.5, rel=1e-6)


def test_a_recording_has_exact_derivatives():
    points, weights = tensor([[1.2, 3, 2], [1.9, -1, 0.1]]), tensor([[1, 2, 3], [-1, 0.5, 2]])

    def found_by(function):
        model = Differentiable(recorded(function, 2), [points[:, 0]], refuse)
        with torch.no_grad():
            slopes = model.pull_back(points, weights)[1]
        curvature = derivatives.second_derivative(lambda at: [model.mapped(at)], points, weights)
        return slopes, curvature, derivatives.weighted_hessian(model.mapped, points, weights)

    for found, expected in zip(found_by(polar), found_by(closed_polar), strict=True):
        assert found.numpy() == approx(expected.numpy(), rel=1e-10)


def test_a_missing_root_spoils_no_other_slope():
    def function(w):
        return torch.cat([root(lambda y: y * y - w, [1], 0), 3 * w])

    w = tensor([-1]).requires_grad_()
    with torch.no_grad():
        model = Differentiable(recorded(function), [tensor([1])], refuse)
        assert model.pull_back(w[None], tensor([[0], [1]]))[1].item() == 3
    assert torch.autograd.grad(function(w)[1], w)[0].item() == 3


def test_equations_differ_by_their_numbers():
    def graph_of(number, constant) -> Graph:
        return recorded(lambda w: root(lambda y: number * y * tensor(constant) - w, 1))

    graphs = [graph_of(2, 5), graph_of(4, 5), graph_of(2, 10)]
    assert [graph(tensor([20]))[0].item() for graph in graphs] == approx([2, 1, 1])


def leaking(w):
    kept = []
    return root(lambda y: kept.append(2 * y) or y - w, 1) + kept[-1]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda w: root(w - 1, 1), "residual must be a function"),
        (lambda w: root(lambda y: y.sum() - w, [1, 1]), "residual has 1 entries, and start has 2"),
        (lambda w: root(lambda y: y == w, 1), "residual is a comparison"),
        (lambda w: root(lambda y: None, 1), "residual must be a tensor"),
        (lambda w: root(lambda y: y - w, "1"), "start must be a number"),
        (lambda w: root(lambda y: y - w, None), "start must be a number"),
        (lambda w: root(lambda y: y - w, NAN), "start is nan"),
        (lambda w: root(lambda y: y - w, []), "start has 0 entries"),
        (lambda w: root(lambda y: y - w, 1, 2, 0), r"lower \(2\) must be below upper \(0\)"),
        (lambda w: root(lambda y: y - w, [1, 1], [0, 0, 0]), r"lower has shape \(3,\)"),
        (lambda w: root(lambda y: w - 1, 1), "does not depend on its argument"),
        (lambda w: root(lambda y: y - w if y > 0 else y, 1), "turns a tensor into a Python value"),
        (lambda w: torch.vmap(lambda each: root(lambda y: y - each, 1))(w), "`root` under vmap"),
        (leaking, "keeps a value that was computed inside the residual"),
    ],
)
def test_bad_input_is_named(function, message):
    with pytest.raises(InputError, match=message):
        recorded(function)
