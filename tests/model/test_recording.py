"""The recording is the user's model, or is refused."""

import copy
import pickle
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import linalg, nn
from torch.testing import assert_close
from torch.utils import dlpack

from torchrcc import InputError, MomentSet, Outcome, Problem, Uncertain, Variable
from torchrcc.ambiguity.moments.conditions import moment_system
from torchrcc.formulation.traced import trace_problem, trace_verified_event
from torchrcc.graph import derivatives
from torchrcc.graph.kernel import Kernel
from torchrcc.graph.program import Program
from torchrcc.graph.runner import Runner
from torchrcc.graph.tracing import trace
from torchrcc.model import verifier

F64 = {"dtype": torch.float64}
KNOTS = torch.linspace(0, 2, 5, **F64)
TABLE = torch.arange(60, **F64).reshape(3, 4, 5).sin()
SPARSE = TABLE[0].triu().to_sparse()
PLANS = torch.tensor([[0.3, 1.1, 2.0, 4.5]], **F64)
LOADS = torch.tensor([[0.55, 0.9, 1.3, 1.45]], **F64)


class Limit(Problem):
    def __init__(self, limit, **parameter):
        known = MomentSet({"w": Uncertain(0.5, 1.5, **parameter)})
        super().__init__({"x": Variable(0.1, 5)}, known)
        self.limit = limit

    def forward(self, x, w):
        return Outcome(x["x"], chance={"limit": self.limit(x["x"], w["w"])})


def linearised(problem, compiled=False):
    """The limit and its slopes in x and w, as the solver has them: recorded under `vmap`, and replayed."""
    loss, points = trace_problem(problem).losses["limit"], torch.cat([PLANS, LOADS])

    def function(points):
        return derivatives.linearise(lambda at: torch.vmap(loss, 1, 1)(at[:1], at[1:]), points)

    if compiled:
        return Runner(Program(trace(function, points[:, :1].clone()), [True], torch.float64))(points)
    return Kernel(function)(points)


def assert_as_eager(problem, function, compiles):
    points = torch.cat([PLANS, LOADS]).T
    values = torch.stack([function(*point).reshape(-1) for point in points], -1)
    slopes = [torch.autograd.functional.jacobian(lambda at: function(*at).reshape(-1), at) for at in points]
    for compiled in {False, compiles}:
        assert_close(linearised(problem, compiled), (values, torch.stack(slopes, -1)))


def assigned(value):
    holder = torch.zeros(())
    holder.data = value
    return holder


def through_an_earlier_view(value):
    holder = torch.zeros(2)
    view = holder[:1]
    holder += value
    return view.tolist()[0]


ESCAPES = {
    "Tensor": lambda v: torch.Tensor([v])[0],
    "FloatTensor": lambda v: torch.FloatTensor([v])[0],
    "LongTensor": lambda v: torch.LongTensor([v.long()])[0],
    "new": lambda v: v.new([v])[0],
    "new_tensor": lambda v: v.new_tensor([[v]])[0],
    "a keyword": lambda v: torch.tensor(data=[v])[0],
    "a deque": lambda v: torch.tensor(deque([v]))[0],
    "a list of indices": lambda v: TABLE[0, [v.long(), 0]],
    "a Python table": lambda v: [1.0, 2.0][v.long()],
    "Parameter": lambda v: nn.Parameter(v),
    "from_dlpack": torch.from_dlpack,
    "to_dlpack": lambda v: dlpack.from_dlpack(dlpack.to_dlpack(v)),
    "to_dlpack and NumPy": lambda v: float(dlpack.from_dlpack(dlpack.to_dlpack(v)).numpy()),
    "NumPy's dlpack": lambda v: float(np.from_dlpack(v)),
    "numpy": lambda v: float(v.numpy()),
    "a NumPy function": lambda v: float(np.sin(v)),
    "a product with an array": lambda v: (v * np.ones(2))[0],
    "a subclass": lambda v: v.as_subclass(torch.Tensor),
    "data": assigned,
    "a storage": lambda v: v.untyped_storage().tolist()[7],
    "apply_": lambda v: v.clone().apply_(lambda number: 2 * number),
    "pickle": lambda v: pickle.loads(pickle.dumps(v)),
    "an earlier view": through_an_earlier_view,
    "equal": lambda v: float(torch.equal(v, KNOTS[0])),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ESCAPES)
