"""Solve the pooling example from several seeds, and check each answer independently."""

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row, timed
from tests.reference.cases import PLANS
from tests.reference.checks import check_plan

ALLOWED_ERROR = 2e-4


def main() -> int:
    arguments = parser_for(__doc__, seeds=10).parse_args()
    options, case, misses = begin(arguments), PLANS["B1"], 0
    header("Seed", "Status", "Profit", "Relative error", "Risk, at most", "Rounds", "Time", "Check")
    for seed in range(arguments.seeds):
        result, seconds = timed(torchrcc.solve, case.build(), seed=seed, **options)
        error, verdict = result.objective / case.objective - 1, "passed"
        try:
            assert result.status == "solved" and abs(error) <= ALLOWED_ERROR, "not the optimum"
            check_plan(case.build(), result)
        except AssertionError as failure:
            misses, verdict = misses + 1, str(failure)
        figures = f"{result.objective:.2f}", f"{error:.1e}", f"{result.risks['objective'].upper:.7f}"
        row(seed, result.status, *figures, len(result.rounds), duration(seconds), verdict)
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
