"""Solve small random problems whose risk jumps, and have each answer refereed in both directions.

The parameters are whole or mixed, the probabilities are round, and means may lie in ranges. No plan may be
unsafe, no exact bound beaten and no `infeasible` false, and 98% must be within 1e-3 of the global optimum.
A problem is drawn along several axes, and counts in one row of the table for each.
"""

import statistics
import time
from collections import defaultdict
from typing import Any, NamedTuple

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.peers.step_risks import Event, Optimum, global_optimum, overrun, shortage
from benchmarks.presolve import BOUND_TOLERANCE, beats, described
from benchmarks.suites.random_steps import AXES, RandomSteps
from torchrcc import Result

TOLERANCE = 1e-3
LEAST_SHARE_RIGHT = 0.98
VALUE_ROUNDING = 1e-9  # A value at risk on a step may be rounded to just below it.

UNSAFE, BOUND_BEATEN, FALSE_INFEASIBLE = "unsafe plan", "exact bound beaten", "false infeasible"
OFF_OPTIMUM, UNFINISHED, CRASH = "off the optimum", "unfinished", "crash"
NEVER_ALLOWED = UNSAFE, BOUND_BEATEN, FALSE_INFEASIBLE, CRASH
MISSES = *NEVER_ALLOWED, OFF_OPTIMUM, UNFINISHED
NO_PLAN, ALL = "no safe plan", "all"


class Trial(NamedTuple):
    kinds: list[str]
    misses: list[str]
    answers: str
    seconds: float


def _plan(result: Result) -> dict[str, float]:
    return {name: float(value) for name, value in result.x.items()}


def _promise(problem: RandomSteps, result: Result) -> Event | None:
    """The event whose risk the result says is within δ. A run that was stopped may promise one too."""
    if result.status == "infeasible":
        return None
    if problem.at_risk:
        return overrun(problem, result.objective * (1 + VALUE_ROUNDING), **_plan(result))
    promised = result.status == "solved" or result.risks["cover"].upper <= problem.delta
    return shortage(problem, **_plan(result)) if promised else None


def judge(problem: RandomSteps, result: Result, optimum: Optimum | None) -> list[str]:
    promise, solved = _promise(problem, result), result.status == "solved"
    checks = {
        UNSAFE: promise is not None and not promise.is_safe(problem.delta),
        UNFINISHED: not solved and result.status != "infeasible",
    }
    if optimum:
        exact = result.bound_exact and result.bound is not None
        checks |= {
            BOUND_BEATEN: exact and beats(problem, optimum.objective, result.bound, BOUND_TOLERANCE),
            FALSE_INFEASIBLE: result.status == "infeasible",
            OFF_OPTIMUM: solved and not abs(result.objective / optimum.objective - 1) <= TOLERANCE,
        }
    return [miss for miss in MISSES if checks.get(miss)]


def trial(seed: int, **options: Any) -> Trial:
    problem = RandomSteps(seed)
    optimum = global_optimum(problem)
    kinds = problem.kind.split(", ") + ([] if optimum else [NO_PLAN])
    refereed = f"Referee: {optimum.objective:.8g} at {optimum.plan}." if optimum else f"Referee: {NO_PLAN}."
    start = time.process_time()
    try:
        result = torchrcc.solve(problem, seed=seed, **options)
    except Exception as error:  # A crash is a miss, and the other seeds still count.
        return Trial(kinds, [CRASH], f"Solver: {type(error).__name__}: {error}. {refereed}", 0.0)
    seconds = time.process_time() - start
    found = judge(problem, result, optimum)
    answers = f"Solver: {described(result)}, at {_plan(result)}. {refereed}"
    if UNSAFE in found:
        answers += f" The plan's risk is {_promise(problem, result).risk():.9f}, for δ = {problem.delta:g}."
    return Trial(kinds, found, answers, seconds)


def misses(seed: int, **options: Any) -> list[str]:
    """What is wrong with the answer for one seed, each with both answers. The options go to `solve`."""
    outcome = trial(seed, **options)
    return [f"{miss}. {outcome.answers}" for miss in outcome.misses]


def summarise(kind: str, trials: list[Trial]) -> None:
    counts = (sum(miss in outcome.misses for outcome in trials) for miss in MISSES)
    seconds = [outcome.seconds for outcome in trials]
    right = sum(not outcome.misses for outcome in trials)
    row(kind, len(trials), right, *counts, duration(statistics.median(seconds)), duration(max(seconds)))


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=200, help="how many problems")
    parser.add_argument("--time-limit", type=float, default=60, help="of one solve, in seconds")
    parser.add_argument("--no-presolve", action="store_true", help="solve by the general search alone")
    parser.add_argument("--list", action="store_true", help="print every problem, and not only the misses")
    arguments = parser.parse_args()
    options = begin(arguments) | {"time_limit": arguments.time_limit, "presolve": not arguments.no_presolve}
    by_kind = defaultdict(list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        outcome = trial(seed, **options)
        for kind in [*outcome.kinds, ALL]:
            by_kind[kind].append(outcome)
        if outcome.misses or arguments.list:
            said = "; ".join(outcome.misses) or "right"
            about = f"Seed {seed} ({', '.join(outcome.kinds)}), {duration(outcome.seconds)}"
            print(f"- {about}: {said}. {outcome.answers}", flush=True)
    print()
    header("Kind", "Problems", "Right", *map(str.capitalize, MISSES), "Median CPU time", "Longest")
    for kind in [*(option for axis in AXES for option in axis), NO_PLAN, ALL]:
        if kind in by_kind:
            summarise(kind, by_kind[kind])
    wrong = [outcome.misses for outcome in by_kind[ALL] if outcome.misses]
    forbidden = any(miss in NEVER_ALLOWED for found in wrong for miss in found)
    return int(forbidden or arguments.count - len(wrong) < LEAST_SHARE_RIGHT * arguments.count)


if __name__ == "__main__":
    raise SystemExit(main())
