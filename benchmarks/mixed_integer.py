"""Problems with whole numbers, from several seeds, against optima from SCIP or enumeration."""

import math
import time

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row, tally
from benchmarks.peers.scip_mixed import solve_case
from benchmarks.suites.mixed_integer import CASES
from torchrcc.model.layout import Layout

ALLOWED_ERROR, SECONDS, SHARE_NEEDED = 1e-4, 60, 0.9


def on_the_cpu(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def main() -> int:
    arguments = parser_for(__doc__, problems=CASES, seeds=10).parse_args()
    options, short = begin(arguments), False
    header("Problem", "Integers", "Kind", "Optimum", "Seeds right, median time", "Slowest", "SCIP")
    for name in arguments.problems:
        case = CASES[name]()
        (optimum, closed), peer_seconds = on_the_cpu(solve_case, case, SECONDS)
        optimum = case.enumerated() if case.enumerated else optimum
        runs = [
            on_the_cpu(torchrcc.solve, case.problem(), seed=seed, **options)
            for seed in range(arguments.seeds)
        ]
        right = [
            result.status == "solved"
            and seconds <= SECONDS
            and math.isclose(result.objective, optimum, rel_tol=ALLOWED_ERROR)
            for result, seconds in runs
        ]
        times = [seconds for _, seconds in runs]
        row(
            name,
            int(Layout("variable", case.variables, torchrcc.Variable).integer.sum()),
            ("convex" if case.convex else "non-convex") + ", chance" * bool(case.chance),
            f"{optimum:.7g}",
            tally(right, times),
            duration(max(times)),
            duration(peer_seconds) + ", gap open" * (not closed),
        )
        short |= sum(right) < SHARE_NEEDED * len(right)
    return int(short)


if __name__ == "__main__":
    raise SystemExit(main())
