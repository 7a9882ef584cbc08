"""The searches and the Newton steps away from the CPU. An imitation stands in where there is no GPU."""

from contextlib import suppress
from functools import cache

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchrcc
from tests.diffusion.imitation import CPU, DEVICE, imitated_gpu
from tests.reference.cases import PROBABILITIES
from torchrcc.ambiguity.moments.subproblem.local_search import LocalSearch
from torchrcc.ambiguity.moments.subproblem.moving_atoms import MovingAtoms
from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.swarm import Diffuser, Swarm
from torchrcc.formulation.traced import trace_problem
from torchrcc.graph.inductor import as_module
from torchrcc.planning.landscape import CutLandscape
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.rounds import EXACT, solve
from torchrcc.planning.run import Run
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.pooling import Pooling

CUDA = torch.device("cuda")
searches = pytest.mark.parametrize("search", ["plan", "scenario"])
pytestmark = pytest.mark.filterwarnings("error:The step runs without", "error:A step runs without")


class Found(Exception):
    pass


def pooling_run(engine):
    return Run.of(trace_problem(Pooling()), Options(), Hooks(), engine)


@cache
def pooling_stages():
    """The arguments of a stage of each search, as the solver passes them once it has several scenarios."""
    stages, original = {}, Diffuser.run

    def spy(diffuser, swarm, temperature, steps, cost, shared=(), own=()):
        if steps and (diffuser.name != "plan" or shared[0].shape[1] > 1):
            rows = getattr(diffuser.landscape, "rows", None)
            stages.setdefault(diffuser.name, (rows, swarm, temperature, cost, shared, own))
        if len(stages) == 2:
            raise Found
        return original(diffuser, swarm, temperature, steps, cost, shared, own)

    with pytest.MonkeyPatch.context() as patch, torch.no_grad(), pytest.raises(Found):
        patch.setattr(Diffuser, "run", spy)
        solve(pooling_run(Engine(CPU, particles=64)), EXACT)
    return stages


@pytest.fixture
def stage():
    """Gives a search's diffuser on a device, and a function that takes some steps with it."""
    stages = pooling_stages()

    def prepare(search, device, dtype=torch.float64, compile=False):
        engine = Engine(device, dtype, compile=compile)
        run, (rows, swarm, temperature, cost, *data) = pooling_run(engine), stages[search]
        diffuser = run.oracle.swarm.diffuser
        if search == "plan":
            diffuser = Diffuser(engine, CutLandscape(run.space, run.swarm.losses, engine, rows), search)
        swarm, temperature = Swarm(*map(engine.tensor, swarm)), engine.tensor(temperature)
        data = [[engine.tensor(tensor) for tensor in group] for group in data]
        return diffuser, lambda steps, heat=1: diffuser.run(swarm, heat * temperature, steps, cost, *data)

    with torch.no_grad():
        yield prepare


class Watch(TorchDispatchMode):
    """Notes the device and dtype of every tensor that an operation reads or makes."""

    def __init__(self):
        super().__init__()
        self.seen, self.operations = set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.operations += 1
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        self.seen |= {(tensor.device.type, tensor.dtype) for tensor in tensors}
        return result


def assert_alike(swarm, expected, tolerance):
    """A tie, such as a constraint that is just active, sends a few particles another way."""
    gaps = (swarm.position.cpu() - expected.position).abs().amax(0)
    assert (gaps < tolerance).double().mean() >= 0.9


@searches
def test_a_stage_stays_on_the_device_and_in_single_precision(stage, search):
    with imitated_gpu() as gpu:
        take = stage(search, DEVICE, torch.float32)[1]
        take(1)
        gpu.counts.clear()
        with Watch() as watch:
            swarm = take(1)
    assert watch.operations > 300 and not gpu.counts["waits"]
    assert {device for device, _ in watch.seen} == {DEVICE.type}
    assert {dtype for _, dtype in watch.seen if dtype.is_floating_point} == {torch.float32}
    assert all(part.device == DEVICE for part in swarm)


