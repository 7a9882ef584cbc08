"""How far a solve overruns `time_limit`, and what it returns by then. Each row is a fresh process."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.fresh import fresh_solve, warm_up
from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.suites.engineering import MODELS
from benchmarks.suites.many_limits import ManyLimits
from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable
from torchrcc.problems.pooling import Pooling

ALLOWED_SHARE, ALLOWED_SECONDS = 0.2, 3.0  # an overrun may reach the larger of the two


class Cover(Problem):
    """The least cover of a sum of many parameters. The sum is curved, so no closed form applies."""

    def __init__(self, size: int, covariance: bool = False, **stated: Any) -> None:
        matrix = 0.01 * (0.7 * np.eye(size) + 0.3) if covariance else None
        known = MomentSet({"z": Uncertain(shape=size, **stated)}, covariance=matrix)
        super().__init__({"cover": Variable(0, 10 * size)}, known)
        self.reach = stated["upper"]

    def forward(self, x: Any, w: Any) -> Outcome:
        return Outcome(x["cover"], chance={"short": (w["z"] / self.reach).sinh().sum() - x["cover"]})


CASES = {
    "acopf9": MODELS["acopf9"].make,
    "batch_reactor": MODELS["batch_reactor"].make,
    "mpc_joint": partial(MODELS["mpc"].make, joint=True),
    "limits200": partial(ManyLimits, 200),
    "pooling": partial(Pooling, delta=0.03),
    "variances300": partial(Cover, 300, lower=-1, upper=1, mean=0, std=0.1),
    "variances1000": partial(Cover, 1000, lower=-1, upper=1, mean=0, std=0.1),
    "skewed1000": partial(Cover, 1000, lower=0, upper=1, mean=np.linspace(0.05, 0.2, 1000), std=0.2),
    "covariance60": partial(Cover, 60, covariance=True, lower=-1, upper=1, mean=0),
    "integers100": partial(Cover, 100, lower=0, upper=10, mean=3.3, std=1.5, integer=True),
}


def main() -> int:
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--limits", type=float, nargs="+", default=[1, 10, 120], help="in seconds")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    options, misses = begin(arguments), 0
    warm_up(**options)
    header(
        "Problem",
        "Limit",
        "Time",
        "Within 20% or 3 s",
        "Status",
        "Objective",
        "Shown to be safe",
        "Peak memory",
    )
    for name in arguments.problems:
        for limit in sorted(arguments.limits):
            solve = fresh_solve(CASES[name], seed=arguments.seed, time_limit=limit, **options)
            kept = solve.seconds - limit <= max(ALLOWED_SHARE * limit, ALLOWED_SECONDS)
            misses += not kept
            times = duration(limit), duration(solve.seconds), "yes" if kept else "no"
            answer = solve.status, f"{solve.objective:.7g}", "yes" if solve.safe else "no"
            row(name, *times, *answer, f"{solve.peak_bytes / 1e9:.2f} GB")
            if solve.status == "solved" and solve.seconds < limit:
                break  # a longer limit would repeat this run
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
