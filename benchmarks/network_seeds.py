"""Solve each bundled network from several seeds, with the default settings."""

import torchrcc
from benchmarks.harness import begin, header, parser_for, row, tally, timed
from tests.reference.cases import NETWORKS, PLANS

OPTIMA = NETWORKS | {"pooling": PLANS["B1"].objective, "haverly_sulphur": PLANS["B5"].objective}
ALLOWED_ERROR = 1e-4
SHARE_NEEDED = 0.9


def main() -> int:
    arguments = parser_for(__doc__, problems=OPTIMA, seeds=10).parse_args()
    options, short = begin(arguments), False
    header("Network", "Optimum", "Seeds right, median time", "Worst relative error")
    for name in arguments.problems:
        problem = torchrcc.NetworkProblem(name)
        runs = [timed(torchrcc.solve, problem, seed=seed, **options) for seed in range(arguments.seeds)]
        errors = [
            abs(result.objective / OPTIMA[name] - 1) if result.status == "solved" else float("inf")
            for result, _ in runs
        ]
        right = [error <= ALLOWED_ERROR for error in errors]
        row(name, OPTIMA[name], tally(right, [seconds for _, seconds in runs]), f"{max(errors):.1e}")
        short |= sum(right) < SHARE_NEEDED * len(right)
    return int(short)


if __name__ == "__main__":
    raise SystemExit(main())
