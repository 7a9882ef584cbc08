"""Both searches of the pooling example, away from the CPU. Meta tensors stand in where there is no GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchrcc
from tests.diffusion.landscapes import CPU, pooling_stages
from torchrcc.diffusion.engine import Diffuser, Engine, Swarm
from torchrcc.graph.inductor import as_module
from torchrcc.planning.landscape import PlanLandscape
from torchrcc.problems.pooling import Pooling
from torchrcc.worst_case.search import ScenarioLandscape

META = torch.device("meta")
searches = pytest.mark.parametrize("search", ["plan", "scenario"])
pytestmark = pytest.mark.filterwarnings("error:The step runs without")


@pytest.fixture(scope="module")
def stage():
    """Gives a search's diffuser on a device, and a function that takes some steps with it."""
    with pytest.MonkeyPatch.context() as patch:
        planner, stages = pooling_stages(patch)
    (adversary,) = planner.auditor.adversaries.values()

    def prepare(search, device, dtype=torch.float64, compile=False):
        engine = Engine(CPU if device == META else device, dtype, compile=compile)
        engine.device = device  # there is no generator for meta tensors
        if search == "plan":
            landscape = PlanLandscape(planner.space, list(planner.problem.losses.values()), engine)
        else:
            landscape = ScenarioLandscape(adversary.loss, engine)
        swarm, temperature, cost, *data = stages[search]
        swarm, temperature = Swarm(*map(engine.tensor, swarm)), engine.tensor(temperature)
        data = [[engine.tensor(tensor) for tensor in group] for group in data]
        diffuser = Diffuser(engine, landscape, search)
        return diffuser, lambda steps, heat=1: diffuser.run(swarm, heat * temperature, steps, cost, *data)

    return prepare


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


@searches
def test_a_stage_stays_on_the_device_and_in_single_precision(stage, search):
    """A meta tensor has no numbers, so any transfer to the host would raise."""
    take = stage(search, META, torch.float32)[1]
    take(1)
    with Watch() as watch:
        swarm = take(1)
    assert watch.operations > 300
    assert {device for device, _ in watch.seen} == {"meta"}
    assert {dtype for _, dtype in watch.seen if dtype.is_floating_point} == {torch.float32}
    assert all(part.is_meta for part in swarm)


@searches
def test_the_step_is_one_graph_with_no_break(stage, search):
    diffuser, take = stage(search, CPU)
    take(1)
    (graph,) = diffuser._step._graphs.values()
    inputs = [torch.zeros(node.shape, dtype=node.dtype) for node in graph.inputs]
    graphs = []
    compiled = torch.compile(
        as_module(graph), fullgraph=True, backend=lambda whole, _: graphs.append(whole) or whole
    )
    assert [part.shape for part in compiled(*graph.constants, *inputs)] == [part.shape for part in inputs[:6]]
    assert len(graphs) == 1


def assert_alike(swarm, expected, tolerance):
    """A tie, such as a constraint that is just active, sends a few particles another way."""
    gaps = (swarm.position.cpu() - expected.position).abs().amax(0)
    assert (gaps < tolerance).double().mean() >= 0.9


@searches
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_the_compiled_search_equals_the_eager_one(stage, search, dtype, tolerance):
    assert_alike(stage(search, CPU, dtype, compile=True)[1](2), stage(search, CPU, dtype)[1](2), tolerance)


@pytest.mark.cuda
@searches
@pytest.mark.parametrize("compile", [False, True])
def test_a_gpu_takes_the_cpus_steps_without_waiting_for_the_host(stage, search, compile):
    take = stage(search, torch.device("cuda"), compile=compile)[1]
    take(1)
    torch.cuda.set_sync_debug_mode("error")
    try:
        swarm = take(2, heat=0)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_alike(swarm, stage(search, CPU)[1](2, heat=0), 1e-9)


@pytest.mark.cuda
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_pooling_optimum_on_a_gpu(precision):
    result = torchrcc.solve(Pooling(), device="cuda", precision=precision)
    assert result.status == "solved"
    assert result.objective == pytest.approx(21_755.79, rel=2e-4)
