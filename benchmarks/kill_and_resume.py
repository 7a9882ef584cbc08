"""SIGKILL the command at random moments, run it again, and compare result.json with an unbroken run's.

Every third kill falls inside the writing of a checkpoint. Takes about 3 minutes on one core; Linux or macOS.
"""

import importlib
import json
import multiprocessing
import os
import random
import resource
import signal
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path

from benchmarks.harness import begin, header, parser_for, row
from torchrcc.app import cli
from torchrcc.running.checkpoint import Checkpoint

PROBLEMS = {
    "pooling": ["problem=pooling"],
    "newsvendor": ["problem=newsvendor", "prove=true"],
    "one_atom": ["problem=newsvendor", "method=one_atom"],
    "adhya1": ["problem=network", "problem.file=adhya1"],
}


def die(*_: object) -> None:
    os.kill(os.getpid(), signal.SIGKILL)


def die_after(seconds: float) -> None:
    """In CPU time, so that the moments stay spread over the run on a busy machine."""
    signal.signal(signal.SIGPROF, die)
    signal.setitimer(signal.ITIMER_PROF, seconds)


def die_while_writing(call: int) -> None:
    """At the given function call or return, counted over the writes of checkpoints only."""
    write, calls = Checkpoint._write, count()

    def watched(*arguments: object) -> None:
        sys.setprofile(lambda *_: next(calls) == call and die())
        write(*arguments)
        sys.setprofile(None)

    Checkpoint._write = watched


def calls_in_one_write(folder: Path) -> int:
    checkpoint, calls = Checkpoint(folder / "probe.zip", {}, 0.0), count()
    checkpoint._write(b"")
    sys.setprofile(lambda *_: next(calls))
    checkpoint._write(b"")
    sys.setprofile(None)
    return next(calls)


def run(arguments: list[str], directory: Path, doom: Callable[[], None] = lambda: None) -> tuple[int, float]:
    """The exit code and the CPU time. The process is forked, so that no kill is spent on Python's start."""

    def child() -> None:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        doom()
        sys.exit(cli.main([*arguments, "checkpoint_every=0", f"hydra.run.dir={directory}"]))

    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    return process.exitcode, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def killed_run(arguments: list[str], folder: Path, draw: Callable[[], Callable[[], None]]) -> Path:
    """The directory of a run that was killed. A moment that falls after the run's end is drawn again."""
    for _ in range(10):
        directory = Path(tempfile.mkdtemp(dir=folder))
        if run(arguments, directory, draw())[0] == -signal.SIGKILL:
            return directory
    raise RuntimeError(f"Ten runs of {arguments} ended before they could be killed.")


def study(name: str, arguments: list[str], kills: range, folder: Path, dice: random.Random) -> int:
    """Print one problem's row, and return how many of its runs came out differently."""
    code, seconds = run(arguments, folder / name)
    if code != 0:
        raise RuntimeError(f"The unbroken run of {name} exited with {code}.")
    expected = (folder / name / "result.json").read_bytes()
    rounds = len(json.loads(expected)["rounds"])
    calls = calls_in_one_write(folder) * max(rounds - 1, 1)  # the last round leaves no checkpoint
    writing = resumed = same = 0
    for kill in kills:
        if kill % 3 == 2:
            directory = killed_run(
                arguments, folder, lambda: partial(die_while_writing, dice.randrange(calls))
            )
            writing += 1
        else:
            directory = killed_run(arguments, folder, lambda: partial(die_after, dice.uniform(0, seconds)))
        same += run(arguments, directory)[0] == 0 and (directory / "result.json").read_bytes() == expected
        resumed += "Resumed from" in (directory / "torchrcc.log").read_text()
    row(name, rounds, len(kills), writing, resumed, same)
    return len(kills) - same


def main() -> int:
    parser = parser_for(__doc__, PROBLEMS)
    parser.add_argument("--kills", type=int, default=20, help="in all")
    arguments = parser.parse_args()
    settings = [f"{key}={value}" for key, value in begin(arguments).items()]
    for slow_to_import in ("torch._dynamo", "torchrcc.running.board"):
        importlib.import_module(slow_to_import)
    header("Problem", "Rounds", "Kills", "Inside a write", "Resumed from a checkpoint", "Same result.json")
    dice, wrong = random.Random(0), 0
    with tempfile.TemporaryDirectory() as folder:
        for at, name in enumerate(arguments.problems):
            kills = range(at, arguments.kills, len(arguments.problems))
            wrong += study(name, PROBLEMS[name] + settings, kills, Path(folder), dice)
    return int(wrong > 0)


if __name__ == "__main__":
    raise SystemExit(main())
