"""What TensorBoard's record adds to a solve, in CPU time. Takes about 2 minutes.

Two measures: the time inside the calls that log, and whole solves with and without them, which is noisier.
"""

import importlib
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import process_time

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row
from torchrcc.diffusion.swarm import Diffuser
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.pooling import Pooling

PROBLEMS = {"pooling": Pooling, "newsvendor": Newsvendor}


class Meter:
    """Adds up the time inside the functions that it watches, counting nested calls once."""

    def __init__(self) -> None:
        self.seconds, self._inside = 0.0, False

    def watch(self, function: Callable) -> Callable:
        def watched(*arguments: object) -> object:
            if self._inside:
                return function(*arguments)
            self._inside, start = True, process_time()
            answer = function(*arguments)
            self._inside, self.seconds = False, self.seconds + process_time() - start
            return answer

        return watched


def cpu_seconds(function: Callable, *arguments: object, **keywords: object) -> float:
    start = process_time()
    function(*arguments, **keywords)
    return process_time() - start


def measure(name: str, seeds: int, meter: Meter, options: dict) -> None:
    plain, logged, inside = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds):
            for times, log_dir in [(plain, None), (logged, folder)][:: -1 if seed % 2 else 1]:
                meter.seconds = 0.0
                times.append(
                    cpu_seconds(torchrcc.solve, PROBLEMS[name](), seed=seed, log_dir=log_dir, **options)
                )
                if log_dir:
                    inside.append(meter.seconds / times[-1])
        size = statistics.median(file.stat().st_size for file in Path(folder).iterdir())
    added = [with_it / without - 1 for without, with_it in zip(plain, logged, strict=True)]
    whole = f"{statistics.median(added):+.1%} ({min(added):+.1%} to {max(added):+.1%})"
    share = f"{statistics.median(inside):.1%}"
    row(name, duration(statistics.median(plain)), share, whole, f"{size / 1000:.0f} kB")


def main() -> int:
    arguments = parser_for(__doc__, PROBLEMS, seeds=4).parse_args()
    options, meter = begin(arguments), Meter()
    torchrcc.solve(Newsvendor(), max_rounds=1, **options)  # pays for PyTorch's own late imports
    loading = cpu_seconds(importlib.import_module, "torchrcc.running.board")
    from torchrcc.running.board import Board

    for owner, method in ((Diffuser, "_report"), (Board, "__init__"), (Board, "listen"), (Board, "finish")):
        setattr(owner, method, meter.watch(getattr(owner, method)))
    header("Problem", "A solve", "Inside the logging calls", "Whole solves: median (range)", "Events file")
    for name in arguments.problems:
        measure(name, arguments.seeds, meter, options)
    print(f"\nImporting TensorBoard adds {duration(loading)}, once in a process.")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
