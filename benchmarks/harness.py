"""What every benchmark shares: its options, the hardware line, a stopwatch and a table."""

import argparse
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

Value = TypeVar("Value")


def parser_for(
    description: str | None, problems: Iterable[str] = (), solvers: Iterable[str] = (), seeds: int = 0
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--device", default="cpu", help="where torchrcc runs; the peers use the CPU")
    parser.add_argument("--threads", type=int, default=1, help="for every solver")
    parser.add_argument("--compile", choices=("auto", "on", "off"), default="auto", help="of torchrcc's step")
    for flag, names in (("--problems", list(problems)), ("--only", list(solvers))):
        if names:
            parser.add_argument(
                flag, nargs="+", choices=names, default=names, metavar="NAME", help="any of these"
            )
    if seeds:
        parser.add_argument("--seeds", type=int, default=seeds, help="how many, counting from 0")
    return parser


def limit_threads(threads: int) -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = str(threads)  # for late loaders
    threadpool_limits(threads)
    torch.set_num_threads(threads)


def begin(arguments: argparse.Namespace) -> dict[str, Any]:
    """Set the threads, print the hardware, and return the keywords for torchrcc."""
    limit_threads(arguments.threads)
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text() if listing.exists() else "")
    card = f", {torch.cuda.get_device_name(arguments.device)}" if arguments.device.startswith("cuda") else ""
    print(
        f"Hardware: {model[1] if model else platform.machine()}{card}; threads: {arguments.threads}; "
        f"Python {platform.python_version()}, PyTorch {torch.__version__}.\n"
    )
    return {
        "device": arguments.device,
        "compile": {"auto": "auto", "on": True, "off": False}[arguments.compile],
    }


def timed(function: Callable[..., Value], *args: Any, **keywords: Any) -> tuple[Value, float]:
    start = time.perf_counter()
    return function(*args, **keywords), time.perf_counter() - start


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def tally(right: list[bool], seconds: list[float]) -> str:
    return f"{sum(right)}/{len(right)}, {duration(statistics.median(seconds))}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))