def test_a_value_that_leaves_is_refused_though_no_trial_point_shows_it(name):
    with pytest.raises(InputError, match="cannot be batched"):
        trace_problem(Limit(lambda x, w: w - x + ESCAPES[name]((1e-3 - (w - 1.3).abs()).relu())))


def written_at(x, w):
    table = TABLE.clone()
    table[1, (2 * w).long(), 1:] = x
    table[w.long()] += w
    return table


def own_gradient(x, w):
    with torch.enable_grad():
        point = (x * w).detach().requires_grad_()
        return torch.autograd.grad(point.sin() + point, [point])[0] * 0 + x * w


def described(x, w):
    pair = torch.stack([x, w])
    assert repr(pair) and pair.is_floating_point() and pair.is_contiguous() and pair.ndim == 1
    ones = pair.new_tensor([1.0] * len(pair)).type_as(pair).to(pair.device).expand_as(pair)
    return torch.broadcast_tensors(pair, ones)[0].contiguous() * ones * pair.size(0) * pair.numel()


def through_masks(x, w):
    values = (x * KNOTS - w).sin()
    values[values < 0] = 0
    values[KNOTS > 1] = torch.stack([x, w])
    return values[KNOTS != 1]


MODELS = {
    "an overwritten copy": lambda x, w: (x * KNOTS).copy_(KNOTS).sin() * w,
    "a sparse constant": lambda x, w: SPARSE @ (KNOTS * x).sin() * w,
    "a deep copy": lambda x, w: copy.deepcopy(0 * x.detach()) + x * w,
    "the user's own forward mode": lambda x, w: torch.func.jacfwd(lambda at: at.sin() * w)(x),
    "masks": through_masks,
    "a filled diagonal": lambda x, w: (TABLE[0] * x).fill_diagonal_(2) * w,
    "a bilinear table": lambda x, w: nn.functional.grid_sample(
        TABLE[None], torch.stack([x / 5, w - 1]).reshape(1, 1, 1, 2), align_corners=True
    ),
    "questions about a tensor": described,
    "autograd": own_gradient,
    "the user's own vmap and grad": lambda x, w: torch.vmap(torch.func.grad(torch.sin))(x * w * KNOTS),
    "a system of one equation": lambda x, w: linalg.solve(x.reshape(1, 1), w.reshape(1)),
    "a determinant": lambda x, w: linalg.det((TABLE[0, :, :4] + torch.diag(x * KNOTS[1:]) + w).T),
    "the scenario alone": lambda x, w: w - KNOTS,
    "the plan alone": lambda x, w: x - KNOTS,
    "a constant": lambda x, w: KNOTS - 3,
    "floor division": lambda x, w: (x.detach() // 0.25) * w,
    "a modulus": lambda x, w: (w * torch.exp(1j * x) + 1).abs(),
    "a conjugate": lambda x, w: (torch.polar(w, x) * torch.polar(0 * w + 1, 2 * x).conj()).real,
    "a conjugate's imaginary part": lambda x, w: torch.complex(x, w * x).conj().imag,
    "a phase": lambda x, w: (torch.complex(x, w) / (2 + 1j * w) ** 2).angle(),
    "a complex system": lambda x, w: linalg.solve(
        TABLE[0, :, :4] + 1j * x * torch.eye(4), w * KNOTS[1:] + 0j
    ).abs(),
    "a Fourier transform": lambda x, w: torch.fft.rfft((x * KNOTS + w).sin()).abs(),
    "a table": lambda x, w: KNOTS[torch.searchsorted(KNOTS, w)] * x,
    "a table from its end": lambda x, w: KNOTS[-1 - (2 * w).long()] * x,
    "a table of two axes": lambda x, w: (TABLE * x)[w.long(), ..., (2 * w).int()],
    "a table and a list": lambda x, w: (TABLE * x)[None, [0, 2], (2 * w).long()],
    "a write to a table": written_at,
}
NOT_COMPILED = {"a complex system", "a Fourier transform", "a bilinear table"}


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # forward mode loads its rules so
@pytest.mark.parametrize("name", MODELS)
def test_values_and_slopes_are_those_of_eager_pytorch(name):
    assert_as_eager(Limit(MODELS[name]), MODELS[name], compiles=name not in NOT_COMPILED)


def test_an_output_that_ignores_the_outer_of_two_batches():
    loss = trace_problem(Limit(lambda x, w: w - 1.4)).losses["limit"]
    (found,) = torch.vmap(torch.vmap(loss, (None, 1), 1), (1, None), 2)(PLANS[:, :3], LOADS)
    assert_close(found, (LOADS - 1.4)[..., None].expand(1, 4, 3))


LAYERS = {
    "Conv1d": (lambda: nn.Conv1d(4, 2, 2, padding=1), lambda layer, v: layer(v.mT)),
    "Conv2d": (lambda: nn.Conv2d(1, 2, 2), lambda layer, v: layer(v[None])),
    "ConvTranspose1d": (lambda: nn.ConvTranspose1d(2, 2, 3, stride=2), lambda layer, v: layer(v)),
    "LSTM": (lambda: nn.LSTM(4, 2, batch_first=True), lambda layer, v: layer(v)[0]),
    "GRU": (lambda: nn.GRU(4, 2, 2, dropout=0.5), lambda layer, v: layer(v)[0]),
    "RNN": (lambda: nn.RNN(4, 2, bidirectional=True), lambda layer, v: layer(v)[0]),
    "LSTMCell": (lambda: nn.LSTMCell(4, 2), lambda layer, v: layer(v[0])[0]),
    "Bilinear": (lambda: nn.Bilinear(4, 4, 2), lambda layer, v: layer(v, v)),
    "TorchScript": (lambda: torch.jit.script(nn.Linear(4, 2)), lambda layer, v: layer(v)),
    "GroupNorm": (lambda: nn.GroupNorm(1, 2), lambda layer, v: layer(v.sin())),
    "attention": (lambda: nn.MultiheadAttention(4, 2), lambda layer, v: layer(v, v, v)[0]),
    "transformer": (lambda: nn.TransformerEncoderLayer(4, 1, 8, batch_first=True), lambda layer, v: layer(v)),
}


def seeded(make):
    torch.manual_seed(0)
    return make()


@pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_in_single_precision(name):
    make, run = LAYERS[name]
    layer, shape = seeded(make), torch.arange(8, **F64).reshape(1, 2, 4) / 8
    problem = Limit(lambda x, w: run(problem.layer, (w * shape + x * shape**2)))
    problem.layer, double = layer, seeded(make).double().eval()
    assert_as_eager(problem, lambda x, w: run(double, w * shape + x * shape**2), compiles=name != "Bilinear")
    trace_problem(problem).verify(PLANS[:, 1], LOADS.T)
    assert layer.training and all(weight.dtype == torch.float32 for weight in layer.parameters())


def positive(x, w):
    return torch.stack([(x - w).relu(), w]).diag()


FAILURES = {
    "cholesky": lambda x, w: linalg.cholesky(torch.stack([x - w, w]).diag())[1],
    "solve": lambda x, w: linalg.solve(positive(x, w), -torch.ones(2, **F64)),
    "inv": lambda x, w: linalg.inv(positive(x, w))[1],
    "solve_triangular": lambda x, w: linalg.solve_triangular(positive(x, w), -TABLE[0, :2, :1], upper=True),
    "cholesky_inverse": lambda x, w: torch.cholesky_inverse(positive(x, w))[1],
    "eigvalsh": lambda x, w: linalg.eigvalsh(torch.stack([(x - w).sqrt(), w]).diag()),
    "svdvals": lambda x, w: linalg.svdvals(torch.stack([(x - w).sqrt(), w]).diag()),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failed_linear_algebra_is_nan_at_that_point_alone(name):
    problem = Limit(FAILURES[name])
    values, _ = linearised(problem)
    assert values[:, 0].isnan().all()
    for index in range(1, 4):
        assert_close(values[:, index], FAILURES[name](PLANS[0, index], LOADS[0, index]).reshape(-1))
    trace_problem(problem).verify(PLANS[:, 1], LOADS.T)


def test_a_failure_that_reaches_no_output_is_refused():
    def only_checks(x, w):
        linalg.cholesky((x - w).reshape(1, 1))
        return -x

    with pytest.raises(InputError, match=r"LinAlgError.*x = 1.1; w = 1.3.*would not count"):
        trace_problem(Limit(only_checks)).verify(PLANS[:, 1], LOADS.T)


def test_a_table_that_is_too_short_is_refused():
    with pytest.raises(InputError, match=r"raised IndexError .* at x = 5; w = 1.5"):
        trace_problem(Limit(lambda x, w: KNOTS[(4 * w - 1).long()] - x))


def test_a_complex_output_is_refused():
    with pytest.raises(InputError, match=r"chance\['limit'\] is complex"):
        trace_problem(Limit(lambda x, w: torch.complex(x, w)))


def elsewhere(tensor):
    """No recording sees what another thread does."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(float, tensor).result()


def test_verify_names_the_output_and_the_scenario():
    traced = trace_problem(Limit(lambda x, w: w - x + (elsewhere(w) == 1.3)))
    traced.verify(PLANS[:, 1], LOADS.T[:2])
    with pytest.raises(InputError, match=r"x = 1.1; w = 1.3, chance\['limit'\] is 1.2, but 0.2 in the rec"):
        traced.verify(PLANS[:, 1], LOADS.T)


def test_verify_tries_the_corners():
    traced = trace_problem(Limit(lambda x, w: w - x + (elsewhere(w[0] - w[1]) == 1), shape=2))
    with pytest.raises(InputError, match=r"w\[0\] = 1.5, w\[1\] = 0.5"):
        traced.verify(PLANS[:, 1], torch.zeros(0, 2))


def test_verify_makes_few_calls():
    calls = []
    traced = trace_problem(Limit(lambda x, w: calls.append(0) or w - x, shape=20))
    calls.clear()
    traced.verify(PLANS[:, 1], 0.5 + torch.rand(1000, 20))
    assert len(calls) == verifier.MOST_SCENARIOS + verifier.MOST_CORNERS


def test_an_event_is_verified_too():
    system = moment_system(MomentSet({"w": Uncertain(0.5, 1.5)}))
    _, verify = trace_verified_event(lambda w: w["w"] + (elsewhere(w["w"]) == 1.3), system.layout)
    with pytest.raises(InputError, match=r"event\(w\) differs .* at w = 1.3, its value is 2.3, but 1.3"):
        verify(torch.zeros(0), LOADS.T)


def tenth(x, w):
    return torch.tensor([0.1]) * w - torch.ones(1) * x


@pytest.mark.parametrize(
    "state", [torch.inference_mode, lambda: torch.device("meta"), lambda: torch.autocast("cpu")]
)
def test_the_callers_state_does_not_matter_and_stays(state):
    def settings():
        return torch.is_inference_mode_enabled(), torch.empty(0).device, torch.is_autocast_enabled("cpu")

    problem = Limit(tenth)
    with state():
        before, traced = settings(), trace_problem(problem)
        traced.verify(PLANS[:, 1], LOADS.T)
        assert settings() == before
    assert traced.losses["limit"](PLANS[:, 0], LOADS[:, 0])[0].item() == 0.1 * 0.55 - 0.3


def test_recordings_in_threads():
    problem = Limit(lambda x, w: problem.dropout(sum(tenth(x, w) for _ in range(32))))
    problem.dropout = nn.Dropout()

    def value(_):
        return trace_problem(problem).losses["limit"](PLANS[:, 0], LOADS[:, 0])[0].item()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(value, range(16))) == pytest.approx([32 * (0.055 - 0.3)] * 16, rel=1e-14)
    assert torch.get_default_dtype() == torch.float32 and problem.dropout.training
