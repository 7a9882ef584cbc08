"""A model over many columns, translated or not, against eager PyTorch and autograd."""

import pytest
import torch
from torch.testing import assert_close

from torchrcc.graph import memory, scalarise
from torchrcc.graph.columns import Differentiable
from torchrcc.graph.tracing import trace

MATRIX = torch.arange(9, dtype=torch.float64).reshape(3, 3).sin()
MODELS = {
    "smooth": lambda x, w: (MATRIX @ x * w).tanh() + x.exp() / (1 + w**2),
    "kinks": lambda x, w: torch.minimum(x, w) + (x - w.flip(0)).relu() + torch.where(w > 1, x.sqrt(), -x),
    "one entry": lambda x, w: (x * w).logsumexp(0, keepdim=True),
    "no scenario": lambda x, w: x.cumsum(0).log(),
    "constant": lambda x, w: MATRIX[0],
    "solve": lambda x, w: torch.linalg.solve(MATRIX + torch.diag(3 + x), w),
}


def refuse(reason):
    raise reason


both_ways = pytest.mark.parametrize("fallback", [None, refuse], ids=["recorded", "translated"])


@pytest.fixture(autouse=True)
def as_in_a_solve():
    memory.forget()
    with torch.no_grad():
        yield
    memory.forget()


def differentiable(model, fallback):
    example = [torch.full((3,), value, dtype=torch.float64) for value in (0.7, 0.9)]
    return Differentiable(trace(lambda x, w: [model(x, w)], *example), example, fallback)


def drawn(count, *rows):
    generator = torch.Generator().manual_seed(count)
    return [0.5 + torch.rand(size, count, generator=generator, dtype=torch.float64) for size in rows]


def by_autograd(model, *columns):
    results = []
    for x, w, cotangent in zip(*(part.T for part in columns), strict=True):
        values, slopes = torch.autograd.functional.vjp(lambda x, w: model(x, w) + 0 * x[0], (x, w), cotangent)
        results.append((values, *slopes))
    return [torch.stack(parts, 1) for parts in zip(*results, strict=True)]


@both_ways
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_values_and_pull_backs_are_autograds(name, dtype, fallback):
    model, function = MODELS[name], differentiable(MODELS[name], fallback)
    for count in (1, 3, 70):
        x, w, cotangent = drawn(count, 3, 3, function.count)
        expected = [part.to(dtype) for part in by_autograd(model, x, w, cotangent)]
        assert_close([*function.pull_back(x.to(dtype), w.to(dtype), cotangent.to(dtype))], expected)
        shared = torch.stack([model(x[:, 0], column) for column in w.T], 1)
        assert_close(function.values(x[:, 0].to(dtype), w.to(dtype)), shared.to(dtype))


def test_columns_beyond_one_chunk_keep_their_order(monkeypatch):
    monkeypatch.setattr("torchrcc.graph.columns._CHUNK_NUMBERS", {"cpu": 1})
    columns = drawn(150, 3, 3, 3)
    function = differentiable(MODELS["smooth"], None)
    assert_close([*function.pull_back(*columns)], by_autograd(MODELS["smooth"], *columns))


SPOILERS = {
    "root at 0": lambda u: u.sqrt(),
    "root below 0": lambda u: (u - 1).sqrt(),
    "power": lambda u: u**0.3,
    "negative power": lambda u: u**-2,
    "log": lambda u: u.log(),
    "pole": lambda u: 1 / u,
    "ratio": lambda u: (u + 1) / u,
    "overflow": lambda u: (1000 + u).exp(),
    "product with NaN": lambda u: (u - 1).log() * u,
    "arc": lambda u: (u + 1).acos(),
    "norm": lambda u: torch.stack([u, u]).square().sum().sqrt(),
    "tanh of NaN": lambda u: (u - 1).sqrt().tanh(),
    "sigmoid of NaN": lambda u: ((u - 1).sqrt() + u).sigmoid(),
    "dot with NaN": lambda u: torch.stack([u, u]) @ torch.stack([u, (u - 1).sqrt()]),
}


@both_ways
@pytest.mark.parametrize("name", SPOILERS)
def test_an_entry_with_no_finite_slope_spoils_no_other(name, fallback):
    def model(x, w):
        return torch.stack([3 * x[0] + 5 * w[0], SPOILERS[name](x[0] - w[0])])

    ones, first = torch.ones(3, 4, dtype=torch.float64), torch.eye(3, dtype=torch.float64)[:, :1].expand(3, 4)
    values, in_x, in_w = differentiable(model, fallback).pull_back(ones, ones, first[:2])
    assert_close([values[0], in_x, in_w], [8 * ones[0], 3 * first, 5 * first])


def test_a_translation_with_other_results_is_not_used(monkeypatch):
    rules, reasons = scalarise.elementwise_rules, []
    monkeypatch.setattr(scalarise, "elementwise_rules", lambda *args: rules(*args) | {"sin": lambda a: a})
    function, (x, w) = differentiable(lambda x, w: (x * w).sin(), reasons.append), drawn(5, 3, 3)
    for _ in range(2):
        assert_close(function.values(x[:, 0], w), (x[:, :1] * w).sin())
    assert [str(reason) for reason in reasons] == ["the compiled code gives other results"]
