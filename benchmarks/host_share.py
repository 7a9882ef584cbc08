"""The share of a solve that is spent on the host, which a GPU would not shorten. The rest is tensor work."""

import signal
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

import torchrcc

SAMPLE_EVERY = 0.002  # seconds: hundreds of samples in a short solve, at little cost to it

HOST_MODULES = (
    # The local solvers, with the evaluations that they ask for.
    "scipy",
    "highspy",
    "torchrcc.solvers.refinement",
    "torchrcc.solvers.highs",
    # Recording and translating.
    "torchrcc.model.recording",
    "torchrcc.graph.tracing",
    "torchrcc.graph.simplify",
    "torchrcc.graph.rewrite",
    "torchrcc.graph.scalarise",
    "torchrcc.graph.program",
    "torchrcc.graph.native",
)


def on_host(frame: FrameType | None) -> bool:
    """Whether this frame, or any of its callers, does the host's work."""
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(HOST_MODULES):
            return True
        frame = frame.f_back
    return False


def host_share(make: Callable[[], torchrcc.Problem], options: dict[str, Any]) -> float:
    """By sampling the stack of one solve. Call it in the main thread of a fresh process."""
    problem, seconds, last = make(), {True: 0.0, False: 0.0}, time.perf_counter()

    def sample(number: int, frame: FrameType | None) -> None:
        # A signal waits for a call into C to return, so each sample stands for all the time since the last.
        nonlocal last
        before, last = last, time.perf_counter()
        seconds[on_host(frame)] += last - before

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, SAMPLE_EVERY, SAMPLE_EVERY)
    try:
        torchrcc.solve(problem, prove=False, **options)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return seconds[True] / sum(seconds.values())
