"""A tape against PyTorch's own values and derivatives, and what it says of sparsity against the function."""

import random

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.graph.test_structure import LINEAR, MATRIX, OTHERS, PLACES, composed
from torchrcc.graph.scalars import NotCompilable
from torchrcc.graph.sparsity import Sparsity
from torchrcc.graph.tape import KINDS
from torchrcc.graph.taping import tape_of
from torchrcc.graph.tracing import trace

ONES = np.ones(3)
UNARY = (
    "sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc "
    "abs floor ceil trunc round"
)
EVERY_KIND = [
    *(lambda a, b, name=name: getattr(torch, name)(a) * b for name in UNARY.split()),
    *(torch.div, torch.pow, torch.hypot, torch.atan2, torch.fmod, torch.maximum, torch.minimum),
    lambda a, b: (a + 1).acosh() - b,
    lambda a, b: a.lerp(b, a.flip(0)),
    lambda a, b: a.clamp(0.3, 0.6) * b,
    lambda a, b: torch.where((a < b) | (a >= 0.8), a, b * b) + (a == b) + (a != b),
    lambda a, b: (a - 0.5).log().nan_to_num(0, 0, 0) + b,
    lambda a, b: a[b.argmax()[None]] * b,
]


def taped(function, size=3):
    return tape_of(trace(lambda x, w: [function(x, w)], *torch.full((2, size), 0.5, dtype=torch.float64)))


def at(tape, w):
    return tape.in_scenarios(np.arange(len(tape.outputs)), np.tile(w, (len(tape.outputs), 1)))


def assert_as_autograd(function, tape, x, w):
    values, jacobian, _ = at(tape, w).linearised(x, 2 * ONES)
    x, w = torch.tensor(x), torch.tensor(w)
    assert_allclose(values, function(x, w), atol=1e-12)
    assert_allclose(jacobian.toarray(), 2 * torch.func.jacrev(function)(x, w).nan_to_num(0.0), atol=1e-10)


def test_every_kind_of_operation_has_pytorchs_value_and_slopes():
    draws, seen = np.random.default_rng(0), set()
    for operation in EVERY_KIND:

        def function(x, w, operation=operation):
            return operation(x, x.roll(1) * w)

        tape = taped(function)
        seen |= set(tape.kinds.tolist())
        assert_as_autograd(function, tape, *draws.uniform(0.05, 0.95, (2, 3)))
    assert seen == set(range(len(KINDS)))


def test_random_models_have_pytorchs_slopes_and_the_structure_that_is_claimed():
    dice, draws, blocks = random.Random(0), np.random.default_rng(0), 0
    for _ in range(60):
        function = composed(LINEAR + OTHERS[:6] * 2 + OTHERS[-3:], dice)
        tape, (x, other, w) = taped(function), draws.normal(size=(3, 3))
        values, jacobian, _ = at(tape, w).linearised(x, ONES)
        assert_allclose(values, function(torch.tensor(x), torch.tensor(w)), atol=1e-10)
        if not len(tape.kinks):  # at a tie the two may choose different slopes
            assert_as_autograd(function, tape, x, w)
        sparsity = Sparsity(tape)
        assert not jacobian.toarray()[~sparsity.pattern.toarray()].any()
        for moved, rows in [(ONES, sparsity.linear), *((block, ONES > 0) for block in sparsity.blocks)]:
            after = function(torch.tensor(x + moved * other), torch.tensor(w)).numpy()
            assert_allclose(after[rows], (values + jacobian @ (moved * other))[rows], atol=1e-9)
        blocks += len(sparsity.blocks)
    assert blocks > 30


def test_a_blend_is_linear_in_its_shares_and_in_its_flows():
    def blend(x, w):
        shares, flows, bypass = x[:2], x[2:4], x[4]
        return torch.cat([(shares @ w[:2]) * flows + bypass, shares.sum()[None] / w[2], x[5:].exp()])

    sparsity = Sparsity(taped(blend, 6))
    assert sparsity.linear.tolist() == [False, False, True, False]
    assert [np.flatnonzero(block).tolist() for block in sparsity.blocks] == [[0, 1, 4], [2, 3, 4]]
    assert np.flatnonzero(sparsity.nonlinear).tolist() == [5]
    assert np.flatnonzero(sparsity.pattern.toarray()[1]).tolist() == [0, 1, 3, 4]


def test_each_chosen_output_has_its_own_scenario():
    def function(x, w):
        return torch.cat([(MATRIX @ (x * w.exp())).sin(), w[PLACES], x])

    draws, outputs = np.random.default_rng(0), np.array([2, 0, 2, 4, 7])
    x, scenarios = draws.normal(size=3), draws.normal(size=(5, 3))
    values, jacobian, _ = taped(function).in_scenarios(outputs, scenarios).linearised(x, ONES)
    for row, (output, w) in enumerate(zip(outputs, torch.tensor(scenarios), strict=True)):
        assert values[row] == pytest.approx(function(torch.tensor(x), w)[output].item())
        assert_allclose(jacobian.toarray()[row], torch.func.jacrev(function)(torch.tensor(x), w)[output])


def test_the_kinks_give_a_piecewise_linear_function_exactly():
    def function(x, w):
        return MATRIX @ (x - w).abs() - 2 * torch.minimum(x, x.roll(1)) + x.sum().relu()

    tape = taped(function)
    for x, move, w in np.random.default_rng(0).normal(size=(10, 3, 3)).round():  # with many ties
        values, jacobian, kinks = at(tape, w).linearised(x, ONES)
        model = values + jacobian @ move + kinks.weights @ (kinks.gaps + kinks.slopes @ move).clip(0)
        assert_allclose(model, function(torch.tensor(x + move), torch.tensor(w)), atol=1e-12)


def test_an_operation_with_no_rule_is_refused():
    with pytest.raises(NotCompilable):
        taped(lambda x, w: torch.special.bessel_j0(x))
