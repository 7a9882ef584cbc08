"""What the default proof adds to a solve. The aim is at most twice the time, plus a second."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.suites.engineering import MODELS
from torchrcc import NetworkProblem, Problem, Result, solve
from torchrcc.graph.memory import forget
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.pooling import Pooling
from torchrcc.problems.reactor import Reactor
from torchrcc.results.evidence import proofs

PROBLEMS: dict[str, Callable[[], Problem]] = {
    "newsvendor": Newsvendor,
    "pooling": Pooling,
    "reactor": Reactor,
    "tutorial": lambda: NetworkProblem(Path(__file__).parent.parent / "examples/plant.yaml"),
} | {name: model.make for name, model in MODELS.items()}


def solved(name: str, **keywords: Any) -> tuple[Result, float]:
    forget()  # or the second solve would reuse what the first translated
    start = time.process_time()
    return solve(PROBLEMS[name](), **keywords), time.process_time() - start


def main() -> None:
    arguments = parser_for(__doc__, PROBLEMS).parse_args()
    keywords = begin(arguments)
    solved("newsvendor", **keywords)  # the first solve pays for PyTorch's lazy imports
    header("Problem", "`prove=False`", "Default", "Claims proved", "Objective given up", "Within the aim")
    for name in arguments.problems:
        (plain, before), (result, after) = solved(name, prove=False, **keywords), solved(name, **keywords)
        given_up = abs(result.objective - plain.objective) / abs(plain.objective)
        proved = f"{sum(proofs(result))} of {len(proofs(result))}"
        in_time = "yes" if after <= 2 * before + 1 else "no"
        row(name, duration(before), duration(after), proved, f"{given_up:.1g}", in_time)


if __name__ == "__main__":
    main()
