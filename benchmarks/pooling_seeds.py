"""Solve the pooling example at several δ from several seeds, and check each answer independently.

A seed is right if its profit is within 1e-4 of the best of all seeds, and of the best known where one is.
"""

import statistics

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row, timed
from tests.reference.cases import PLANS, TOLERANCE
from tests.reference.checks import check_plan
from torchrcc.problems.pooling import Pooling

DELTAS = [0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.2]
# At 0.03 and 0.04 the best known plan sits on a kink, beside another local optimum.
BEST_KNOWN = {0.02: 19_927.8, 0.03: 20_768.1, 0.04: 21_271.4, 0.05: PLANS["B1"].objective}


def fault(delta: float, result: torchrcc.Result) -> str | None:
    if result.status != "solved":
        return f"it ended {result.status}"
    try:
        check_plan(Pooling(delta), result)
    except AssertionError as failure:
        return f"the check failed: {failure}"
    return None


def misses_among(delta: float, results: tuple[torchrcc.Result, ...]) -> list[str]:
    faults = [fault(delta, result) for result in results]
    valid = [result.objective for result, cause in zip(results, faults, strict=True) if cause is None]
    best = max([BEST_KNOWN.get(delta, 0.0), *valid])
    return [
        f"δ = {delta}, seed {seed}: {cause or f'{result.objective:.2f}, short of {best:.2f}'}"
        for seed, (result, cause) in enumerate(zip(results, faults, strict=True))
        if cause or result.objective < (1 - TOLERANCE) * best
    ]


def main() -> int:
    parser = parser_for(__doc__, seeds=10)
    parser.add_argument("--deltas", type=float, nargs="+", default=DELTAS, help="one row for each")
    arguments = parser.parse_args()
    options, seeds, misses = begin(arguments) | {"prove": False}, arguments.seeds, []
    header("δ", "Right", "Least profit", "Greatest", "Best known", "Median time", "Longest")
    for delta in arguments.deltas:
        runs = [timed(torchrcc.solve, Pooling(delta), seed=seed, **options) for seed in range(seeds)]
        results, seconds = zip(*runs, strict=True)
        missed, profits = misses_among(delta, results), [result.objective for result in results]
        known = f"{BEST_KNOWN[delta]:.1f}" if delta in BEST_KNOWN else "-"
        figures = f"{seeds - len(missed)}/{seeds}", f"{min(profits):.2f}", f"{max(profits):.2f}", known
        row(delta, *figures, duration(statistics.median(seconds)), duration(max(seconds)))
        misses += missed
    print("", *misses, sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    raise SystemExit(main())
