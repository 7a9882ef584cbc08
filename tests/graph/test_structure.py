"""What is called affine must be so."""

import random

import pytest
import torch
from torch.testing import assert_close

from torchrcc.graph.structure import affine_outputs, joined
from torchrcc.graph.tracing import trace

MATRIX, PLACES = torch.arange(9, dtype=torch.float64).reshape(3, 3).sin(), torch.tensor([2, 0, 0])

LINEAR = [
    lambda a, b: a + 2 * b,
    lambda a, b: 1 - a / 3,
    lambda a, b: MATRIX @ a - b.mean(),
    lambda a, b: a.flip(0).cumsum(0),
    lambda a, b: torch.cat([a[1:], b[:1]]),
    lambda a, b: a[PLACES].index_add(0, PLACES, b),
    lambda a, b: torch.where(PLACES > 0, a, b),
    lambda a, b: torch.addmm(a[None], b[None], MATRIX)[0],
]
OTHERS = [
    lambda a, b: a * b,
    lambda a, b: a / (b + 9),
    lambda a, b: (a @ b).expand(3),
    lambda a, b: a.outer(b) @ a,
    lambda a, b: torch.addmm(MATRIX[:1], a[None], b.diag_embed())[0],
    lambda a, b: torch.addmm(a[None], a[None], b.expand(3, 3))[0],
    lambda a, b: a.div(0.7, rounding_mode="floor"),
    lambda a, b: a.abs(),
    lambda a, b: a.round(),
    lambda a, b: a.long().double(),
    lambda a, b: a.sum(0, dtype=torch.int64) + b,
    lambda a, b: a.cumsum(0, dtype=torch.int64) + b,
    lambda a, b: a.view(torch.int64) % 7 + b,
    lambda a, b: a.view(torch.int64) * 1e-18 + b,
    lambda a, b: torch.where(a > 0, a, b),
    lambda a, b: a.masked_fill(b > 0, 1.0),
    lambda a, b: a[b.argsort()],
    lambda a, b: a.sort().values,
    lambda a, b: torch.maximum(a, b),
    lambda a, b: a.cumprod(0),
    lambda a, b: a.sin(),
]


def vectors(generator, count):
    return 2 * torch.randn(count, 3, generator=generator, dtype=torch.float64)


def assert_sound(function, generator):
    """Gives the verdict for each input."""
    graph = trace(lambda x, w: [function(x, w)], *vectors(generator, 2))
    verdicts = [affine_outputs(graph, index)[0] for index in (0, 1)]
    for affine, along in zip(verdicts, (function, lambda w, x: function(x, w)), strict=True):
        for _ in range(5 * affine):
            start, end, other = vectors(generator, 3)
            ends = along(start, other), along(end, other)
            assert_close(along(start.lerp(end, 0.3), other), 0.7 * ends[0] + 0.3 * ends[1])
    return verdicts


def composed(operations, dice):
    steps = [(dice.choice(operations), dice.randrange(at), dice.randrange(at)) for at in range(2, 6)]

    def function(*values):
        for operation, first, second in steps:
            values += (operation(values[first], values[second]),)
        return values[-1]

    return function


@pytest.mark.parametrize("index", range(len(OTHERS)))
def test_no_curve_or_step_is_called_affine(index):
    function = OTHERS[index]
    assert assert_sound(lambda x, w: function(x, x), torch.Generator().manual_seed(index)) == [False, True]


def test_no_random_model_is_wrongly_called_affine():
    dice, generator = random.Random(0), torch.Generator().manual_seed(0)
    verdicts = [assert_sound(composed(2 * LINEAR + OTHERS, dice), generator)[0] for _ in range(300)]
    assert 30 < sum(verdicts) < 270


def test_linear_models_are_recognised():
    dice, generator = random.Random(0), torch.Generator().manual_seed(0)
    for _ in range(50):
        assert assert_sound(composed(LINEAR, dice), generator) == [True, True]
    assert assert_sound(lambda x, w: x * w.exp(), generator) == [True, False]


def test_selections_from_one_recording_are_joined_in_order_and_share_their_work():
    def parts(x):
        shared = x.exp()
        return [shared[:1], 2 * shared, x.sin()]

    x = MATRIX[1]
    graph = trace(parts, x)
    whole = joined([graph.select([1]), graph.select([0])])
    assert_close(whole(x)[0], torch.cat([2 * x.exp(), x[:1].exp()]))
    assert sum(node.op is torch.ops.aten.exp.default for node in whole.nodes) == 1
