"""Compare worst-case probabilities of losses that are flat but for slivers with an exact enumeration."""

import statistics

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row, timed
from tests.reference.slivers import Slivers


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the index of the first case, which is its seed")
    parser.add_argument("--count", type=int, default=100, help="how many cases")
    arguments = parser.parse_args()
    options, misses, times, gaps = begin(arguments), 0, [], []
    for index in range(arguments.first, arguments.first + arguments.count):
        case = Slivers(index)
        risk, seconds = timed(
            torchrcc.worst_case_probability, case.event, case.uncertainty, seed=index, **options
        )
        times.append(seconds)
        gaps.append(risk.upper - risk.lower)
        if risk.upper < (answer := case.answer()) - 1e-6:
            misses += 1
            print(f"- Case {index}: the upper bound is {risk.upper:.6f}, and the answer {answer:.6f}")
    header("Cases", "Misses", "Widest gap between the bounds", "Median time", "Longest time")
    row(arguments.count, misses, f"{max(gaps):.1e}", duration(statistics.median(times)), duration(max(times)))
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(main())
