"""A solve in a fresh process, where nothing is translated yet. Importing is left out of its time."""

import multiprocessing
import re
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torchrcc
from benchmarks.harness import timed

Value = TypeVar("Value")


@dataclass(frozen=True)
class Solve:
    status: str
    objective: float
    safe: bool  # no constraint is broken, and every risk's upper bound is within its δ
    seconds: float
    peak_bytes: int
    package: str  # the file that torchrcc was imported from


def in_fresh_process(function: Callable[..., Value], *args: Any) -> Value:
    """The process inherits `sys.path` and the environment, and with it the limit on threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *args).result()


def fresh_solve(make: Callable[[], torchrcc.Problem], **options: Any) -> Solve:
    return in_fresh_process(_solve, make, options)


def warm_up(**options: Any) -> None:
    """Build the SIMD interpreter, which is done once on a computer and is no part of a solve's time."""
    in_fresh_process(_solve, _small_network, options)


def _small_network() -> torchrcc.Problem:
    return torchrcc.NetworkProblem("haverly1")


def _solve(make: Callable[[], torchrcc.Problem], options: dict[str, Any]) -> Solve:
    result, seconds = timed(torchrcc.solve, make(), prove=False, **options)
    safe = not result.breaches and all(risk.upper <= risk.delta for risk in result.risks.values())
    return Solve(str(result.status), result.objective, safe, seconds, peak_bytes(), torchrcc.__file__)


def peak_bytes() -> int:
    """Linux's `ru_maxrss` starts at the parent's size, so there it is read from /proc."""
    status = Path("/proc/self/status")
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return 1024 * int(peak[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
