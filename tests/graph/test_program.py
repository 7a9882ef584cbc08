"""The compiled program of one particle gives, for a whole swarm, what PyTorch gives."""

import random
import sys

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from tests.graph import functions
from tests.graph.functions import MATRIX, ROWS, arguments
from torchrcc.graph import derivatives, machine, scalars
from torchrcc.graph.kernel import Kernel
from torchrcc.graph.program import Program
from torchrcc.graph.runner import Runner
from torchrcc.graph.tracing import trace


def compiled(function, dtype=torch.float64):
    return Runner(Program(trace(function, *arguments(1, 0, dtype)), [True, True], dtype))


def assert_same(results, expected, tolerance):
    expected = [part.to(results[0].dtype) for part in expected]
    assert_close(list(results), expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def library(x, y):
    names = [name for name in machine.FUNCTIONS if name != "rint"]
    return [x.round(), *(getattr(torch, name)(*(x, y)[: machine.FUNCTIONS[name]]) for name in names)]


def layers(x, y):
    """Operations with no rule of their own, and their first and second derivatives."""

    def rows(at):
        kinds = functional.gelu, functional.softplus, functional.silu, functional.elu, functional.leaky_relu
        hidden = functional.linear(at.T, MATRIX.to(at.dtype), MATRIX[:, 0].to(at.dtype)).T
        pooled = at.logsumexp(0), at.norm(dim=0), at.var(0), at.softmax(0)[1], at.cumsum(0)[2] ** 2
        return [*(kind(hidden) for kind in kinds), torch.stack(pooled)]

    return *derivatives.linearise(rows, x), derivatives.second_derivative(rows, x, y)


def indexed_slopes(x, y):
    def rows(at):
        best = y.argmax(0)
        taken = at.gather(0, best[None]), at[ROWS], at.index_select(0, ROWS[:3]), at.max(0, True).values
        return [part**3 for part in (*taken, at.amin(0, True), at[best - 4, torch.arange(at.shape[1])][None])]

    return *derivatives.linearise(rows, x), derivatives.second_derivative(rows, x, y)


EXACT_WHEN_NOT_FINITE = [
    *(functions.arithmetic, functions.elementary, functions.kinks, functions.choices, functions.reductions),
    *(functions.moves, functions.lookups, functions.writes, library),
]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "function",
    [
        *EXACT_WHEN_NOT_FINITE,
        *(
            functions.powers,
            functions.products,
            functions.constants,
            functions.slopes,
            layers,
            indexed_slopes,
        ),
    ],
)
def test_a_program_equals_its_function(function, dtype):
    program = compiled(function, dtype)
    for count in (1, 37, 200):  # less than a tile, and whole tiles with a rest
        x, y = arguments(count, count, dtype, awkward=count == 200 and function in EXACT_WHEN_NOT_FINITE)
        assert_same(program(x, y), function(x, y), 1e3 * torch.finfo(dtype).eps)


def random_function(seed):
    steps = [
        *(torch.add, torch.sub, torch.mul, torch.minimum, torch.maximum),
        lambda a, b: a / (1 + b * b),
        lambda a, b: -a,
        lambda a, b: a * 0 + 0.5 * b,
        lambda a, b: a.sin() - 1,
        lambda a, b: torch.where(a > 0.1, b, 2.0),
        lambda a, b: (a * b).sum(0).tanh() + b,
        lambda a, b: torch.cat([a[2:], torch.zeros_like(b[:1]), b[:1]]),
        lambda a, b: (MATRIX.T @ MATRIX).triu() @ a / 4,
    ]

    def function(x, shared):
        choose, values = random.Random(seed).choice, [x, shared[:, None], x.flip(0)]
        for _ in range(40):
            values.append(choose(steps)(*torch.broadcast_tensors(choose(values), choose(values))))
        return [value.expand(x.shape) for value in values[::3]]

    return function


@pytest.mark.parametrize("seed", range(25))
def test_random_functions_of_own_and_shared_values(seed):
    function, (x, y) = random_function(seed), arguments(600, seed)
    program = Runner(Program(trace(function, x[:, :1], y[:, 0]), [True, False], x.dtype))
    kernel = Kernel(function)
    for shared in (y[:, 1], y[:, 2]):
        assert_same(program(x, shared), function(x, shared), 1e-11)
        assert_same(kernel(x, shared), function(x, shared), 1e-11)


def test_arrays_give_what_tensors_give_and_earlier_results_stay():
    program, results = compiled(functions.slopes), []
    batches = [arguments(count, seed) for seed, count in enumerate((1, 9, 9, 70, 1))]
    for x, y in batches:
        results.append(program.on_arrays([x.numpy(), y.numpy()]))
    for result, (x, y) in zip(results, batches, strict=True):
        assert_same([torch.from_numpy(part) for part in result], functions.slopes(x, y), 1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "step",
    [
        lambda x, y, noise: (x.sin() + noise * y, x * y),
        lambda x, y, noise: (y, x),
        lambda x, y, noise: (x.flip(0), x),
        lambda x, y, noise: (noise, x + y),
        lambda x, y, noise: (torch.ones_like(x), x + noise),
        lambda x, y, noise: (y.roll(1, 0), y + noise),
    ],
    ids=["mixed", "swapped", "reversed", "noise kept", "constant", "one unread"],
)
def test_a_carried_state_is_that_of_a_loop(step, dtype):
    x, y = arguments(1, 0, dtype)
    program = Runner(Program(trace(step, x, y, x.clone()), [True] * 3, dtype, carried=2))
    for count, repeats in ((3, 1), (5, 4), (200, 3)):
        expected = start = arguments(count, count, dtype)
        noises = torch.randn(repeats, *start[0].shape, generator=torch.Generator().manual_seed(count))
        for noise in noises:
            expected = step(*expected, noise.to(dtype))
        assert_same(program(*start, noises), expected, 1e3 * torch.finfo(dtype).eps)


def test_results_do_not_depend_on_the_number_of_threads():
    program, (x, y) = compiled(functions.slopes), arguments(1000, seed=0)
    alone = program(x, y)
    torch.set_num_threads(3)
    try:
        assert_same(program(x, y), alone, 0)
    finally:
        torch.set_num_threads(1)


def test_known_zeros_cost_nothing():
    band = torch.eye(200, dtype=torch.float64) * 3
    x = torch.ones(200, 1, dtype=torch.float64)
    assert Program(trace(lambda x: [band @ x], x), [True], x.dtype).size < 4 * 200


def test_an_operation_with_no_translation_is_named():
    with pytest.raises(scalars.NotCompilable, match="it uses aten.special_bessel_j0"):
        compiled(lambda x, y: [torch.special.bessel_j0(x)])


def test_a_large_dense_product_is_left_to_pytorch():
    matrix, x = torch.ones(2000, 2000), torch.ones(2000, 1)
    with pytest.raises(scalars.TooLarge):
        Program(trace(lambda x: [matrix @ x], x), [True], torch.float64)


def test_an_index_outside_its_table_is_nan():
    x = torch.tensor([[-6.0, -4, 3, 4, torch.nan]], dtype=torch.float64)
    program = Runner(Program(trace(lambda x: [MATRIX[0][x.long()]], x[:, 1:2]), [True], x.dtype))
    assert_same(
        program(x), [torch.tensor([[torch.nan, 0, MATRIX[0, 3], torch.nan, torch.nan]], dtype=x.dtype)], 0
    )


def test_without_fcntl_nothing_is_compiled(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setitem(sys.modules, "fcntl", None)
    with pytest.raises(scalars.NotCompilable, match="no fcntl"):
        compiled(functions.arithmetic)
