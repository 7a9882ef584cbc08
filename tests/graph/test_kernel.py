"""A recorded graph, however it is run, gives what PyTorch gives for the function itself."""

import weakref

import pytest
import torch
from torch.testing import assert_close

from tests.graph.functions import FUNCTIONS, arguments, arithmetic, slopes
from torchrcc.graph.kernel import Kernel, padded_count
from torchrcc.graph.tracing import UntraceableError, trace


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_graph_equals_its_function_at_other_points(function):
    graph = trace(function, *arguments(7, seed=0))
    for awkward in (False, True):
        x, y = arguments(7, seed=1, awkward=awkward)
        assert_close(graph(x, y), function(x, y), rtol=1e-13, atol=1e-13, equal_nan=True)


# The sizes lie on either side of each change between NumPy's and PyTorch's operations.
@pytest.mark.parametrize(
    ("count", "dtype"), [(1, torch.float64), (4, torch.float64), (600, torch.float32), (9000, torch.float64)]
)
@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_kernel_equals_its_function_at_other_points(function, count, dtype):
    kernel = Kernel(function)
    for seed in range(3):
        x, y = arguments(count, seed, dtype, awkward=seed == 1)
        tolerance = 1e3 * torch.finfo(dtype).eps
        assert_close(kernel(x, y), function(x, y), rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("share", [torch.Tensor.detach, torch.Tensor.flatten, lambda tensor: tensor[1:]])
def test_a_fill_in_place_reaches_all_that_shares_its_memory(share):
    def function(x):
        chosen = torch.where(x > 0, x, -x)
        shared = share(chosen)
        chosen.masked_fill_(x > 1, 7.0)
        return shared + 0, chosen + 0

    x = torch.tensor([[-3.0, 0.5], [2.0, 4.0]])
    assert_close(trace(function, -x)(x), function(x))


def test_a_call_changes_neither_its_arguments_nor_earlier_results():
    kernel, (x, y) = Kernel(slopes), arguments(32, seed=0)
    first = kernel(x, y)
    kernel(*arguments(32, seed=1))
    assert_close((x, y), arguments(32, seed=0), rtol=0, atol=0)
    assert_close(first, slopes(x, y))


def test_writing_to_a_result_does_not_reach_the_graph():
    kernel, x = Kernel(lambda x: [torch.ones_like(x)]), torch.zeros(3)
    kernel(x)[0].zero_()
    assert kernel(x)[0].tolist() == [1, 1, 1]


def test_a_kernel_records_once_for_each_shape():
    calls = []
    kernel = Kernel(lambda x: calls.append(x.shape) or [x + 1])
    for size in (2, 3, 2, 3):
        assert kernel(torch.zeros(size))[0].tolist() == [1] * size
    assert calls == [(2,), (3,)]


def test_a_kernel_takes_arguments_of_any_layout():
    kernel, (x, y) = Kernel(arithmetic), arguments(6, seed=0)
    kernel(x, y)
    x, y = x.T.contiguous().T, y[:, :1].expand(4, 6)
    assert_close(kernel(x, y), arithmetic(x, y))


def test_one_tensor_may_be_two_of_the_examples():
    x, y = arguments(3, seed=0)
    assert_close(trace(lambda a, b: [a - 2 * b], x, x)(x, y)[0], x - 2 * y)


def test_a_write_to_an_argument_or_a_captured_tensor_stays_inside_the_graph():
    def function(x):
        captured.add_(x)
        return [x.mul_(2) + captured]

    captured = torch.ones(2)
    graph, x = trace(function, torch.zeros(2)), torch.tensor([1.0, 2.0])
    assert graph(x)[0].tolist() == graph(x)[0].tolist() == [4, 7]
    assert x.tolist() == [1, 2]


def test_recording_does_not_hold_intermediate_values():
    alive = []

    def function(x):
        first = weakref.ref(x.sin())
        alive.append(first() is not None)
        return [x.cos()]

    trace(function, torch.zeros(3))
    assert alive == [False]


def test_repeated_and_unused_work_is_dropped():
    graph = trace(lambda x: [(x.exp(), x.sin() * 1 + x.sin().clone())[1]], torch.zeros(3))
    assert [str(node.op) for node in graph.nodes] == ["aten.sin.default", "aten.add.Tensor"]


def test_a_graph_works_under_vmap_and_in_single_precision():
    x, y = arguments(5, seed=0)
    weights = torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=torch.float64)
    graph = trace(lambda a, b: [(weights * a) @ b], x[:, 0], y[:, 0]).to(torch.device("cpu"), torch.float32)
    assert_close(torch.vmap(graph, in_dims=1)(x.float(), y.float())[0], (weights @ (x * y)).float())


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: [x if x.sum() > 0 else -x], "Python value"),
        (lambda x: [x[x > 0]], "shape depends on its values"),
        (lambda x: [x + torch.rand(3)], "random numbers"),
    ],
)
def test_what_cannot_be_recorded_is_refused_with_its_cause(function, cause):
    with pytest.raises(UntraceableError, match=cause):
        trace(function, torch.ones(3))


def test_counts_are_padded_to_powers_of_two():
    assert [padded_count(count, 2) for count in (1, 2, 3, 8, 9)] == [2, 2, 4, 8, 16]
