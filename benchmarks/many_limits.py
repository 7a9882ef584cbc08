"""How time and memory grow with the number of separate chance constraints. Each row is a fresh process.

There are 20 variables and 10 correlated parameters. A cone programme gives the answer.
"""

from functools import partial

from benchmarks.fresh import fresh_solve, warm_up
from benchmarks.harness import begin, duration, header, parser_for, row, timed
from benchmarks.suites.many_limits import ManyLimits

TOLERANCE = 1e-4


def main() -> int:
    from benchmarks.peers.cones import many_limits  # only here, to keep it out of the solves' memory

    parser = parser_for(__doc__)
    parser.add_argument("--limits", type=int, nargs="+", default=[20, 200], help="one row for each")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time", type=float, default=300, help="the time limit of each solve, in seconds")
    arguments = parser.parse_args()
    options, times, misses = begin(arguments), [], 0
    warm_up(**options)
    header("Limits", "Status", "Time", "Times the first", "Peak memory", "Objective", "Conic", "Right")
    for count in arguments.limits:
        make = partial(ManyLimits, count)
        solve = fresh_solve(make, seed=arguments.seed, time_limit=arguments.time, **options)
        answer, seconds = timed(many_limits, make())
        right = solve.status == "solved" and abs(solve.objective / answer - 1) <= TOLERANCE
        times.append(solve.seconds)
        misses += not right
        cost = duration(solve.seconds), f"{solve.seconds / times[0]:.1f}", f"{solve.peak_bytes / 1e9:.2f} GB"
        values = f"{solve.objective:.7g}", f"{answer:.7g}, {duration(seconds)}"
        row(count, solve.status, *cost, *values, "yes" if right else "no")
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
