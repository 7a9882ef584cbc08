"""Solve small random problems that are linear in the scenario, with and without the presolve.

Both routes must solve each problem and agree to 1e-4, neither's exact bound may be beaten by the other's
plan, and an audit without the presolve must not refute the presolve's plan. A problem is drawn along several
axes, and counts in one row of the table for each.
"""

import math
import statistics
from collections import defaultdict
from typing import Any, NamedTuple

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row, timed
from benchmarks.suites.random_linear import AXES, random_linear
from torchrcc import Problem, Result

TOLERANCE = 1e-4
BOUND_TOLERANCE = 1e-6  # A plan may break a constraint by this much, and so may pass a true bound.


class Comparison(NamedTuple):
    faults: list[str]
    answers: str = "There are no answers."
    seconds: tuple[float, float] | None = None  # with the presolve, and without


def beats(problem: Problem, value: float, other: float, tolerance: float) -> bool:
    gain = value - other if problem.maximize else other - value
    return gain > tolerance * abs(value)


def breaks_bound(problem: Problem, plan: Result, bounded: Result) -> bool:
    comparable = plan.status == "solved" and bounded.bound_exact and bounded.bound is not None
    return comparable and beats(problem, plan.objective, bounded.bound, BOUND_TOLERANCE)


def described(result: Result) -> str:
    bound = "no bound" if result.bound is None else f"bound {result.bound:.8g}"
    return f"{result.status}, {result.objective:.8g}, {bound}{' (exact)' if result.bound_exact else ''}"


def compare(problem: Problem, options: dict[str, Any]) -> Comparison:
    presolved, presolved_seconds = timed(torchrcc.solve, problem, presolve=True, **options)
    general, general_seconds = timed(torchrcc.solve, problem, presolve=False, **options)
    audited = torchrcc.audit(problem, presolved.x, presolve=False, **options)
    checks = {
        "the statuses differ": presolved.status != general.status,
        "neither solves it": "solved" not in (presolved.status, general.status),
        "the objectives differ": not math.isclose(presolved.objective, general.objective, rel_tol=TOLERANCE),
        "the presolve's bound is beaten": breaks_bound(problem, general, presolved),
        "the general bound is beaten": breaks_bound(problem, presolved, general),
        "the audit refutes the plan": audited.status == "infeasible",
        "the audit guarantees less": beats(problem, presolved.objective, audited.objective, TOLERANCE),
    }
    answers = (
        f"With the presolve: {described(presolved)}. Without: {described(general)}. "
        f"Audit: {audited.status}, {audited.objective:.8g}."
    )
    faults = [fault for fault, found in checks.items() if found]
    return Comparison(faults, answers, (presolved_seconds, general_seconds))


def summarise(kind: str, comparisons: list[Comparison]) -> None:
    agreeing = sum(not comparison.faults for comparison in comparisons)
    times = [comparison.seconds for comparison in comparisons if comparison.seconds]
    medians = [duration(statistics.median(route)) for route in zip(*times, strict=True)]
    row(kind, len(comparisons), agreeing, *(medians or ["none", "none"]))


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=300, help="how many problems")
    parser.add_argument("--time-limit", type=float, default=120, help="of one solve, in seconds")
    arguments = parser.parse_args()
    options = begin(arguments) | {"time_limit": arguments.time_limit}
    by_kind = defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        problem = random_linear(seed)
        try:
            comparison = compare(problem, options)
        except Exception as error:  # A crash is a disagreement, and the other seeds still count.
            comparison = Comparison([f"{type(error).__name__}: {error}"])
        for kind in [*problem.kind.split(", "), "all"]:
            by_kind[kind].append(comparison)
        if comparison.faults:
            faults = "; ".join(comparison.faults)
            print(f"- Seed {seed} ({problem.kind}): {faults}. {comparison.answers}", flush=True)
    print()
    header("Kind", "Problems", "Agreeing", "Median time with the presolve", "Without")
    for kind in [*(option for axis in AXES for option in axis), "all"]:
        if kind in by_kind:
            summarise(kind, by_kind[kind])
    return int(any(comparison.faults for comparison in by_kind["all"]))


if __name__ == "__main__":
    raise SystemExit(main())
