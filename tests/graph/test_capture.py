"""CUDA graphs: on an imitation, and on a GPU where there is one."""

from typing import NamedTuple

import pytest
import torch

from tests.diffusion.imitation import DEVICE, imitated_gpu
from torchrcc.graph import capture
from torchrcc.graph.capture import Captured

pytestmark = pytest.mark.filterwarnings("error:A step runs without")


class Pair(NamedTuple):
    numbers: torch.Tensor
    more: tuple


@pytest.fixture(params=["imitated", pytest.param("real", marks=pytest.mark.cuda)])
def device(request):
    if request.param == "real":
        yield torch.device("cuda")
    else:
        with imitated_gpu():
            yield DEVICE


def full(count, value, device):
    return torch.full((count,), float(value), device=device)


def test_a_replay_runs_no_python_reads_new_arguments_and_spares_old_results(device):
    calls = []

    def function(pair):
        calls.append(1)
        return Pair(pair.numbers + pair.more[0], (pair.numbers > 3, pair.numbers))

    captured = Captured(function)
    given = [Pair(full(2, turn, device), (full(1, 10 * turn, device).expand(2),)) for turn in range(6)]
    results = [captured(pair) for pair in given]
    assert len(calls) == 3
    for turn, (pair, result) in enumerate(zip(given, results, strict=True)):
        assert result.numbers.tolist() == [11 * turn] * 2 and result.more[0].tolist() == [turn > 3] * 2
        assert result.more[1].tolist() == pair.numbers.tolist() == [turn] * 2


def test_other_shapes_and_settings_get_graphs_of_their_own(device):
    captured = Captured(lambda x, power: x.sum() ** power)
    for value in range(5):
        for count, power in [(2, 1), (3, 1), (2, 2)]:
            assert captured(full(count, value, device), power).item() == (count * value) ** power
    assert len(captured._graphs) == 3


def test_a_graph_inside_another_is_part_of_it(device):
    inner = Captured(lambda x: 2 * x)
    outer = Captured(lambda x: inner(inner(x)) + 1)
    assert [outer(full(1, value, device)).item() for value in range(5)] == [1, 5, 9, 13, 17]
    assert len(outer._graphs) == 1


@pytest.mark.parametrize(
    "function",
    [lambda x: x * x[0].item(), lambda x: x * x * torch.ones(1).to(x.device), lambda x: x[x > -1] ** 2],
)
def test_a_function_that_waits_for_the_host_warns_once_and_runs(device, function):
    captured = Captured(function)
    with pytest.warns(UserWarning, match="A step runs without a CUDA graph") as said:
        assert [captured(full(1, value, device)).item() for value in range(5)] == [0, 1, 4, 9, 16]
    assert len(said) == 1


def test_the_longest_unused_graph_makes_room(device, monkeypatch):
    monkeypatch.setattr(capture, "_MOST_GRAPHS", 2)
    calls = []
    captured = Captured(lambda x: calls.append(len(x)) or x.sum())
    for count in [1, 1, 1, 2, 2, 2, 1, 3, 3, 3, 1, 2]:
        assert captured(full(count, 1, device)).item() == count
    assert calls == [1, 1, 1, 2, 2, 2, 3, 3, 3, 2]


def test_tensors_of_two_devices_cannot_meet(device):
    """The tests on the imitation rest on this."""
    with pytest.raises((AssertionError, RuntimeError), match="two devices"):
        full(2, 1, device) + torch.ones(2)
    with pytest.raises((RuntimeError, TypeError)):
        full(2, 1, device).numpy()
