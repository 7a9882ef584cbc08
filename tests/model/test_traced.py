"""What `forward` may and may not do."""

import itertools
import math

import pytest
import torch

from torchrcc import InputError, MomentSet, Outcome, Problem, Uncertain, Variable
from torchrcc.formulation.traced import trace_event, trace_problem

LOADS = MomentSet({"w": Uncertain(-2, 2, shape=3)})
MATRIX = torch.tensor([[2.0, 0.5, 0], [0.5, 3, 1], [0, 1, 4]])  # float32, as users' constants are


class Model(Problem):
    def __init__(self, outcome, **settings):
        super().__init__({"x": Variable(-2, 2, shape=3)}, LOADS, **settings)
        self.outcome = outcome

    def forward(self, x, w):
        return self.outcome(x["x"], w["w"])


def filled(x, w):
    out = torch.zeros(3)
    for at in range(3):
        out[at] = x[at] * w[at - 1]
    out[1:] += out[:1].clone()
    return out


def overwritten(x, w):
    x *= 2
    return x - w


ALLOWED = {
    "where": lambda x, w: torch.where(x > w, x, w**2),
    "sorting": lambda x, w: (x * w).sort().values[:2] + x.max(),
    "an index that varies": lambda x, w: x.gather(0, w.argmax().reshape(1)),
    "a fixed mask": lambda x, w: (x + w)[torch.tensor([True, False, True])],
    "linear algebra": lambda x, w: torch.linalg.solve(MATRIX + torch.diag(x) / 2, w),
    "a loop that fills a tensor": filled,
    "a write to an argument": overwritten,
    "a comparison as a factor": lambda x, w: (w > 0) * x,
    "a distribution": lambda x, w: torch.distributions.Normal(x, 2.0).cdf(w),
    "open slices": lambda x, w: (x[:, None] * w[None, :]).cumsum(0)[1:, :],
}


@pytest.mark.parametrize("name", ALLOWED)
def test_the_recording_agrees_with_the_function_in_a_batch(name):
    function = ALLOWED[name]
    loss = trace_problem(Model(lambda x, w: Outcome(0, chance={"c": function(x, w)}))).losses["c"]
    plans, loads = 4 * torch.rand(2, 20, 3, generator=torch.Generator().manual_seed(0)) - 2
    expected = torch.stack([function(x.clone(), w).reshape(-1) for x, w in zip(plans, loads, strict=True)])
    (found,) = torch.vmap(loss)(plans.double(), loads.double())
    torch.testing.assert_close(found.float(), expected)


CALLS = itertools.count()
REFUSED = {
    "draws random numbers.*Uncertain": lambda x, w: Outcome(x.sum() + torch.randn(())),
    "keeps state": lambda x, w: Outcome(x.sum() + next(CALLS)),
    "boolean mask.*torch.where": lambda x, w: Outcome(x[w > 0].sum()),
    "use torch.stack": lambda x, w: Outcome(torch.tensor([x[0], x[1]]).sum()),
    r"math.exp.*torch's own": lambda x, w: Outcome(math.exp(x[0])),
    "to a list": lambda x, w: Outcome(sum(x.tolist())),
    r"raised IndexError \(test_traced.py, line \d+": lambda x, w: Outcome(x[3]),
    "must return an Outcome.*not Tensor": lambda x, w: x.sum(),
    "objective must be a tensor, not NoneType": lambda x, w: Outcome(None),
    "inequalities must be a dict": lambda x, w: Outcome(0, inequalities=[x]),
    "'objective' is reserved": lambda x, w: Outcome(0, chance={"objective": w - x}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_recorded_is_explained(cause):
    with pytest.raises(InputError, match=cause):
        trace_problem(Model(REFUSED[cause]))
    assert torch.get_default_dtype() == torch.float32


def test_a_class_that_is_not_finished():
    class NoInit(Problem):
        def __init__(self):
            pass

    for problem, cause in (
        (Model, "must be an instance"),
        (NoInit(), r"must call super\(\).__init__"),
        (Problem({"x": Variable(0, 1)}), "must define forward"),
    ):
        with pytest.raises(InputError, match=cause):
            trace_problem(problem)


def test_dropout_and_batch_norm_run_as_in_evaluation():
    problem = Model(lambda x, w: Outcome(problem.layers((x + w)[None]).sum()))
    problem.layers = torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.BatchNorm1d(3, eps=3))
    ones = torch.ones(3, dtype=torch.float64)
    assert trace_problem(problem).losses["objective"](ones, ones)[0].item() == pytest.approx(
        6 / math.sqrt(1 + 3)
    )
    assert problem.layers[0].training and problem.layers[1].num_batches_tracked == 0


def test_a_maximum_is_negated_and_a_list_is_one_joint_constraint():
    traced = trace_problem(Model(lambda x, w: Outcome(x.sum(), chance={"c": [w[0], x - 1]}), maximize=True))
    plan, load = torch.tensor([[1, 2, 0.5], [-1, 0, 0]], dtype=torch.float64)
    assert traced.losses["objective"](plan, load)[0].tolist() == [-3.5]
    assert traced.losses["c"](plan, load)[0].tolist() == [-1, 0, 1, -0.5]


@pytest.mark.parametrize(
    ("objective", "measure", "names"),
    [
        (lambda x, w: x.sum(), "var", ["c"]),
        (lambda x, w: x @ w, "var", ["objective", "c"]),
        (lambda x, w: x @ w, "cvar", ["objective", "c"]),
        (lambda x, w: x @ w, "expectation", ["c"]),
    ],
)
def test_the_objective_has_a_delta_only_if_it_needs_one(objective, measure, names):
    problem = Model(lambda x, w: Outcome(objective(x, w), chance={"c": w - x}), delta=0.1, measure=measure)
    assert trace_problem(problem).deltas == dict.fromkeys(names, 0.1)


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (0.5, "must be a function"),
        (lambda w: w["w"][:0], "empty tensor"),
        (lambda w: w["w"] > 1, "is a comparison"),
        (lambda w: w["v"], "no uncertain parameter named 'v'"),
    ],
)
def test_mistaken_events(event, cause):
    with pytest.raises(InputError, match=cause):
        trace_event(event, LOADS._layout)
