"""Solve random plan problems, each with a safe plan planted in it, and have each answer refereed."""

import statistics
import time
from collections import Counter, defaultdict

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row
from tests.reference.random_plans import judged, plan_case

VERDICTS = {"programme": "Safe by a programme", "proof": "Safe by a proof", "miss": "Misses"}


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the index of the first case, which is its seed")
    parser.add_argument("--count", type=int, default=300, help="how many cases")
    parser.add_argument("--time-limit", type=float, default=120, help="of one solve, in seconds")
    parser.add_argument("--list", action="store_true", help="print every case, and not only the misses")
    arguments = parser.parse_args()
    options = begin(arguments) | {"time_limit": arguments.time_limit}
    verdicts, times = defaultdict(Counter), defaultdict(list)
    for index in range(arguments.first, arguments.first + arguments.count):
        case, start, seconds = plan_case(index), time.process_time(), 0.0
        try:
            result = torchrcc.solve(case.problem, seed=index, **options)
            seconds = time.process_time() - start
            verdict = said = judged(case, result)
        except Exception as error:  # a crash is a miss too
            verdict, said = "miss", f"miss: {type(error).__name__}: {error}"
        kind = case.description.split(",")[0]
        verdicts[kind][verdict] += 1
        times[kind].append(seconds)
        if arguments.list or verdict == "miss":
            print(f"- Case {index} ({case.description}), {seconds:.2f} s: {said}", flush=True)
    print()
    header("Known", "Cases", *VERDICTS.values(), "Median CPU time", "Longest")
    for kind, seconds in times.items():
        counts = (verdicts[kind][verdict] for verdict in VERDICTS)
        row(kind, len(seconds), *counts, duration(statistics.median(seconds)), duration(max(seconds)))
    return int(any(counts["miss"] for counts in verdicts.values()))


if __name__ == "__main__":
    raise SystemExit(main())
