"""What a solve would ask of a GPU, counted on an imitation of one. It says nothing of a GPU's speed.

A launch is a tensor operation that is not a view, or the replay of a CUDA graph. A wait is a transfer either
way, a result whose size depends on the data, or a capture. The swarm has the CPU's size.
Takes some minutes, and several times as long with a baseline.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext

import torchrcc
from benchmarks.engineering import importing_from, unpacked
from benchmarks.fresh import in_fresh_process
from benchmarks.harness import header, limit_threads, parser_for, row
from benchmarks.suites.engineering import MODELS
from tests.diffusion.imitation import imitated_gpu
from torchrcc.problems.pooling import Pooling

NAMES = ["pooling", "speed_reducer", "dcopf9"]


def maker(name: str) -> Callable[[], torchrcc.Problem]:
    return Pooling if name == "pooling" else MODELS[name].make


def counted(name: str) -> tuple[Counter, str, str]:
    """The counts, the answer, and the file that torchrcc was imported from."""
    problem = maker(name)()
    with imitated_gpu() as gpu:
        result = torchrcc.solve(problem, prove=False, presolve=False)
    return gpu.counts, f"{result.status}, {result.objective:.7g}", torchrcc.__file__


def main() -> None:
    parser = parser_for(__doc__, ["pooling", *MODELS])
    parser.set_defaults(problems=NAMES)
    parser.add_argument("--baseline", metavar="COMMIT", help="also count this commit, such as c41281b")
    arguments = parser.parse_args()
    limit_threads(arguments.threads)
    header("Problem", "Version", "Launches", "Of them replays", "Waits", "Of them captures", "Answer")
    with unpacked(arguments.baseline) if arguments.baseline else nullcontext() as folder:
        for name in arguments.problems:
            for version in ["this", arguments.baseline] if folder else ["this"]:
                with nullcontext() if version == "this" else importing_from(folder):
                    counts, answer, package = in_fresh_process(counted, name)
                assert version == "this" or package.startswith(folder), "the baseline was not what ran"
                cells = (f"{counts[kind]:,}" for kind in ("launches", "replays", "waits", "captures"))
                row(name, version, *cells, answer)


if __name__ == "__main__":
    main()
