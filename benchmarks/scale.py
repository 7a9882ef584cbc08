"""Large problems against known answers, with time and peak memory. Each runs in a fresh process."""

import json
import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torchrcc
from benchmarks.fresh import peak_bytes
from benchmarks.harness import begin, duration, header, limit_threads, parser_for, row, timed
from benchmarks.suites.large import DELTA, UncertainNetwork, wells
from benchmarks.suites.networks import network_task, read_document
from benchmarks.suites.robust import portfolio, suppliers
from tests.reference.cases import PLANS, TOLERANCE, PlanCase
from tests.reference.checks import check_plan
from torchrcc.network.problem import NetworkProblem

PARTICLES = 4096


def measured(problem: torchrcc.Problem, options: dict) -> tuple[torchrcc.Result, list[str]]:
    result, seconds = timed(torchrcc.solve, problem, **options)
    peak = peak_bytes()
    return result, [str(result.status), duration(seconds), f"{peak / 1e9:.2f} GB"]


def verdict(result: torchrcc.Result, answer: float, check: Callable[[], None]) -> list[str]:
    figures = [f"{result.objective:.7g}", f"{answer:.7g}"]
    try:
        check()
    except AssertionError as failure:
        return [*figures, f"wrong: {failure}"]
    return [*figures, "right" if abs(result.objective / answer - 1) <= TOLERANCE else "valid, not optimal"]


def known_case(make: Callable[[], PlanCase], options: dict, **more: int) -> list[str]:
    case = make()
    problem = case.build()
    result, cells = measured(problem, options | more)
    return cells + verdict(result, case.objective, lambda: check_plan(problem, result))


def uncertain_network(options: dict) -> list[str]:
    network = UncertainNetwork(read_document("foulds3"))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "foulds3.json"
        file.write_text(json.dumps(network.document()), encoding="utf-8")
        problem = NetworkProblem(file)
    result, cells = measured(problem, options)
    point = network.plant.point(problem.flows(result.x))

    def audit() -> None:
        loss = network_task("foulds3").value(point)
        assert abs(loss + result.objective) <= 1e-6, f"the plan's profit is {-loss:g}"
        for name, exact in network.risks(point).items():
            risk = result.risks[name]
            assert exact <= DELTA + 1e-9, f"the risk of {name} is {exact:g}"
            assert risk.lower - 1e-6 <= exact <= risk.upper + 1e-6, f"the bounds of {name} miss {exact:g}"

    from benchmarks.peers.scip import solve_network  # only now, to keep it out of the peak memory

    _, bound = solve_network(network.equivalent(), seed=0, seconds=20)
    return cells + verdict(result, -bound, audit)


CASES = {
    "variables100": partial(known_case, partial(wells, 100)),
    "variables1000": partial(known_case, partial(wells, 1000)),
    "parameters10": partial(known_case, partial(suppliers, 10)),
    "parameters100": partial(known_case, partial(suppliers, 100)),
    f"particles{PARTICLES}": partial(known_case, lambda: PLANS["B1"], particles=PARTICLES),
    f"particles{10 * PARTICLES}": partial(known_case, lambda: PLANS["B1"], particles=10 * PARTICLES),
    "portfolio20": partial(known_case, partial(portfolio, 20)),
    "foulds3": uncertain_network,
}


def run(name: str, threads: int, options: dict) -> list[str]:
    limit_threads(threads)
    return CASES[name](options)


def main() -> None:
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time", type=float, default=300, help="the time limit of each solve, in seconds")
    parser.set_defaults(threads=2)
    arguments = parser.parse_args()
    options = begin(arguments) | {"seed": arguments.seed, "time_limit": arguments.time}
    header("Problem", "Status", "Time", "Peak memory", "Objective", "Known answer", "Independent check")
    for name in arguments.problems:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row(name, *process.submit(run, name, arguments.threads, options).result())


if __name__ == "__main__":
    main()
