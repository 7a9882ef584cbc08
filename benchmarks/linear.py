"""Models that are linear in the scenario, beside their exact counterparts in cvxpy.

Each is solved in a fresh process with the default settings. Both times include building the model, and
leave out importing. A row passes if it is solved, right to 1e-4, proved, has an exact bound within 1e-4,
takes at most 2 s plus three times the peer's time, and stays under 1 GB. The row with no peer passes with a
safe plan and a finite guarantee in 30 s.
"""

import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torchrcc
from benchmarks.fresh import in_fresh_process, peak_bytes, warm_up
from benchmarks.harness import begin, duration, header, parser_for, row, timed
from benchmarks.suites.linear_allocations import Cover, Depots, Feeds, ProductMix
from benchmarks.suites.linear_grids import AnyLineOut, Dispatch
from benchmarks.suites.linear_portfolios import (
    BudgetedReturns,
    FewAssets,
    LongShort,
    PastReturns,
    ValueAtRisk,
)
from benchmarks.suites.linear_schedules import Commitment, Docking, Inventory, TwoUnitsOut

TOLERANCE = 1e-4
SPARE_SECONDS, PEER_FACTOR, SECONDS_WITHOUT_PEER = 2, 3, 30
MOST_BYTES = 1e9

MODELS = {
    "portfolio80": ValueAtRisk,
    "portfolio500": partial(ValueAtRisk, 500),
    "estimated80": partial(ValueAtRisk, estimated=True),
    "long_short": LongShort,
    "few_assets": FewAssets,
    "budget150": BudgetedReturns,
    "past_returns": PastReturns,
    "past_returns_ball": partial(PastReturns, radius=0.02),
    "commitment": Commitment,
    "inventory24": Inventory,
    "docking": Docking,
    "two_units_out": TwoUnitsOut,
    "thousand_parameters": Cover,
    "five_thousand_parameters": partial(Cover, 5000),
    "feeds": Feeds,
    "depots": Depots,
    "product_mix": ProductMix,
}
GRID_MODELS = {
    "grid118": Dispatch,
    "grid118_every_load": partial(Dispatch, uncertain_loads=99),
    "any_line_out": AnyLineOut,
}
WITHOUT_PEER, SAVED = "estimated80", "grid118_every_load"


class Run(NamedTuple):
    status: str
    objective: float
    safe: bool
    proved: bool
    bound_exact: bool
    gap: float  # relative to the objective, and infinite if there is no bound
    seconds: float
    peak_bytes: int
    saved_bytes: int | None


def _solve(make: Callable[[], torchrcc.Problem], save: bool, options: dict[str, Any]) -> Run:
    start = time.perf_counter()
    result = torchrcc.solve(make(), **options)
    seconds, peak = time.perf_counter() - start, peak_bytes()
    risks = result.risks.values()
    safe = not result.breaches and all(risk.upper <= risk.delta for risk in risks)
    proved = result.objective_proved and all(risk.proved for risk in risks)
    has_gap = result.bound is not None and result.objective != 0
    gap = abs(result.bound / result.objective - 1) if has_gap else math.inf
    size = _saved_bytes(result) if save else None
    return Run(
        str(result.status), result.objective, safe, proved, result.bound_exact, gap, seconds, peak, size
    )


def _saved_bytes(result: torchrcc.Result) -> int:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "result.json")
        result.save(file)
        return file.stat().st_size


def peer_answer(problem: torchrcc.Problem) -> tuple[float, float]:
    """Returns the optimum and its time. cvxpy is imported only here, to keep it out of the solves' memory."""
    from benchmarks.peers import linear_allocations, linear_grids, linear_portfolios, linear_schedules

    peers = linear_allocations.PEERS | linear_grids.PEERS | linear_portfolios.PEERS | linear_schedules.PEERS
    return timed(peers[type(problem)], problem)


def misses(run: Run, answer: float | None, allowance: float) -> list[str]:
    """Returns the names of the demands that the run does not meet."""
    if answer is None:
        demands = {"safety": run.safe, "guarantee": math.isfinite(run.objective)}
    else:
        demands = {
            "status": run.status == "solved",
            "value": abs(run.objective / answer - 1) <= TOLERANCE,
            "proof": run.proved,
            "exact bound": run.bound_exact,
            "gap": run.gap <= TOLERANCE,
            "memory": run.peak_bytes < MOST_BYTES,
        }
    demands["time"] = run.seconds <= allowance
    return [name for name, met in demands.items() if not met]


TITLES = (
    *("Model", "Status", "Objective", "Peer's value", "Proved", "Exact bound", "Gap"),
    *("Time", "Peer's time", "Allowance", "Peak memory", "Verdict"),
)


def judge(name: str, make: Callable[[], torchrcc.Problem], run: Run) -> bool:
    """Prints the run's row beside the peer's answer, and returns whether it passes."""
    if name == WITHOUT_PEER:
        answer, allowance, peer_value, peer_time = None, SECONDS_WITHOUT_PEER, "none", "none"
    else:
        answer, seconds = peer_answer(make())
        allowance = SPARE_SECONDS + PEER_FACTOR * seconds
        peer_value, peer_time = f"{answer:.7g}", duration(seconds)
    missed = misses(run, answer, allowance)
    row(
        *(name, run.status, f"{run.objective:.7g}", peer_value),
        *("yes" if run.proved else "no", "yes" if run.bound_exact else "no", f"{run.gap:.1e}"),
        *(duration(run.seconds), peer_time, duration(allowance), f"{run.peak_bytes / 1e9:.2f} GB"),
        f"MISS: {', '.join(missed)}" if missed else "pass",
    )
    return not missed


def main() -> int:
    parser = parser_for(__doc__, MODELS | GRID_MODELS)
    parser.add_argument("--grids", type=Path, help="a folder with PGLib-OPF's IEEE cases of 57 and 118 buses")
    parser.add_argument("--time-limit", type=float, help="of one solve, in seconds")
    arguments = parser.parse_args()
    options, passes, remarks = begin(arguments), [], []
    warm_up(**options)
    options["time_limit"] = arguments.time_limit
    header(*TITLES)
    for name in arguments.problems:
        if name in GRID_MODELS and arguments.grids is None:
            remarks.append(f"{name} is skipped, since it needs --grids.")
            continue
        make = MODELS[name] if name in MODELS else partial(GRID_MODELS[name], arguments.grids)
        try:
            run = in_fresh_process(_solve, make, name == SAVED, options)
        except Exception as error:  # A crash is a miss, and the other rows still count.
            row(name, "error", *[""] * (len(TITLES) - 3), "MISS: error")
            remarks.append(f"{name} raised {type(error).__name__}: {error}")
            passes.append(False)
            continue
        passes.append(judge(name, make, run))
        if run.saved_bytes is not None:
            remarks.append(f"The result.json of {name} takes {run.saved_bytes / 1e6:.3g} MB.")
    print("", *remarks, sep="\n")
    return int(not all(passes))


if __name__ == "__main__":
    raise SystemExit(main())
