"""What TensorBoard's record adds to a solve: the same solve with and without it, in turn. About 2 minutes."""

import importlib
import statistics
import tempfile
from pathlib import Path
from time import process_time

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row
from torchrcc.problems.newsvendor import Newsvendor
from torchrcc.problems.pooling import Pooling

PROBLEMS = {"pooling": Pooling, "newsvendor": Newsvendor}


def cpu_seconds(name: str, **keywords: object) -> float:
    start = process_time()
    torchrcc.solve(PROBLEMS[name](), **keywords)
    return process_time() - start


def main() -> int:
    arguments = parser_for(__doc__, PROBLEMS, seeds=5).parse_args()
    options = begin(arguments)
    cpu_seconds("newsvendor", max_rounds=1, **options)  # pays for PyTorch's own late imports
    start = process_time()
    importlib.import_module("torchrcc.app.board")
    loading = process_time() - start
    header("Problem", "CPU time without", "With", "Added: median", "Least to most", "Events file")
    for name in arguments.problems:
        plain, logged = [], []
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(arguments.seeds):
                turns = [(plain, None), (logged, folder)]
                for times, log_dir in turns[:: -1 if seed % 2 else 1]:
                    times.append(cpu_seconds(name, seed=seed, log_dir=log_dir, **options))
            size = statistics.median(file.stat().st_size for file in Path(folder).iterdir())
        added = [with_it / without - 1 for without, with_it in zip(plain, logged, strict=True)]
        shares = f"{statistics.median(added):+.1%}", f"{min(added):+.1%} to {max(added):+.1%}"
        medians = (duration(statistics.median(times)) for times in (plain, logged))
        row(name, *medians, *shares, f"{size / 1000:.0f} kB")
    print(f"\nImporting TensorBoard adds {duration(loading)}, once in a process.")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
