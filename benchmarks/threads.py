"""The default thread count against one thread, alone and beside a process that keeps one core busy.

Each solve runs in a fresh process. The two counts take turns, and the median of each is shown.
"""

import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from unittest.mock import patch

import torch

from benchmarks.fresh import fresh_solve, in_fresh_process, warm_up
from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.suites.engineering import MODELS
from torchrcc import NetworkProblem
from torchrcc.problems.pooling import Pooling

CASES = {
    "adhya1": (partial(NetworkProblem, "adhya1"), {}),
    "pooling": (Pooling, {}),
    "ten_bar": (MODELS["ten_bar"].make, {}),
    "particles16384": (Pooling, {"particles": 16384}),
}
COUNT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def thread_count(count: int | None) -> Iterator[None]:
    """For the processes started meanwhile. With None, each library chooses for itself."""
    others = {name: value for name, value in os.environ.items() if name not in COUNT_VARIABLES}
    with patch.dict(os.environ, others | dict.fromkeys(COUNT_VARIABLES if count else (), str(count)), True):
        yield


@contextmanager
def busy_core() -> Iterator[None]:
    # It watches its parent, so that it also ends if the benchmark is killed.
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(100_000))"
    with subprocess.Popen([sys.executable, "-c", spin]) as process:
        try:
            yield
        finally:
            process.kill()


def default_count() -> int:
    return torch.get_num_threads()


def median_times(name: str, seeds: int, counts: tuple[int | None, ...], options: dict) -> list[float]:
    make, more = CASES[name]
    times: list[list[float]] = [[] for _ in counts]
    for seed in range(seeds):
        for count, taken in zip(counts, times, strict=True):
            with thread_count(count):
                taken.append(fresh_solve(make, seed=seed, **options, **more).seconds)
    return [statistics.median(taken) for taken in times]


def main() -> None:
    arguments = parser_for(__doc__, CASES, seeds=3).parse_args()
    options = begin(arguments)
    warm_up(**options)
    with thread_count(None):
        default = in_fresh_process(default_count)
    header("Problem", "Machine", f"Threads: {arguments.threads}", f"The default, {default}", "Ratio")
    for name in arguments.problems:
        for load, beside in (("alone", nullcontext), ("one core busy", busy_core)):
            with beside():
                fixed, free = median_times(name, arguments.seeds, (arguments.threads, None), options)
            row(name, load, duration(fixed), duration(free), f"{free / fixed:.2f}")


if __name__ == "__main__":
    main()
