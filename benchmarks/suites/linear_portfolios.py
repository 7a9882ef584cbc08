"""Portfolios, whose returns are linear in the scenario. The data is synthetic."""

import numpy as np
import pandas as pd
import torch

from benchmarks.suites.engineering_parts import Plan, tensor
from torchrcc import MomentSet, Outcome, Problem, SampleSet, Uncertain, Variable


def daily_returns(assets: int, days: int = 1000) -> pd.DataFrame:
    """Returns a row for each day, from a market factor, three sector factors and noise with heavy tails."""
    random = np.random.default_rng(0)
    market = random.uniform(0.5, 1.4, assets)
    loadings = np.column_stack([market, random.normal(0, 0.4, (assets, 3))])
    own_spread = random.uniform(0.006, 0.02, assets)
    drift = random.uniform(0, 8e-4, assets)
    common = 0.007 * random.standard_t(5, (days, 4)) @ loadings.T
    own = 0.77 * own_spread * random.standard_t(5, (days, assets))
    return pd.DataFrame(drift + common + own, columns=[f"S{index:03d}" for index in range(assets)])


def _with_moments_of(history: pd.DataFrame) -> MomentSet:
    """A range of ±100% is so many deviations wide that it never binds."""
    return MomentSet({"returns": Uncertain(-1, 1, mean=history.mean())}, covariance=history.cov())


class ValueAtRisk(Problem):
    """The least value at risk, with no short sales. With `estimated`, each moment is known within a range."""

    def __init__(self, assets: int = 80, estimated: bool = False) -> None:
        history, largest_holding = daily_returns(assets), 4 / assets
        if estimated:
            uncertainty = MomentSet.from_samples({"returns": history}, covariance=True)
        else:
            uncertainty = _with_moments_of(history)
        super().__init__({"holdings": Variable(0, pd.Series(largest_holding, history.columns))}, uncertainty)
        self.history, self.largest_holding = history, largest_holding

    def forward(self, x: Plan, w: Plan) -> Outcome:
        return Outcome(-w["returns"] @ x["holdings"], equalities={"budget": x["holdings"].sum() - 1})


class LongShort(Problem):
    """The least CVaR of the loss, with fees for trading away from equal holdings and for borrowing."""

    TRADING_FEE, BORROWING_FEE = 2e-3, 5e-4
    LEVERAGE, LARGEST_HOLDING = 1.6, 0.05

    def __init__(self, assets: int = 200) -> None:
        history = daily_returns(assets)
        holdings = Variable(-self.LARGEST_HOLDING, self.LARGEST_HOLDING, shape=(assets,))
        super().__init__({"holdings": holdings}, _with_moments_of(history), measure="cvar")
        self.history = history

    def forward(self, x: Plan, w: Plan) -> Outcome:
        holdings = x["holdings"]
        traded = (holdings - 1 / len(holdings)).abs().sum()
        borrowed = -holdings.clamp(max=0).sum()
        return Outcome(
            self.TRADING_FEE * traded + self.BORROWING_FEE * borrowed - torch.dot(w["returns"], holdings),
            equalities={"budget": holdings.sum() - 1},
            inequalities={"leverage": holdings.norm(p=1) - self.LEVERAGE},
        )


class FewAssets(Problem):
    """The least value at risk from at most `most_held` assets, which is a mixed-integer cone programme."""

    LARGEST_HOLDING = 0.4

    def __init__(self, assets: int = 20, most_held: int = 5) -> None:
        history = daily_returns(assets)
        variables = {
            "holdings": Variable(0, self.LARGEST_HOLDING, shape=(assets,)),
            "held": Variable(0, 1, shape=(assets,), integer=True),
        }
        super().__init__(variables, _with_moments_of(history))
        self.history, self.most_held = history, most_held

    def forward(self, x: Plan, w: Plan) -> Outcome:
        return Outcome(
            -(w["returns"] * x["holdings"]).sum(),
            equalities={"budget": x["holdings"].sum() - 1},
            inequalities={
                "only if held": x["holdings"] - self.LARGEST_HOLDING * x["held"],
                "count": x["held"].sum() - self.most_held,
            },
        )


class BudgetedReturns(Problem):
    """The portfolio of Bertsimas and Sim (2004): the returns' scaled deviations sum to at most `BUDGET`."""

    BUDGET = 5

    def __init__(self, assets: int = 150) -> None:
        uncertainty = MomentSet(
            {"deviation": Uncertain(-1, 1, shape=(assets,))},
            support=lambda w: w["deviation"].abs().sum() - self.BUDGET,
        )
        super().__init__({"holdings": Variable(0, 1, shape=(assets,))}, uncertainty, delta=0)
        rank = torch.arange(1, assets + 1, dtype=torch.float64)
        premium = 0.05 / assets
        self.nominal = 1.15 + premium * rank
        self.swing = premium / 3 * (2 * assets * (assets + 1) * rank).sqrt()

    def forward(self, x: Plan, w: Plan) -> Outcome:
        returns = self.nominal + self.swing * w["deviation"]
        return Outcome(-returns @ x["holdings"], equalities={"budget": x["holdings"].sum() - 1})


class PastReturns(Problem):
    """The greatest mean return on the worst days, over a Wasserstein ball whose support does not bind."""

    def __init__(self, assets: int = 40, days: int = 2000, radius: float = 0.0) -> None:
        rows = tensor(daily_returns(assets, days).to_numpy())
        scale = rows.std(0)
        ball = SampleSet({"returns": rows}, {"returns": (-1, 1)}, radius, scale={"returns": scale})
        super().__init__({"holdings": Variable(0, 1, shape=(assets,))}, ball, maximize=True, measure="cvar")
        self.rows, self.scale, self.radius = rows, scale, radius

    def forward(self, x: Plan, w: Plan) -> Outcome:
        gain = torch.einsum("a,a->", w["returns"], x["holdings"])
        return Outcome(gain, equalities={"budget": x["holdings"].sum() - 1})
