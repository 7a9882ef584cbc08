"""Nine engineering models against an earlier commit, a plain batched loop and a conic solver.

Each solve runs in a fresh process with `prove=False`. Its time includes translating the model, and leaves out
importing. A seed is right if it ends "solved" at the known value, to 1e-4, or at a better one. The models are
written after those that they name. Their numbers are not all checked against print, and most deviations are
invented.
"""

import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest.mock import patch

from benchmarks.fresh import Solve, fresh_solve, in_fresh_process, warm_up
from benchmarks.harness import begin, duration, header, parser_for, row, tally, timed
from benchmarks.host_share import host_share
from benchmarks.suites.engineering import MODELS, Model

NAMES = [name for name in MODELS if name != "acopf9"]  # which is in `time_limit`
TOLERANCE = 1e-4


def shortfall(model: Model, objective: float) -> float:
    """How much worse than the known value, as a share of it."""
    return (objective - model.known) / abs(model.known) * (-1 if model.make().maximize else 1)


def is_right(model: Model, solve: Solve) -> bool:
    return solve.status == "solved" and solve.safe and shortfall(model, solve.objective) <= TOLERANCE


@contextmanager
def unpacked(commit: str) -> Iterator[str]:
    """A temporary folder that holds the package as it was at a commit of this repository."""
    command = ["git", "archive", "--end-of-options", commit, "torchrcc"]
    archive = subprocess.run(command, cwd=Path(__file__).parent.parent, stdout=subprocess.PIPE, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield folder


@contextmanager
def importing_from(folder: str) -> Iterator[None]:
    """For the fresh processes that are started meanwhile."""
    with patch.object(sys, "path", [folder, *sys.path]):
        yield


def baseline_solves(model: Model, folder: str, seeds: int, options: dict) -> list[Solve]:
    with importing_from(folder):
        solves = [fresh_solve(model.make, seed=seed, **options) for seed in range(seeds)]
    assert all(solve.package.startswith(folder) for solve in solves), "the baseline was not what ran"
    return solves


# The peers are imported late, since every fresh process imports this module.
def plain_cell(name: str) -> str:
    from benchmarks.peers.plain_loop import plain_loop

    plain_loop(MODELS["youn_choi"].make())  # autograd imports much on its first use
    objective, seconds = timed(plain_loop, MODELS[name].make())
    return f"{objective:.7g}, {duration(seconds)}"


def conic_cell(name: str) -> str:
    from benchmarks.peers import cones

    solver = {"dcopf9": cones.dc_power_flow, "mpc": cones.converter}.get(name)
    if solver is None:
        return "-"
    objective, seconds = timed(solver, MODELS[name].make())
    return f"{objective:.7g}, {duration(seconds)}"


def seeds_cell(model: Model, solves: list[Solve]) -> str:
    return tally([is_right(model, solve) for solve in solves], [solve.seconds for solve in solves])


def median_time(solves: list[Solve]) -> float:
    return statistics.median(solve.seconds for solve in solves)


def main() -> int:
    parser = parser_for(__doc__, NAMES, seeds=10)
    parser.add_argument("--baseline", metavar="COMMIT", help="also time this commit, such as c41281b")
    parser.add_argument("--baseline-seeds", type=int, default=1, help="how many, counting from 0")
    arguments = parser.parse_args()
    options, ratios, misses = begin(arguments), [], 0
    with unpacked(arguments.baseline) if arguments.baseline else nullcontext() as folder:
        warm_up(**options)
        if folder:
            with importing_from(folder):
                warm_up(**options)
        compared = [arguments.baseline, "Times faster"] if folder else []
        header("Model", "Known", "Worst seed", "torchrcc", "On the host", *compared, "Local loop", "Conic")
        for name in arguments.problems:
            model = MODELS[name]
            solves = [fresh_solve(model.make, seed=seed, **options) for seed in range(arguments.seeds)]
            misses += sum(not is_right(model, solve) for solve in solves)
            worst = max(solves, key=lambda solve: shortfall(model, solve.objective))
            cells = [f"{model.known:.7g}", f"{worst.objective:.7g}", seeds_cell(model, solves)]
            cells.append(f"{in_fresh_process(host_share, model.make, options):.0%}")
            if folder:
                earlier = baseline_solves(model, folder, arguments.baseline_seeds, options)
                ratios.append(median_time(earlier) / median_time(solves))
                cells += [seeds_cell(model, earlier), f"{ratios[-1]:.1f}"]
            row(name, *cells, in_fresh_process(plain_cell, name), conic_cell(name))
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"\nTimes faster: {mean:.1f} in the geometric mean, and at least {min(ratios):.1f}.")
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
