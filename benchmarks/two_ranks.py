"""One rank against two on gloo, one thread each, with the traffic and an estimate for 8 and 64 GPUs.

It needs two idle cores, and takes about 2 minutes.
"""

import json
import logging.handlers
import math
import os
import socket
import tempfile
import time
from pathlib import Path

import torch.distributed as dist
import torch.multiprocessing

import torchrcc
from benchmarks.harness import begin, duration, header, limit_threads, parser_for, row, timed
from benchmarks.suites.rugged import RUGGED
from torchrcc.diffusion.swarm import Diffuser
from torchrcc.problems.pooling import Pooling

# Each problem with its swarm's size and its optimum. The swarm dominates the first, and not the second.
PROBLEMS = {
    "rastrigin10": (RUGGED["rastrigin10"].problem, 65_536, 0.0),
    "pooling": (Pooling, 4096, 21_755.79),
}
# What the estimate assumes of a cluster: a collective's cost for each doubling of the ranks, and the link.
LATENCY, BYTES_PER_SECOND, SWARM_SECONDS = 100e-6, 1e9, 600


def time_the_swarm(figures: dict) -> None:
    run = Diffuser.run

    def watched(self, swarm, temperature, steps, *arguments, **keywords):
        start = time.perf_counter()
        swarm = run(self, swarm, temperature, steps, *arguments, **keywords)
        figures["swarm"] += time.perf_counter() - start
        figures["steps"] += steps
        return swarm

    Diffuser.run = watched


def rank_main(rank: int, size: int, name: str, particles: int, options: dict, folder: Path) -> None:
    limit_threads(1)
    build, _, _ = PROBLEMS[name]
    torchrcc.solve(build(), particles=16, max_rounds=1, **options)  # pays for PyTorch's own late imports
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    records, log = logging.handlers.BufferingHandler(10_000), logging.getLogger("torchrcc")
    log.addHandler(records)
    log.setLevel(logging.INFO)
    figures = {"swarm": 0.0, "steps": 0}
    time_the_swarm(figures)
    dist.barrier()
    result, figures["seconds"] = timed(
        torchrcc.solve, build(), particles=particles, distributed=True, **options
    )
    _, sent, figures["exchanges"] = records.buffer[-1].args
    total = torch.tensor(sent)
    dist.all_reduce(total)  # rank 0 sends the orders, and each rank its findings
    figures["bytes"] = total.item() / size
    figures |= {"status": result.status, "objective": result.objective}
    if rank == 0:
        (folder / "figures.json").write_text(json.dumps(figures))
    dist.destroy_process_group()


def measure(size: int, name: str, particles: int, options: dict) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(rank_main, (size, name, particles, options, Path(folder)), size)
        return json.loads(Path(folder, "figures.json").read_text())


def estimate(one: dict, two: dict, ranks: int) -> tuple[float, float]:
    """The seconds spent on exchanges, and the speed-up, for a swarm that takes SWARM_SECONDS on one GPU."""
    serial = one["seconds"] - one["swarm"]
    talk = two["exchanges"] * LATENCY * math.log2(ranks) + two["bytes"] * (ranks - 1) / BYTES_PER_SECOND
    return talk, (serial + SWARM_SECONDS) / (serial + SWARM_SECONDS / ranks + talk)


def main() -> int:
    parser = parser_for(__doc__, PROBLEMS)
    parser.add_argument("--particles", type=int, help="in place of each problem's own number")
    arguments = parser.parse_args()
    options, runs, wrong = begin(arguments), {}, 0
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)  # loopback
    titles = "Time", "Speed-up", "In the swarm", "A step", "Exchanges", "Sent by a rank", "Answer"
    header("Problem", "Particles", "Ranks", *titles)
    for name in arguments.problems:
        _, particles, optimum = PROBLEMS[name]
        particles = arguments.particles or particles
        runs[name] = [measure(size, name, particles, options) for size in (1, 2)]
        for size, run in enumerate(runs[name], 1):
            close = math.isclose(run["objective"], optimum, rel_tol=2e-4, abs_tol=1e-4)
            wrong += not (right := close and run["status"] == "solved")
            times = duration(run["seconds"]), f"{runs[name][0]['seconds'] / run['seconds']:.2f}"
            swarm = f"{run['swarm'] / run['seconds']:.0%}", duration(run["swarm"] / run["steps"])
            traffic = (run["exchanges"], f"{run['bytes'] / 1e6:.2f} MB") if size > 1 else ("-", "-")
            answer = "right" if right else f"wrong: {run['status']}, {run['objective']:.7g}"
            row(name, f"{particles:,}", size, *times, *swarm, *traffic, answer)
    print(f"\nAn estimate, not a measurement, for a swarm that takes {SWARM_SECONDS} s on one GPU:\n")
    header("Problem", "Not shared", "Exchanges, 8 GPUs", "Speed-up", "Exchanges, 64 GPUs", "Speed-up")
    for name, (one, two) in runs.items():
        estimates = [estimate(one, two, ranks) for ranks in (8, 64)]
        cells = [cell for talk, gain in estimates for cell in (duration(talk), f"{gain:.1f}")]
        row(name, duration(one["seconds"] - one["swarm"]), *cells)
    return int(wrong > 0)


if __name__ == "__main__":
    raise SystemExit(main())
