"""Models whose states come from `root`, beside the same models with Newton's method unrolled by hand.

Each time is the processor's, for a whole default solve that translates its model anew. SciPy's root finders
give the states again at every reported atom. The exit code is 1 if a value or a state is wrong.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.suites.engineering import MODELS
from benchmarks.suites.engineering_states import RootedPowerFlow, RootedReactorCooler
from torchrcc import Problem, Result, solve
from torchrcc.graph.memory import forget
from torchrcc.problems.newsvendor import Newsvendor

ROOTED = {"reactor_cooler": RootedReactorCooler, "acopf9": RootedPowerFlow}
TOLERANCE, STATE_TOLERANCE = 1e-4, 1e-9


def state_error(problem: Any, result: Result) -> float:
    """The largest difference from SciPy's states."""
    reported = [*result.risks.values(), *filter(None, [result.distribution])]
    errors = [
        np.abs(problem.found_states(result.x, atom) - problem.states_by_scipy(result.x, atom)).max()
        for each in reported
        for atom in each.atoms["w"]
    ]
    return float(np.max(errors))


def solves(make: Callable[[], Problem], seeds: int, keywords: dict) -> tuple[list[Result], str]:
    """The results, and their median time."""
    results, seconds = [], []
    for seed in range(seeds):
        forget()
        start = time.process_time()
        results.append(solve(make(), seed=seed, **keywords))
        seconds.append(time.process_time() - start)
    return results, duration(statistics.median(seconds))


def main() -> int:
    arguments = parser_for(__doc__, ROOTED, seeds=10).parse_args()
    keywords, misses = begin(arguments), 0
    solve(Newsvendor(), **keywords)  # the first solve pays for PyTorch's lazy imports
    header(
        "Model", "Known", "Worst seed", "Right", "With `root`", "Unrolled", "States differ from SciPy's by"
    )
    for name in arguments.problems:
        known, make = MODELS[name].known, ROOTED[name]
        results, seconds = solves(make, arguments.seeds, keywords)
        right = sum(each.status == "solved" and each.objective <= known * (1 + TOLERANCE) for each in results)
        error = np.max([state_error(make(), each) for each in results])
        misses += right < len(results) or not error <= STATE_TOLERANCE
        worst = max(each.objective for each in results)
        unrolled = solves(MODELS[name].make, arguments.seeds, keywords)[1]
        row(
            name, f"{known:.7g}", f"{worst:.7g}", f"{right}/{len(results)}", seconds, unrolled, f"{error:.1g}"
        )
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
