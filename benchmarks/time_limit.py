"""How far a solve overruns `time_limit`, and what it returns by then. Each row is a fresh process."""

from functools import partial

from benchmarks.fresh import fresh_solve, warm_up
from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.suites.engineering import MODELS
from benchmarks.suites.many_limits import ManyLimits
from torchrcc.problems.pooling import Pooling

ALLOWED_SHARE, ALLOWED_SECONDS = 0.2, 3.0  # an overrun may reach the larger of the two

CASES = {
    "acopf9": MODELS["acopf9"].make,
    "batch_reactor": MODELS["batch_reactor"].make,
    "mpc_joint": partial(MODELS["mpc"].make, joint=True),
    "limits200": partial(ManyLimits, 200),
    "pooling": partial(Pooling, delta=0.03),
}


def main() -> int:
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--limits", type=float, nargs="+", default=[1, 10, 120], help="in seconds")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    options, misses = begin(arguments), 0
    warm_up(**options)
    header("Problem", "Limit", "Time", "Within 20% or 3 s", "Status", "Objective", "Shown to be safe")
    for name in arguments.problems:
        for limit in sorted(arguments.limits):
            solve = fresh_solve(CASES[name], seed=arguments.seed, time_limit=limit, **options)
            kept = solve.seconds - limit <= max(ALLOWED_SHARE * limit, ALLOWED_SECONDS)
            misses += not kept
            times = duration(limit), duration(solve.seconds), "yes" if kept else "no"
            row(name, *times, solve.status, f"{solve.objective:.7g}", "yes" if solve.safe else "no")
            if solve.status == "solved" and solve.seconds < limit:
                break  # a longer limit would repeat this run
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
