"""A later solve reuses what an earlier one translated, and never when the model differs."""

from functools import partial

import pytest
import torch

import torchrcc
from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable
from torchrcc.diffusion import compiling
from torchrcc.graph import columns, memory
from torchrcc.graph.program import Program
from torchrcc.graph.tracing import trace


@pytest.fixture(autouse=True)
def empty_memory():
    memory.forget()


class Cover(Problem):
    """The least x for which weight · x² covers factor · w. Cantelli's inequality gives the worst w."""

    def __init__(self, factor=1.0, lower=0.0, variance=1.0, delta=0.2):
        super().__init__(
            variables={"x": Variable(lower, 10)},
            uncertainty=MomentSet({"w": Uncertain(0, 20, mean=7, variance=variance)}),
            delta=delta,
        )
        self.weight, self.factor = torch.nn.Parameter(torch.tensor(1.0)), factor

    def forward(self, x, w):
        return Outcome(objective=x["x"], chance={"cover": self.factor * w["w"] - self.weight * x["x"] ** 2})


def least_x(problem, **options):
    result = torchrcc.solve(problem, device="cpu", **options)
    assert result.status == "solved"
    return result.objective


def test_a_second_solve_translates_nothing_and_gives_the_same_result(monkeypatch):
    made = []
    for module in (columns, compiling):
        monkeypatch.setattr(
            module, "Program", lambda *args, **more: made.append(args) or Program(*args, **more)
        )
    first, count = least_x(Cover()), len(made)
    assert count > 0
    assert least_x(Cover()) == first == pytest.approx(3, rel=1e-4)
    assert len(made) == count


@pytest.mark.parametrize("compile", [True, False])
def test_a_changed_model_never_meets_the_old_code(compile):
    problem = Cover()
    assert least_x(problem, compile=compile) == pytest.approx(3, rel=1e-4)
    with torch.no_grad():
        problem.weight.mul_(4)
    changed = [
        (problem, 1.5),
        (Cover(factor=4.0), 6),
        (Cover(lower=3.5), 3.5),
        (Cover(variance=4.0), 11**0.5),
        (Cover(delta=0.1), 10**0.5),
    ]
    for model, expected in changed:
        assert least_x(model, compile=compile) == pytest.approx(expected, rel=1e-4)


def test_keys_tell_apart_what_records_differently():
    x = torch.ones(2)
    functions = [
        *(lambda x: [x + 1], lambda x: [x - 1], lambda x: [x + 2], lambda x: [x + 1, x]),
        *(lambda x: [x * torch.tensor([1.0, 2.0])], lambda x: [x * torch.tensor([2.0, 1.0])]),
    ]
    items = [1, 1.0, True, "1", 0.0, -0.0, x, x.double(), x[None], partial(trace, 1), partial(trace, 2)]
    items += [trace(function, x) for function in functions]
    keys = [memory.key_of(item) for item in items]
    assert None not in keys
    assert len(set(keys)) == len(keys)
    assert memory.key_of(trace(functions[-1], x)) == keys[-1]


@pytest.mark.parametrize("item", [lambda: 0, object(), torch.ones(1, device="meta"), Cover().forward])
def test_what_may_hide_a_state_has_no_key(item):
    assert memory.key_of(1, [item]) is None


def test_the_longest_unused_entry_goes_when_the_memory_is_full(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_BYTES", 25)
    made = []
    for key in "abacab":
        memory.remembered(key, partial(made.append, key), lambda _: 10)
    assert made == list("abcb")