@searches
def test_a_stage_is_three_cuda_graphs_and_takes_the_cpus_steps(stage, search):
    """One to start, one for all its steps, and one to finish."""
    with imitated_gpu() as gpu:
        take = stage(search, DEVICE)[1]
        for _ in range(3):
            take(2)
        gpu.counts.clear()
        swarm = take(2, heat=0)
    assert (gpu.counts["replays"], gpu.counts["waits"]) == (3, 0)
    assert_alike(swarm, stage(search, CPU)[1](2, heat=0), 1e-9)


@searches
def test_the_step_is_one_graph_with_no_break(stage, search):
    with imitated_gpu():
        diffuser, take = stage(search, DEVICE)
        take(1)
    (graph,) = diffuser._step._graphs.values()
    graph = graph.to(CPU, torch.float64)
    inputs = [torch.zeros(node.shape, dtype=node.dtype) for node in graph.inputs]
    graphs = []
    compiled = torch.compile(
        as_module(graph), fullgraph=True, backend=lambda whole, _: graphs.append(whole) or whole
    )
    assert [part.shape for part in compiled(*graph.constants, *inputs)] == [part.shape for part in inputs[:6]]
    assert len(graphs) == 1


@searches
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_the_compiled_search_equals_the_eager_one(stage, search, dtype, tolerance):
    assert_alike(stage(search, CPU, dtype, compile=True)[1](2), stage(search, CPU, dtype)[1](2), tolerance)


@pytest.mark.parametrize(
    ("owner", "case", "conic"),
    [
        (MovingAtoms, "A1", True),
        (MovingAtoms, "A5", False),
        (LocalSearch, "A1", False),
        (LocalSearch, "A5", False),
    ],
)
def test_a_newton_step_is_one_cuda_graph(owner, case, conic, monkeypatch):
    calls, case, stepped = [], PROBABILITIES[case], owner._stepped

    def spy(solver, *arguments):
        if not calls and (getattr(solver, "_body", None) is not None) == conic:
            calls.append((solver, arguments))
            raise Found
        return stepped(solver, *arguments)

    monkeypatch.setattr(owner, "_stepped", spy)
    with imitated_gpu() as gpu, torch.no_grad():
        with suppress(Found):
            torchrcc.worst_case_probability(case.event, case.uncertainty, prove=False, presolve=False)
        ((solver, arguments),) = calls
        expected, *_ = [solver._step(*arguments) for _ in range(3)]
        gpu.counts.clear()
        result = solver._step(*arguments)
    assert (gpu.counts["replays"], gpu.counts["waits"]) == (1, 0)
    got, wanted = ([leaf.cpu() for leaf in tree_leaves(each)] for each in (result, expected))
    torch.testing.assert_close(got, wanted)


@pytest.mark.parametrize("presolve", [True, False])
def test_a_whole_solve_and_its_proof_never_mix_two_devices(tmp_path, presolve):
    """Order the least demand that Cantelli's inequality allows, and sell it all."""
    with imitated_gpu() as gpu:
        result = torchrcc.solve(
            Newsvendor(), particles=64, prove=True, checkpoint=tmp_path / "run.zip", presolve=presolve
        )
    assert result.status == "solved" and result.objective == pytest.approx(5 * (100 - 5 * 19**0.5), rel=1e-4)
    assert (presolve or gpu.counts["replays"]) and all(value.is_cpu for value in result.x.values())


@pytest.mark.cuda
@searches
@pytest.mark.parametrize("compile", [False, True])
def test_a_gpu_takes_the_cpus_steps_without_waiting_for_the_host(stage, search, compile):
    take = stage(search, CUDA, compile=compile)[1]
    for _ in range(3):
        take(2)
    torch.cuda.set_sync_debug_mode("error")
    try:
        swarm = take(2, heat=0)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_alike(swarm, stage(search, CPU)[1](2, heat=0), 1e-9)


@pytest.mark.cuda
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_pooling_optimum_on_a_gpu(precision):
    """A step that cannot be captured warns, and so fails this."""
    result = torchrcc.solve(Pooling(), device="cuda", precision=precision)
    assert result.status == "solved"
    assert result.objective == pytest.approx(21_755.79, rel=2e-4)
