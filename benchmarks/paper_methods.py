"""The paper's methods on its pooling example, beside the default method and the plan of its Table 2.

Takes a little over two minutes on one core, half of it for the indicator cuts.
"""

from typing import Any

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row, timed
from tests.reference.cases import B1_CLAIMS, TABLE_2_PLAN
from torchrcc.problems.pooling import Pooling

RUNS = {
    "exact": {"method": "exact"},
    "one_atom": {"method": "one_atom"},
    "one_atom_sample": {"method": "one_atom", "start": "sample"},
    "all_atoms": {"method": "all_atoms"},
    "indicator": {"method": "indicator"},
}
CENT = 0.01  # a claim counts as missed only by more than this, since the profit is often flat at it


def judged(result: torchrcc.Result, claim: float, options: dict[str, Any]) -> tuple[str, ...]:
    risk = torchrcc.audit(Pooling(), result.x, claim - CENT, **options).risks["objective"]
    products = (f"{float(result.x[name]):.2f}" for name in ("X_Q", "X_R"))
    return f"{claim:,.1f}", f"{risk.upper:.4f}", f"{result.objective:,.1f}", *products


def main() -> None:
    parser = parser_for(__doc__, solvers=RUNS)
    parser.add_argument("--seed", type=int, default=0, help="of the searches and of the sample")
    parser.add_argument("--tolerance", type=float, default=2e-3, help="of the indicator cuts alone")
    arguments = parser.parse_args()
    options = begin(arguments) | {"seed": arguments.seed}
    header("Method", "Claimed", "Risk of the claim", "Guaranteed", "X_Q", "X_R", "Status", "Rounds", "Time")
    for name in arguments.only:
        own = RUNS[name] | ({"tolerance": arguments.tolerance} if name == "indicator" else {})
        result, seconds = timed(torchrcc.solve, Pooling(), **own, **options)
        claim = result.objective if name == "exact" else result.rounds[-1].model_value
        row(name, *judged(result, claim, options), result.status, len(result.rounds), duration(seconds))
    table_2 = torchrcc.audit(Pooling(), TABLE_2_PLAN, **options)
    row("Table 2", *judged(table_2, B1_CLAIMS["Table 2"].profit, options), "", "", "")


if __name__ == "__main__":
    main()
