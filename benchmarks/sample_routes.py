"""Three ways from a table to a plan, side by side, with each plan's failures on later rows.

Every route gets the same earlier rows. The plain scenario approach makes the plan survive all of them.
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.harness import begin, duration, header, parser_for, row
from torchrcc import MomentSet, NetworkProblem, Outcome, Problem, SampleSet, Variable, solve

EXAMPLES = Path(__file__).parent.parent / "examples"
ROUTES = {"moments": None, "tested rows": {}, "every row": {"radius": 0}}
DELTA = 0.05


class Portfolio(Problem):
    def __init__(self, uncertainty, delta, size):
        super().__init__({"weights": Variable(0, 1, shape=size)}, uncertainty, delta)

    def forward(self, x, w):
        return Outcome(-100 * x["weights"] @ w["returns"], equalities={"budget": x["weights"].sum() - 1})


class Reserve(Problem):
    def __init__(self, uncertainty, delta):
        super().__init__({"reserve": Variable(0, 5000)}, uncertainty, delta)

    def forward(self, x, w):
        return Outcome(x["reserve"], chance={"enough": w["change"] - x["reserve"]})


def set_and_delta(samples, route):
    if ROUTES[route] is None:
        return MomentSet.from_samples(samples), DELTA
    return SampleSet(samples, **ROUTES[route]), 0 if route == "every row" else DELTA


def plant(arguments, route, count):
    table = pd.read_csv(EXAMPLES / "history.csv")
    keys = {"moments": "", "tested rows": ", set: samples", "every row": ", set: samples, radius: 0"}[route]
    with tempfile.TemporaryDirectory() as folder:
        table[: count(table)].to_csv(Path(folder, "history.csv"), index=False)
        text = (EXAMPLES / "plant.yaml").read_text(encoding="utf-8")
        file = Path(folder, "plant.yaml")
        file.write_text(
            text.replace("history: history.csv", f"history: {{file: history.csv{keys}}}"), "utf-8"
        )
        problem = NetworkProblem(file, delta=0 if route == "every row" else None)
    columns = problem.network.columns
    return problem, {name: table[column].to_numpy()[count(table) :] for name, column in columns.items()}


def stocks(arguments, route, count):
    prices = pd.read_csv(arguments.data / "stock_prices.csv", index_col=0).dropna().to_numpy()
    returns = prices[1:] / prices[:-1] - 1
    earlier, later = np.split(returns, [count(returns)])
    return Portfolio(*set_and_delta({"returns": earlier}, route), returns.shape[1]), {"returns": later}


def reserve(arguments, route, count):
    table = pd.read_csv(arguments.data / "opsd_germany_daily.csv")
    change = (table["Consumption"] - table["Wind+Solar"]).diff(7).dropna().to_numpy()
    earlier, later = np.split(change, [count(change)])
    return Reserve(*set_and_delta({"change": earlier}, route)), {"change": later}


CASES = {"plant": plant, "stocks": stocks, "reserve": reserve}


def failures(problem, result, later):
    """Counted with the user's own model, a row at a time."""
    rows = [
        dict(zip(later, map(torch.tensor, values), strict=True))
        for values in zip(*later.values(), strict=True)
    ]
    outcomes, sign = [problem(result.x, scenario) for scenario in rows], -1 if result.maximize else 1
    counts = {
        name: sum(
            bool(
                sign * (each.objective - result.objective) > 0
                if name == "objective"
                else each.chance[name].max() > 0
            )
            for each in outcomes
        )
        for name in result.risks
    }
    return (
        ", ".join(f"{name} {count}" for name, count in counts.items()) + f" of {len(rows)}" if rows else "-"
    )


def main():
    parser = parser_for(__doc__, CASES, ROUTES)
    parser.add_argument("data", type=Path, help="the folder of stock_prices.csv and opsd_germany_daily.csv")
    parser.add_argument("--later", type=float, default=0.25, help="the share of rows that no route sees")
    arguments = parser.parse_args()
    keywords = begin(arguments)
    warnings.simplefilter("ignore")
    header(
        "Case", "Route", "Status", "Guarantee", "Variables above 0.1%", "Failures on later rows", "CPU time"
    )
    for case in arguments.problems:
        for route in arguments.only:
            problem, later = CASES[case](
                arguments, route, lambda rows: round((1 - arguments.later) * len(rows))
            )
            began = time.process_time()
            result = solve(problem, **keywords)
            seconds = time.process_time() - began
            used = sum(int((value > 1e-3).sum()) for value in result.x.values())
            figures = f"{result.objective:,.6g}", used, failures(problem, result, later), duration(seconds)
            row(case, route, result.status, *figures)


if __name__ == "__main__":
    main()
