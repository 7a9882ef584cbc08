"""Time and memory against the number of rows. Each size is solved in a process of its own.

Three products are stocked against their demands, a price and a share that spoils: five parameters. The profit
is kinked in them, and a limit on the stock that spoils is curved.
"""

import multiprocessing
import time

import numpy as np
import torch

from benchmarks.fresh import peak_bytes
from benchmarks.harness import begin, duration, header, limit_threads, parser_for, row
from torchrcc import Outcome, Problem, SampleSet, Variable, solve

RADII = {"tested": None, "radius": 0.002, "rows": 0.0}


class Stocks(Problem):
    def __init__(self, count, radius):
        random = np.random.default_rng(0)
        demand = [100, 80, 60] * random.lognormal(0, 0.15, (count, 3)) * random.lognormal(0, 0.1, (count, 1))
        rows = {"demand": demand, "price": random.normal(10, 0.5, count), "spoilt": random.beta(4, 36, count)}
        support = {"demand": (0, None), "spoilt": (0, 1)}
        super().__init__(
            {"stock": Variable(0, 200, shape=3)}, SampleSet(rows, support, radius), maximize=True
        )

    def forward(self, x, w):
        sales = torch.minimum((1 - w["spoilt"]) * x["stock"], w["demand"]).sum()
        waste = w["spoilt"] * w["price"] * x["stock"].sum()
        return Outcome(w["price"] * sales - 5 * x["stock"].sum(), chance={"waste": waste - 400})


def measured(count, radius, threads, keywords):
    limit_threads(threads)
    began = time.process_time()
    result = solve(Stocks(count, radius), **keywords)
    peak = peak_bytes() / 1e9
    return result.status, result.objective, time.process_time() - began, peak


def main():
    parser = parser_for(__doc__, RADII)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000])
    arguments = parser.parse_args()
    keywords = begin(arguments)
    header("Set", "Rows", "Status", "Profit", "CPU time", "Times the first", "Peak memory")
    for name in arguments.problems:
        first = None
        for count in arguments.rows:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                status, profit, seconds, peak = pool.apply(
                    measured, (count, RADII[name], arguments.threads, keywords)
                )
            first = first or seconds
            row(
                name,
                f"{count:,}",
                status,
                f"{profit:.6g}",
                duration(seconds),
                f"{seconds / first:.2g}",
                f"{peak:.2g} GB",
            )


if __name__ == "__main__":
    main()
