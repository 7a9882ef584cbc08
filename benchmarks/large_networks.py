"""Large pooling networks: profit against time beside two peers, time and memory by size, and safe plans.

Every plan is judged by benchmarks/peers/blending.py, and counts only if it meets the network's rules. The
peers are timed by CPU and torchrcc by the clock, so a busy machine favours the peers.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torchrcc
from benchmarks.fresh import peak_bytes
from benchmarks.harness import begin, duration, header, limit_threads, parser_for, row
from benchmarks.peers.alternating import alternate
from benchmarks.peers.blend_risks import product_risks
from benchmarks.peers.blending import Blending, Flows, by_ends
from benchmarks.peers.scip import solve_blending
from benchmarks.suites.large_networks import (
    DELTA,
    SHAPES,
    large_network,
    safe_on_whole_range,
    uncertain_network,
)
from benchmarks.suites.task import INEQUALITY_SLACK

PARTS = ("profit", "size", "uncertain")
SOLVERS = ("torchrcc", "alternating", "scip")
RISK_ACCURACY = 1e-6  # of the cone programme


class Run(NamedTuple):
    status: str
    flows: Flows
    bound: float | None
    seconds: float
    cpu_seconds: float
    megabytes: float


def _solve(document: dict, seconds: float, threads: int, options: dict) -> Run:
    limit_threads(threads)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "network.json")
        file.write_text(json.dumps(document), encoding="utf-8")
        start, cpu_start = time.perf_counter(), time.process_time()
        problem = torchrcc.NetworkProblem(file)
    result = torchrcc.solve(problem, time_limit=seconds, **options)
    taken = time.perf_counter() - start, time.process_time() - cpu_start
    peak = peak_bytes() / 1e6
    return Run(str(result.status), by_ends(problem.flows(result.x)), result.bound, *taken, peak)


def solved(document: dict, seconds: float, threads: int, options: dict) -> Run:
    """In a process of its own, so that the peak memory is this solve's and nothing is kept from the last."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_solve, document, seconds, threads, options).result()


def best_profit(rules: Blending, plans: list[Flows]) -> float | None:
    return max((rules.profit(plan) for plan in plans if rules.breach(plan) <= INEQUALITY_SLACK), default=None)


def shown(profit: float | None) -> str:
    return "none" if profit is None else f"{profit:,.2f}"


def profit_against_time(arguments: argparse.Namespace, options: dict) -> None:
    documents = {file.stem: json.loads(file.read_text(encoding="utf-8")) for file in arguments.files} or {
        f"{arcs} arcs, seed {seed}": large_network(arcs, seed)
        for arcs in arguments.arcs
        for seed in range(arguments.seeds)
    }
    times = sorted(arguments.times)
    header("Network", "Solver", *(f"Profit at {seconds:g} s" for seconds in times), "Bound")
    for name, document in documents.items():
        rules = Blending(document)
        for solver in arguments.only:
            if solver == "torchrcc":
                runs = [solved(document, seconds, arguments.threads, options) for seconds in times]
                cells = [
                    f"{shown(best_profit(rules, [run.flows]))} ({duration(run.seconds)})" for run in runs
                ]
                row(name, solver, *cells, shown(runs[-1].bound))
                continue
            if solver == "scip":
                plans, bound = solve_blending(rules, 0, times[-1])
            else:
                plans, bound = list(alternate(rules, 0, times[-1])), None
            found = [best_profit(rules, [plan for at, plan in plans if at <= seconds]) for seconds in times]
            row(name, solver, *map(shown, found), shown(bound))


def by_size(arguments: argparse.Namespace, options: dict) -> None:
    header("Arcs", "Status", "Profit", "Bound", "Time", "CPU time", "Peak memory")
    for arcs in arguments.sizes:
        document = large_network(arcs)
        run = solved(document, max(arguments.times), arguments.threads, options)
        profits = best_profit(Blending(document), [run.flows]), run.bound
        times = map(duration, (run.seconds, run.cpu_seconds))
        row(f"{arcs:,}", run.status, *map(shown, profits), *times, f"{run.megabytes:,.0f} MB")


def under_uncertainty(arguments: argparse.Namespace, options: dict) -> None:
    """The plan that is safe on the whole range is the best that any of the chosen solvers finds."""
    titles = "Seed", "Status", "Time", "Profit", "Greatest risk, by a cone programme", "Safe"
    header(*titles, "Profit, safe on the whole range", "Bound on that")
    for seed in range(arguments.seeds):
        document, seconds = uncertain_network(seed), max(arguments.times)
        run = solved(document, arguments.uncertain_seconds, arguments.threads, options)
        rules, certain = Blending(document), safe_on_whole_range(document)
        risk = max(product_risks(rules, run.flows).values())
        rival, strict = solved(certain, seconds, arguments.threads, options), Blending(certain)
        plans = [plan for _, plan in alternate(strict, 0, seconds)] if "alternating" in arguments.only else []
        plans += (
            [plan for _, plan in solve_blending(strict, 0, seconds)[0]] if "scip" in arguments.only else []
        )
        row(
            *(seed, run.status, duration(run.seconds), shown(best_profit(rules, [run.flows])), f"{risk:.6f}"),
            "yes" if risk <= DELTA + RISK_ACCURACY else "NO",
            *map(shown, (best_profit(strict, [rival.flows, *plans]), rival.bound)),
        )


def main() -> None:
    parser = parser_for(__doc__, PARTS, SOLVERS, seeds=1)
    sizes = {"type": int, "nargs": "+", "choices": list(SHAPES)}
    parser.add_argument("--arcs", **sizes, default=[400, 1000], help="for profit against time")
    parser.add_argument("--files", type=Path, nargs="+", default=[], help="JSON networks, in place of those")
    parser.add_argument("--sizes", **sizes, default=[100, 1000, 5000], help="for time and memory")
    parser.add_argument("--times", type=float, nargs="+", default=[5, 15, 60], help="limits, in seconds")
    parser.add_argument("--uncertain-seconds", type=float, default=300, help="the limit under uncertainty")
    arguments = parser.parse_args()
    options = begin(arguments)
    for part, table in zip(PARTS, (profit_against_time, by_size, under_uncertainty), strict=True):
        if part in arguments.problems:
            table(arguments, options)
            print()


if __name__ == "__main__":
    main()
