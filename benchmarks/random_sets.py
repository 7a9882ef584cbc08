"""Compare worst-case probabilities on random moment sets with a linear programme on a grid."""

import statistics
from collections.abc import Callable

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row, timed
from tests.reference.random_sets import check_against_grid, random_case


def count_misses(description: str, count: int, case_at: Callable, check: Callable) -> int:
    """`check` takes a case and its risk, and raises at a miss. Returns the exit code."""
    parser = parser_for(description)
    parser.add_argument("--first", type=int, default=0, help="the index of the first case, which is its seed")
    parser.add_argument("--count", type=int, default=count, help="how many cases")
    arguments = parser.parse_args()
    options, misses, times, gaps = begin(arguments), 0, [], []
    for index in range(arguments.first, arguments.first + arguments.count):
        case = case_at(index)
        try:
            risk, seconds = timed(
                torchrcc.worst_case_probability, case.event, case.uncertainty, seed=index, **options
            )
            times.append(seconds)
            gaps.append(risk.upper - risk.lower)
            check(case, risk)
        except Exception as error:  # a crash is a miss too
            misses += 1
            print(f"- Case {index} ({case.description}): {type(error).__name__}: {error}", flush=True)
    if times:
        print()
        header("Cases", "Misses", "Widest gap between the bounds", "Median time", "Longest time")
        row(
            arguments.count,
            misses,
            f"{max(gaps):.1e}",
            duration(statistics.median(times)),
            duration(max(times)),
        )
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(count_misses(__doc__, 500, random_case, check_against_grid))
