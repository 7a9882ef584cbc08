"""Functions of two tensors [4, B], which between them use each kind of operation that a model may."""

import torch
from torch.nn import functional

from torchrcc.graph import derivatives

MATRIX = torch.arange(12, dtype=torch.float64).reshape(3, 4).sin()
ROWS = torch.tensor([3, 0, 0, -2])


def arithmetic(x, y):
    return (
        x + y,
        x - 2 * y,
        x * y[0],
        x / y[:1],
        3 - x,
        1 / x,
        x.neg().neg(),
        x + (-y),
        -x + y,
        x.add(y, alpha=3),
    )


def powers(x, y):
    return x**2, x**3, x**0, x**-1, x**0.5, x.abs() ** 0.47, x.abs() ** y, 2**x, x.abs().rsqrt()


def elementary(x, y):
    return x.exp(), x.log(), x.sin(), x.cos(), x.tanh(), x.sigmoid(), x.sqrt(), x.erf(), x.log1p(), x.atan2(y)


def kinks(x, y):
    return (
        x.relu(),
        x.abs(),
        x.minimum(y),
        x.maximum(y),
        x.clamp(-0.5, 0.5),
        x.clamp(y, y + 1),
        x.clamp(min=y),
    )


def choices(x, y):
    mask = (x > 0) & ~(y <= 0.3) | (x == y)
    chosen = torch.where(mask, x, y), torch.where(mask[0], x, 0.0), x.masked_fill(x != x, 2)
    return *chosen, mask, mask * x, mask + -x, mask.to(x.dtype), x.nan_to_num(1.0, 2.0, 3.0), x.sign()


def reductions(x, y):
    return x.sum(0), x.sum(0, keepdim=True), x.amax(0), x.amin(0), x.mean(0), *x.max(0), *y.min(0, True)


def products(x, y):
    pairs = x.T[:, :, None] @ y.T[:, None]
    return MATRIX.to(x.dtype) @ x, pairs.permute(1, 2, 0), torch.lerp(x, y, x.sigmoid())


def moves(x, y):
    joined = torch.cat([x, y[1:3], x[:0]])
    stacked = torch.stack([x, y], 1)
    return (
        joined,
        stacked,
        stacked.reshape(8, -1),
        stacked.transpose(0, 1).reshape(8, -1),
        x[::2],
        x.flip(0),
        x,
    )


def lookups(x, y):
    best = y.max(0).indices
    return x[ROWS], x.gather(0, best[None]), MATRIX.to(x.dtype)[:, best], x.index_select(0, ROWS[:3])


def writes(x, y):
    table = torch.zeros(3, x.shape[1], dtype=x.dtype)
    table[0] = x[1]
    table[1:] += y[:2]
    row = table[2]
    row *= 3
    total = torch.ones_like(x)
    total.mul_(y).add_(table[2])
    return table, total


def constants(x, y):
    zero, one = torch.zeros_like(x), torch.ones_like(x)
    return x + zero, zero - x, x * one, (one + one) * y, x * zero, torch.cat([zero, one]) + x[0]


def slopes(x, y):
    def rows(at):
        kinked = at[0].minimum(y[0]) + at[1].relu() ** 2 + at[2].abs() * at[3].clamp(-1, 1)
        return [kinked[None], (MATRIX.to(at.dtype) @ at).tanh(), (at[1:3] * at[:2].sigmoid()).exp()]

    return *derivatives.linearise(rows, x), derivatives.second_derivative(rows, x, y)


def rarer(x, y):
    return (
        x.sort(0).values,
        x.cumsum(0),
        x.softmax(0),
        functional.gelu(x),
        x.logsumexp(0),
        x.T.diag_embed().sum(1).T,
    )


def across_particles(x, y):
    return x.sum(1), x - x.mean(), x.T.reshape(-1), x.roll(1, 1), x @ y.T, x[:, 0]


FUNCTIONS = [
    *(arithmetic, powers, elementary, kinks, choices, reductions, products, moves, lookups, writes),
    *(constants, slopes, rarer, across_particles),
]


def arguments(count, seed, dtype=torch.float64, awkward=False):
    """Two random tensors [4, count]; if `awkward`, with zeros, ties, infinities and NaN among them."""
    generator = torch.Generator().manual_seed(seed)
    pair = torch.randn(2, 4, count, generator=generator, dtype=dtype)
    if awkward:
        special = torch.tensor([0.0, 1.0, -1.0, torch.inf, -torch.inf, torch.nan], dtype=dtype)
        picks = torch.randint(6, pair.shape, generator=generator)
        pair = torch.where(torch.rand(pair.shape, generator=generator) < 0.2, special[picks], pair)
    return pair[0].clone(), pair[1].clone()
