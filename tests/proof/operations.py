"""Each covered operation in torch, beside its definition in mpmath or on NumPy arrays of mpmath numbers."""

import operator

import numpy as np
import torch
import torch.nn.functional as F

from tests.proof.exact import Undefined, mp, real

aten = torch.ops.aten


def exp(x):
    if abs(x) > 1e6:  # mpmath would work for minutes
        raise Undefined
    return mp.exp(x)


def sigmoid(x):
    return 1 / (1 + exp(-x))


def softplus(x):
    return mp.log1p(exp(x))


def tame(function):
    return lambda x: function(x) if exp(x) else None


def clamp(x, low, high):
    return min(max(x, low), high)


def power(x, exponent):
    exp(exponent * mp.log(abs(x)) if x else 0)
    return mp.power(x, exponent)


def fixed_power(exponent):
    return lambda x: x**exponent, lambda x: power(x, mp.mpf(exponent))


def tanh_gelu(x):
    return x / 2 * (1 + mp.tanh(mp.sqrt(2 / mp.pi) * (x + mp.mpf("0.044715") * x**3)))


def same(function):
    return function, function


_SAME_NAME = "log log1p log10 sqrt sin cos tan asin acos atan tanh asinh acosh atanh erf floor ceil sign"
_UNARY = {
    **{name: (getattr(torch, name), getattr(mp, name)) for name in _SAME_NAME.split()},
    **{
        name: (getattr(torch, name), tame(getattr(mp, name)))
        for name in ("exp", "expm1", "sinh", "cosh", "erfc")
    },
    **{f"power {e}": fixed_power(e) for e in (0, 2, 3, 4, 7, 65, 66, 0.5, 0.3, 2.5, -1, -2, -3, -0.5, -1.7)},
    "neg": same(operator.neg),
    "abs": same(abs),
    "numbers": same(lambda x: (0.1 - x) * 0.7 / 3 + 1e-3),
    "numbers first": (
        lambda x: torch.add(1, torch.div(3, torch.sub(0.1, torch.mul(2, x)))),
        lambda x: 1 + 3 / (0.1 - 2 * x),
    ),
    "power of a number": (lambda x: 1.5**x, lambda x: power(mp.mpf(1.5), x)),
    "reciprocal": (torch.reciprocal, lambda x: 1 / x),
    "rsqrt": (torch.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "exp2": (torch.exp2, lambda x: power(mp.mpf(2), x)),
    "log2": (torch.log2, lambda x: mp.log(x) / mp.ln2),
    "deg2rad": (torch.deg2rad, mp.radians),
    "rad2deg": (torch.rad2deg, mp.degrees),
    "round": (torch.round, mp.nint),
    "trunc": (torch.trunc, int),
    "sgn": (torch.sgn, mp.sign),
    "sigmoid": (torch.sigmoid, sigmoid),
    "softplus": (F.softplus, lambda x: x if x > 20 else softplus(x)),
    "steep softplus": (lambda x: F.softplus(x, 2, 1), lambda x: x if 2 * x > 1 else softplus(2 * x) / 2),
    "logsigmoid": (F.logsigmoid, lambda x: -softplus(-x)),
    "silu": (F.silu, lambda x: x * sigmoid(x)),
    "mish": (F.mish, lambda x: x * mp.tanh(softplus(x))),
    "gelu": (F.gelu, lambda x: x / 2 * (1 + mp.erf(x / mp.sqrt(2)))),
    "tanh gelu": (lambda x: F.gelu(x, approximate="tanh"), tanh_gelu),
    "elu": (lambda x: F.elu(x, 1.5), lambda x: x if x > 0 else 1.5 * tame(mp.expm1)(x)),
    "relu": (torch.relu, lambda x: max(x, 0)),
    "leaky relu": (F.leaky_relu, lambda x: x if x > 0 else 0.01 * x),
    "falling relu": (lambda x: F.leaky_relu(x, -2.0), lambda x: x if x > 0 else -2 * x),
    "prelu": (lambda x: F.prelu(x, x.new_tensor([0.25])), lambda x: x if x > 0 else x / 4),
    "clamp": (lambda x: x.clamp(-1, 0.5), lambda x: clamp(x, -1, 0.5)),
    "crossed clamp": (lambda x: x.clamp(1, -1), lambda x: -1),
    "one-sided clamps": (lambda x: x.clamp_min(-1).clamp_max(2), lambda x: clamp(x, -1, 2)),
    "hardtanh": (F.hardtanh, lambda x: clamp(x, -1, 1)),
    "hardsigmoid": (F.hardsigmoid, lambda x: clamp(x + 3, 0, 6) / 6),
    "hardswish": (F.hardswish, lambda x: x * clamp(x + 3, 0, 6) / 6),
    "guarded root": (lambda x: torch.where(x > 0, x.sqrt(), 0), lambda x: mp.sqrt(x) if x > 0 else 0),
    "masked_fill": (lambda x: x.masked_fill(x < 1, 0.3), lambda x: 0.3 if x < 1 else x),
    "truth": (lambda x: x.bool() * x.new_tensor(2.0), lambda x: 2 * (x != 0)),
}
UNARY = {name: (function, real(exact)) for name, (function, exact) in _UNARY.items()}


def counted(test, exact=None):
    return lambda x, y: test(x, y).double(), lambda x, y: int((exact or test)(x, y))


def of_signs(test, exact):
    return counted(lambda x, y: test(x > 0, y <= 1), lambda x, y: exact(x > 0, y <= 1))


_BINARY = {
    **{name: same(getattr(operator, name)) for name in ("add", "sub", "mul", "truediv")},
    **{name: counted(getattr(operator, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{
        f"{family} {name}": of_signs(getattr(torch, f"{family}_{name}"), exact)
        for family in ("logical", "bitwise")
        for name, exact in (("and", operator.and_), ("or", operator.or_), ("xor", operator.xor))
    },
    "not": of_signs(lambda p, q: ~p & q.logical_not(), lambda p, q: not (p or q)),
    "scaled sum": (lambda x, y: x.add(y, alpha=0.3).sub(x, alpha=3), lambda x, y: 0.3 * y - 2 * x),
    "addcmul": (lambda x, y: x.addcmul(x, y, value=0.3), lambda x, y: x + 0.3 * x * y),
    "addcdiv": (lambda x, y: x.addcdiv(x, y, value=0.3), lambda x, y: x + 0.3 * x / y),
    "slope of tanh": (aten.tanh_backward, lambda x, y: x * (1 - y * y)),
    "slope of sigmoid": (aten.sigmoid_backward, lambda x, y: x * y * (1 - y)),
    "slope of relu": (lambda x, y: aten.threshold_backward(x, y, 0), lambda x, y: x if y > 0 else 0),
    "lerp": (lambda x, y: x.lerp(y, 0.25), lambda x, y: 0.75 * x + 0.25 * y),
    "pow": (torch.pow, power),
    "hypot": (torch.hypot, mp.hypot),
    "atan2": (torch.atan2, mp.atan2),
    "logaddexp": (torch.logaddexp, lambda x, y: y + softplus(x - y)),
    "maximum": (torch.maximum, max),
    "minimum": (torch.minimum, min),
    "clamp between": (lambda x, y: x.clamp(-y, y), lambda x, y: clamp(x, -y, y)),
    "where": (lambda x, y: torch.where(x > y, x * y, x - 1), lambda x, y: x * y if x > y else x - 1),
}
BINARY = {name: (function, real(exact)) for name, (function, exact) in _BINARY.items()}

_random = np.random.default_rng(0)
SMALL, LARGE = _random.normal(size=(3, 2)), _random.normal(size=(7, 3))
TALL, BIAS = _random.normal(size=(9, 2)), _random.normal(size=7)
small, large, tall, bias = map(torch.tensor, (SMALL, LARGE, TALL, BIAS))
PLACES = torch.tensor([2, 0, 2])


def each(function):
    return np.vectorize(real(function), otypes=[object])


def variance(m, correction):
    return ((m - m.sum(1, keepdims=True) / 3) ** 2).sum(1, keepdims=True) / (3 - correction)


def log_total(m):
    return each(mp.log)(each(exp)(m).sum(1, keepdims=True))


def written(m):
    result = m * 1
    result[0, 1:] = m[1, :2] * m[0, 0]
    result[1, [2, 0]] = m[0, :2]
    result[1, 1] = 0.3
    return result


def normalised(m):
    return F.batch_norm(m, bias[:3], bias[3:6] ** 2, bias[1:4], bias[2:5])


# Of a matrix with 2 rows and 3 columns.
def definite(m):
    """Its smallest eigenvalue is at least 1."""
    return m @ m.T + (torch.eye(2) if isinstance(m, torch.Tensor) else np.eye(2))


def inverse(m):
    (a, b), (c, d) = m
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)


def lower_factor(m):
    root = mp.sqrt(m[0, 0])
    return np.array([[root, 0], [m[1, 0] / root, mp.sqrt(m[1, 1] - m[1, 0] ** 2 / m[0, 0])]])


ON_MATRICES = {
    "solve": (lambda m: torch.linalg.solve(definite(m), m[:, 0]), lambda m: inverse(definite(m)) @ m[:, 0]),
    "solve from the right": (
        lambda m: torch.linalg.solve(definite(m).flip(0), m.T, left=False),
        lambda m: m.T @ inverse(definite(m)[::-1]),
    ),
    "a batch of systems": (
        lambda m: torch.linalg.solve(torch.stack([definite(m), -definite(m)]), m[:, :2]),
        lambda m: [inverse(definite(m)) @ m[0, :2], -inverse(definite(m)) @ m[1, :2]],
    ),
    "inv": (lambda m: torch.linalg.inv(definite(m)), lambda m: inverse(definite(m))),
    "cholesky": (
        lambda m: torch.linalg.cholesky(definite(m), upper=True),
        lambda m: lower_factor(definite(m)).T,
    ),
    "cholesky_solve": (
        lambda m: torch.cholesky_solve(m, definite(m)),
        lambda m: inverse(np.tril(definite(m)) @ np.tril(definite(m)).T) @ m,
    ),
    "solve_triangular": (
        lambda m: torch.linalg.solve_triangular(m[:, :2], m, upper=True, unitriangular=True),
        lambda m: [m[0] - m[0, 1] * m[1], m[1]],
    ),
    "sum": same(lambda m: m.sum()),
    "sum over rows": same(lambda m: m.sum(0)),
    "mean": (lambda m: m.mean(-1, keepdim=True), lambda m: m.sum(1) / 3),
    "prod": same(lambda m: m.prod(1)),
    "cumsum": same(lambda m: m.cumsum(1)),
    "cumprod": same(lambda m: m.cumprod(1)),
    "trace": same(lambda m: m.trace()),
    "amax": (lambda m: m.amax(1), lambda m: m.max(1)),
    "amin": (lambda m: m.amin((0, 1)), lambda m: m.min()),
    "max": (lambda m: m.max(0).values + m.max(), lambda m: m.max(0) + m.max()),
    "min": (lambda m: m.min(1).values + m.min(), lambda m: m.min(1) + m.min()),
    "var": (lambda m: m.var(1), lambda m: variance(m, 1)),
    "std": (lambda m: m.std(1, correction=0), lambda m: each(mp.sqrt)(variance(m, 0))),
    "norm": (lambda m: m.norm(dim=1), lambda m: each(mp.sqrt)((m * m).sum(1))),
    "1-norm": (lambda m: m.norm(1), lambda m: abs(m).sum()),
    "3-norm": (lambda m: m.norm(3), lambda m: mp.cbrt((abs(m) ** 3).sum())),
    "greatest norm": (lambda m: m.norm(torch.inf), lambda m: abs(m).max()),
    "logsumexp": (lambda m: m.logsumexp(1), log_total),
    "log_softmax": (lambda m: m.log_softmax(1), lambda m: m - log_total(m)),
    "softmax": (lambda m: m.softmax(1), lambda m: each(exp)(m - log_total(m))),
    "layer norm": (
        lambda m: F.layer_norm(m, (3,), bias[:3], bias[3:6]),
        lambda m: (
            (m - m.sum(1, keepdims=True) / 3) / each(mp.sqrt)(variance(m, 0) + 1e-5) * BIAS[:3] + BIAS[3:6]
        ),
    ),
    "batch norm": (
        normalised,
        lambda m: (
            (m - BIAS[:3]) / each(lambda v: mp.sqrt(mp.mpf(v) + 1e-5))(BIAS[3:6] ** 2) * BIAS[1:4] + BIAS[2:5]
        ),
    ),
    "all": (lambda m: (m > -1).all(1).double(), lambda m: (m > -1).all(1).astype(object) * 1),
    "any": (lambda m: (m > 1).any().double(), lambda m: int((m > 1).any())),
    "count": (lambda m: (m > 0).sum().double(), lambda m: int((m > 0).sum())),
    "small product": (lambda m: m @ small, lambda m: m @ SMALL),
    "large product": (lambda m: tall @ m, lambda m: TALL @ m),
    "layer": (lambda m: F.linear(m, large, bias), lambda m: m @ LARGE.T + BIAS),
    "matrix and vector": (lambda m: large @ m[0] + m[1] @ large.T, lambda m: LARGE @ m.sum(0)),
    "own product": same(lambda m: m @ m.T),
    "dot": same(lambda m: m[0] @ m[1] + (row := m[0]) @ row),
    "vdot": (lambda m: torch.vdot(m[0], m[1]), lambda m: m[0] @ m[1]),
    "addmv": (
        lambda m: torch.addmv(m[:, 0], m, m[1], beta=0.5, alpha=3),
        lambda m: m[:, 0] / 2 + 3 * m @ m[1],
    ),
    "batched product": same(lambda m: m[:, :, None] @ m[:, None]),
    "baddbmm": (
        lambda m: torch.baddbmm(m[:, None], m[:, :, None], m[:, None]),
        lambda m: m[:, None] + m[:, :, None] @ m[:, None],
    ),
    "einsum": (lambda m: torch.einsum("ij,kj->ik", m, m), lambda m: m @ m.T),
    "powers by entry": (lambda m: m ** m.new_tensor([1, 2, 3]), lambda m: m ** np.array([1, 2, 3], object)),
    "writes": same(written),
    "index_add": (
        lambda m: m[0].index_add(0, PLACES, m[1]),
        lambda m: m[0] + [m[1, 1], 0, m[1, 0] + m[1, 2]],
    ),
    "scatter_add": (
        lambda m: m[0].scatter_add(0, PLACES, m[1]),
        lambda m: m[0] + [m[1, 1], 0, m[1, 0] + m[1, 2]],
    ),
    "accumulating write": (
        lambda m: m[0].index_put((PLACES,), m[1], accumulate=True),
        lambda m: m[0] + [m[1, 1], 0, m[1, 0] + m[1, 2]],
    ),
}

# These only move entries, so that torch's own result is exact.
MOVING = {
    "views": lambda m: m.T.reshape(2, 1, 3).squeeze(1).transpose(0, 1).unsqueeze(0).permute(2, 0, 1),
    "slices": lambda m: m[1, ::2].expand(2, 2).t(),
    "parts": lambda m: torch.cat([*m.unbind(1)[::-1], m[0].split(2)[1], m[1].split([1, 2])[1]]),
    "stack": lambda m: torch.stack([m[0], bias[:3], m[1]], 1),
    "index": lambda m: m[:, PLACES][torch.tensor([False, True])],
    "index_select": lambda m: m.index_select(1, PLACES),
    "gather": lambda m: m.gather(1, PLACES[None]),
    "take": lambda m: m.take(PLACES + 3),
    "diagonals": lambda m: m.diagonal(1).diag_embed(),
    "triangles": lambda m: torch.block_diag(m.tril(), m.triu(1)),
    "flip and roll": lambda m: m.flip(0).roll(1, 1).repeat(1, 2).unfold(1, 2, 3),
    "pads": lambda m: F.pad(F.pad(F.pad(m, (1, 2), "reflect"), (1, 0), "replicate"), (0, 1), value=0.3),
    "index_copy": lambda m: m[0].index_copy(0, PLACES[:2], m[1, :2]),
    "index_fill": lambda m: m.index_fill(1, PLACES[:1], 0.3),
    "scatter": lambda m: m[0].scatter(0, PLACES[:2], m[1]),
    "diagonal_scatter": lambda m: m.diagonal_scatter(m[1, :2]),
    "backward passes": lambda m: aten.diagonal_backward(
        aten.slice_backward(aten.select_backward(m[0], [2, 3], 0, 1)[1], [5], 0, 1, 4, 1), [5, 5], 0, 0, 1
    ),
    "fill": lambda m: torch.fill(m[0], m[1, 1]),
}
