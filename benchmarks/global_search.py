"""Deterministic global optimisation. Each peer gets the time that torchrcc took on that problem and seed."""

import argparse
import statistics
from collections import Counter
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

import torchrcc
from benchmarks.harness import begin, header, parser_for, row, tally, timed
from benchmarks.peers.native import Native
from benchmarks.peers.scip import solve_network
from benchmarks.peers.searches import SEARCHES, search
from benchmarks.suites.cec import CEC
from benchmarks.suites.networks import NETWORKS
from benchmarks.suites.rugged import RUGGED
from benchmarks.suites.task import Task
from torchrcc.diffusion import annealing

SUITES = {"cec": CEC, "rugged": RUGGED, "networks": NETWORKS}
TASKS = CEC | RUGGED | NETWORKS
# The temperature, and whether the worst particles are replaced by children of the better ones.
OURS = {"torchrcc": (1, True), "noiseless": (0, True), "childless": (1, False), "neither": (0, False)}

Run = tuple[float, float]  # the best feasible value, and the seconds taken


def run_torchrcc(task: Task, seed: int, options: dict, version: str = "torchrcc") -> Run:
    problem, (temperature, breeds) = task.problem(), OURS[version]
    with nullcontext() if breeds else patch.object(annealing, "_renew", lambda _, swarm, *rest: swarm):
        result, seconds = timed(torchrcc.solve, problem, seed=seed, temperature=temperature, **options)
    return task.value(task.point(problem, result.x)), seconds


def run_peer(name: str, native: Native, seed: int, allowed: float) -> Run:
    task = native.task
    if name == "scip":
        (point, _), seconds = timed(solve_network, task.plant, seed, allowed, task.target)
    else:
        point, seconds = timed(search, name, native, seed, allowed)
    return np.inf if point is None else task.value(point), seconds


def compare(
    task: Task, solvers: list[str], arguments: argparse.Namespace, options: dict
) -> dict[str, list[Run]]:
    runs: dict[str, list[Run]] = {name: [] for name in solvers}
    native = Native(task) if set(solvers) - set(OURS) else None
    for seed in range(arguments.seeds):
        allowed = arguments.time
        for name in solvers:
            if name in OURS:
                runs[name].append(run_torchrcc(task, seed, options, name))
                allowed = min(allowed, runs[name][-1][1]) if name == "torchrcc" else allowed
            elif seed < (arguments.peer_seeds or arguments.seeds):
                runs[name].append(run_peer(name, native, seed, allowed))
    return runs


def cell(task: Task, runs: list[Run]) -> str:
    values, seconds = zip(*runs, strict=True)
    gap = statistics.median(values) - task.optimum
    shortfall = (
        "" if task.optimum + gap <= task.target else f", gap {gap:.3g}" if gap < np.inf else ", infeasible"
    )
    return tally([value <= task.target for value in values], seconds) + shortfall


def table(tasks: dict[str, Task], solvers: list[str], arguments: argparse.Namespace, options: dict) -> None:
    header("Problem", *solvers)
    reliable = Counter()
    for name, task in tasks.items():
        runs = compare(task, solvers, arguments, options)
        row(name, *(cell(task, runs[solver]) for solver in solvers))
        for solver in solvers:
            reliable[solver] += statistics.mean(value <= task.target for value, _ in runs[solver]) >= 0.9
    row("Solved in 90% of seeds", *(f"{reliable[solver]} of {len(tasks)}" for solver in solvers))
    print()


def main() -> None:
    solvers = [*OURS, *SEARCHES, "scip"]
    parser = parser_for(__doc__, [*SUITES, *TASKS], solvers, seeds=3)
    parser.set_defaults(problems=list(SUITES), only=None)
    parser.add_argument("--time", type=float, default=30, help="the most seconds for one run of a peer")
    parser.add_argument("--peer-seeds", type=int, help="run the peers on only so many of the seeds")
    arguments = parser.parse_args()
    options = begin(arguments)
    if set(OURS) & set(arguments.only or OURS):
        _, first = run_torchrcc(CEC["g24"], 0, options)
        print(f"The first solve of the process, left out below, takes {first:.2g} s.")
    print("Each cell: seeds that reach the optimum, median time, and the median gap if that is a miss.\n")
    for suite, members in SUITES.items():
        tasks = {name: task for name, task in members.items() if {suite, name} & set(arguments.problems)}
        asked = arguments.only or ["torchrcc", *SEARCHES, "scip"]
        chosen = [name for name in solvers if name in asked and (name != "scip" or suite == "networks")]
        if tasks and chosen:
            table(tasks, chosen, arguments, options)


if __name__ == "__main__":
    main()
