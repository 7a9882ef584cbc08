"""Solve invented networks with pools in series, with known and uncertain qualities, and compare with SCIP."""

import json
import tempfile
import time
from pathlib import Path

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.peers.blending import Blending, by_ends
from benchmarks.peers.scip import solve_blending
from benchmarks.suites.series_networks import equivalent, series_network, uncertain
from benchmarks.suites.task import INEQUALITY_SLACK, TOLERANCE

KINDS = ("known", "uncertain")


def compared(index: int, kind: str, file: Path, seconds: float, options: dict) -> bool:
    """Our plan is judged by the rules of the certain network that SCIP solves."""
    plain = series_network(index)
    file.write_text(json.dumps(plain if kind == "known" else uncertain(plain)), encoding="utf-8")
    rules = Blending(plain if kind == "known" else equivalent(plain))
    start = time.process_time()
    problem = torchrcc.NetworkProblem(file)
    result = torchrcc.solve(problem, seed=index, **options)
    middle = time.process_time()
    plans, bound = solve_blending(rules, 0, seconds)
    flows, best = by_ends(problem.flows(result.x)), rules.profit(plans[-1][1])
    valid = result.status == "solved" and rules.breach(flows) <= INEQUALITY_SLACK
    right = valid and rules.profit(flows) >= best - TOLERANCE * max(best, 1.0)
    in_series = sum(flow for arc, flow in flows.items() if set(arc) <= rules.pools.keys())
    row(
        *(
            index,
            kind,
            len(flows),
            f"{in_series:.0f}",
            f"{rules.profit(flows):.4f}",
            duration(middle - start),
        ),
        *(f"{best:.4f}", f"{bound:.4f}", duration(time.process_time() - middle)),
        "yes" if right else "no" if valid else "not valid",
    )
    return right


def main() -> int:
    parser = parser_for(__doc__, KINDS)
    parser.add_argument("--networks", type=int, nargs="+", default=list(range(26)), help="their numbers")
    parser.add_argument("--seconds", type=float, default=60, help="for SCIP, on each")
    arguments = parser.parse_args()
    options = begin(arguments)
    titles = "Network", "Qualities", "Arcs", "Flow between pools", "Profit", "CPU time"
    header(*titles, "SCIP's profit", "Its bound", "Its CPU time", "Matched")
    with tempfile.TemporaryDirectory() as folder:
        right = [
            compared(index, kind, Path(folder, "network.json"), arguments.seconds, options)
            for index in arguments.networks
            for kind in arguments.problems
        ]
    print(f"\nMatched in {sum(right)} of {len(right)}.")
    return int(not all(right))


if __name__ == "__main__":
    raise SystemExit(main())
