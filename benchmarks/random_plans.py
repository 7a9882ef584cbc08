"""Solve random plan problems, each with a safe plan planted in it, and have each answer refereed.

An answer must be safe. Wherever an independent solver finds a safe plan, the answer must also be within 1e-3
of that plan or better, and that plan must not beat an exact bound.
"""

import statistics
import time
from collections import Counter, defaultdict

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.peers.planted_plans import best_objective
from benchmarks.presolve import BOUND_TOLERANCE, beats, described
from tests.reference.random_plans import PlanCase, judged, plan_case
from torchrcc import Result

VERDICTS = {"programme": "Safe by a programme", "proof": "Safe by a proof", "miss": "Misses"}
STANDINGS = {"compared": "With a peer's plan", "level": "Level with it", "ahead": "Better than it"}
TOLERANCE = 1e-3


def standing(case: PlanCase, result: Result, peer: float) -> str:
    """Whether the answer is "level" with the peer's objective or "ahead". Raises if the peer refutes it."""
    answers = f"torchrcc has {described(result)}, and the peer {peer:.8g}"
    if result.bound_exact and result.bound is not None:
        assert not beats(case.problem, peer, result.bound, BOUND_TOLERANCE), f"the bound is beaten: {answers}"
    assert not beats(case.problem, peer, result.objective, TOLERANCE), f"it is not optimal: {answers}"
    return "ahead" if beats(case.problem, result.objective, peer, TOLERANCE) else "level"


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
        case = plan_case(index)
        kind, peer = case.description.split(",")[0], best_objective(case)
        verdicts[kind]["compared"] += peer is not None
        start, seconds = time.process_time(), 0.0
        try:
            result = torchrcc.solve(case.problem, seed=index, **options)
            seconds = time.process_time() - start
            verdict = said = judged(case, result)
            if peer is not None:
                verdicts[kind][standing(case, result, peer)] += 1
                said += f"; {result.objective:.8g}, and the peer has {peer:.8g}"
        except Exception as error:  # a crash is a miss too
            verdict, said = "miss", f"miss: {type(error).__name__}: {error}"
        verdicts[kind][verdict] += 1
        times[kind].append(seconds)
        if arguments.list or verdict == "miss":
            print(f"- Case {index} ({case.description}), {seconds:.2f} s: {said}", flush=True)
    print()
    header("Known", "Cases", *VERDICTS.values(), *STANDINGS.values(), "Median CPU time", "Longest")
    for kind, seconds in times.items():
        counts = (verdicts[kind][column] for column in VERDICTS | STANDINGS)
        row(kind, len(seconds), *counts, duration(statistics.median(seconds)), duration(max(seconds)))
    return int(any(counts["miss"] for counts in verdicts.values()))


if __name__ == "__main__":
    raise SystemExit(main())
