"""Particle-steps a second on the pooling example's D_k, beside the plain eager version. About a minute."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.func import hessian, jacrev, vmap

from benchmarks.harness import begin, duration, header, limit_threads, parser_for, row
from torchrcc.ambiguity.cuts import Cut, CutTable
from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.swarm import Diffuser, Swarm
from torchrcc.formulation.traced import trace_problem
from torchrcc.graph import native
from torchrcc.planning.landscape import CutLandscape
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.run import Run
from torchrcc.problems.pooling import FLOWS, Pooling

PARTICLES, CUTS, ATOMS = 4096, 8, 2
STAGE = 15  # steps; a stage also linearises at its start and measures the violation at its end
TEMPERATURE = 100.0
PARAMETERS = {"D_Q": (50, 100), "D_R": (100, 200), "C_A": (5, 10), "C_B": (10, 20), "C_C": (12, 25)}
SCENARIOS = np.random.default_rng(0).uniform(*np.array([*PARAMETERS.values()]).T, (CUTS, ATOMS, 5))
EQUALITIES = 5

Work = Callable[[], int]  # returns how many steps it took


class Plain:
    """(2.6) and (2.7) as one would first write them, with the constraints that are broken taken as active."""

    def __init__(self, device: torch.device) -> None:
        self.problem = Pooling()
        self.lower, self.upper = torch.tensor([[0.0] * 9 + [1], [300.0] * 9 + [3]], device=device).double()
        self.scenarios = dict(zip(PARAMETERS, torch.tensor(SCENARIOS, device=device).unbind(2), strict=True))
        self.points = torch.rand(PARTICLES, 10, dtype=torch.float64, device=device)

    def outcome(self, point: Tensor):
        plan = (self.lower + (self.upper - self.lower) * point).unbind()
        return self.problem(dict(zip((*FLOWS, "Z"), plan, strict=True)), self.scenarios)

    def objective(self, point: Tensor) -> Tensor:
        return -self.outcome(point).objective.mean(1).min()

    def constraints(self, point: Tensor) -> Tensor:
        outcome = self.outcome(point)
        return torch.stack([*outcome.equalities.values(), *outcome.inequalities.values()])

    def step(self, step_size: float = 1e-6) -> int:
        points, variance = self.points, TEMPERATURE * step_size
        values, jacobian = vmap(self.constraints)(points), vmap(jacrev(self.constraints))(points)
        traces = vmap(hessian(self.constraints))(points).diagonal(dim1=2, dim2=3).sum(2)
        move = variance**0.5 * torch.randn_like(points) - step_size * vmap(jacrev(self.objective))(points)
        active = values > 0
        active[:, :EQUALITIES] = True
        jacobian = jacobian * active[:, :, None]
        gram = jacobian @ jacobian.mT + 1e-8 * torch.eye(7, device=points.device)
        aims = active * (values + variance / 2 * traces) + (jacobian @ move[:, :, None])[:, :, 0]
        self.points = (points + move - (torch.linalg.solve(gram, aims)[:, None] @ jacobian)[:, 0]).clamp(0, 1)
        return 1


def tuned(
    device: torch.device, compile: bool, dtype: torch.dtype = torch.float64, delta: float = 0.05
) -> Work:
    """A stage of the solver's own search, with its noise, step-size control and bounds."""
    engine = Engine(device, dtype, compile=compile)
    plans = Run.of(trace_problem(Pooling(delta)), Options(), Hooks(), engine).swarm
    table = CutTable.of(
        [Cut(atoms, np.zeros(ATOMS, dtype=int), np.full(ATOMS, 1 / ATOMS)) for atoms in SCENARIOS]
    )
    landscape = CutLandscape(plans.space, plans.losses, engine, rows=0)
    diffuser, data = Diffuser(engine, landscape, "plan"), [*map(engine.tensor, table)]
    swarm = Swarm.born_at(engine.uniform(10, PARTICLES), 0.3)
    cost, temperature = plans.cost(table), torch.full_like(swarm.reach, TEMPERATURE)

    if dtype == torch.float64:  # both versions have the same problem
        plain, points = Plain(device), swarm.position[:, :16]
        torch.testing.assert_close(landscape.outputs(points, *data)[0][0], vmap(plain.objective)(points.T))

    def stage() -> int:
        diffuser.run(swarm, temperature, STAGE, cost, data)
        return STAGE

    return stage


def rate(work: Work, device: torch.device, clock: Callable[[], float], least: float = 0.25) -> float:
    steps, start = 0, clock()
    while not steps or clock() - start < least:
        steps += work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    return PARTICLES * steps / (clock() - start)


def first_stage(arguments, cache: str, delta: float) -> list[str]:
    """In a fresh process, with `cache` for compiled code."""
    command = [sys.executable, "-m", "benchmarks.step", "--device", arguments.device, "--child", str(delta)]
    environment = os.environ | {"XDG_CACHE_HOME": cache, "TORCHINDUCTOR_CACHE_DIR": cache}
    ended = subprocess.run(
        command + ["--cpu-time"] * arguments.cpu_time, env=environment, stdout=subprocess.PIPE, check=True
    )
    return ended.stdout.decode().strip().split("|")


def processor_time() -> float:
    return time.process_time() + sum(os.times()[2:4])


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="the table has their median")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; one thread only")
    parser.add_argument("--child", type=float, help="time only the first stage, at this δ")
    arguments = parser.parse_args()
    warnings.filterwarnings("error", "The step runs without")
    torch.set_grad_enabled(False)
    device, clock = (
        torch.device(arguments.device),
        processor_time if arguments.cpu_time else time.perf_counter,
    )
    if arguments.child:
        limit_threads(1)
        work, before = tuned(device, True, delta=arguments.child), set(native.cache_directory().glob("*.so"))
        seconds = PARTICLES * STAGE / rate(work, device, clock, least=0)
        print(duration(seconds), len(set(native.cache_directory().glob("*.so")) - before), sep="|")
        return

    begin(arguments)
    versions = {
        "plain: `vmap` of `jacrev` and of the Hessian": Plain(device).step,
        "`compile=False`": tuned(device, False),
        "`compile=True`": tuned(device, True),
        "`compile=True`, float32": tuned(device, True, torch.float32),
    }
    threads = [arguments.threads] + [2 * arguments.threads] * (
        device.type == "cpu" and not arguments.cpu_time
    )
    rates = {(name, count): [] for count in threads for name in versions}
    for work in versions.values():
        work()
    for _ in range(arguments.rounds):  # in turn, so that a slow spell of the machine slows all alike
        for (name, count), measured in rates.items():
            limit_threads(count)
            measured.append(rate(versions[name], device, clock))
    medians = {key: statistics.median(measured) for key, measured in rates.items()}
    header(
        "Step", "Particle-steps a second", "Times the plain", *(f"Gain with {n} threads" for n in threads[1:])
    )
    for name in versions:
        speed, plain = medians[name, threads[0]], next(iter(medians.values()))
        gains = (f"{medians[name, count] / speed:.2f}" for count in threads[1:])
        row(name, f"{float(f'{speed:.3g}'):,.0f}", f"{speed / plain:.1f}", *gains)

    print()
    header("First stage with `compile=True`", "Time", "C libraries built")
    with tempfile.TemporaryDirectory() as cache:
        row("empty cache", *first_stage(arguments, cache, 0.05))
        row("a second process, with another δ", *first_stage(arguments, cache, 0.1))


if __name__ == "__main__":
    main()
