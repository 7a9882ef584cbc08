"""The exact counterparts of benchmarks/suites/linear_portfolios.py, for cvxpy."""

import cvxpy as cp
import numpy as np

from benchmarks.peers.linear_parts import arrays, minimum, multiplier
from benchmarks.suites.linear_portfolios import (
    BudgetedReturns,
    FewAssets,
    LongShort,
    PastReturns,
    ValueAtRisk,
)


def _tail_loss(problem: ValueAtRisk | LongShort | FewAssets, holdings: cp.Variable) -> cp.Expression:
    """Under a mean and a covariance, this is both the worst value at risk and the worst CVaR."""
    root = np.linalg.cholesky(problem.history.cov())
    return multiplier(problem) * cp.norm(root.T @ holdings) - problem.history.mean().to_numpy() @ holdings


def value_at_risk(problem: ValueAtRisk) -> float:
    holdings = cp.Variable(problem.history.shape[1], bounds=[0, problem.largest_holding])
    return minimum(_tail_loss(problem, holdings), [holdings.sum() == 1], "CLARABEL")


def long_short(problem: LongShort) -> float:
    assets = problem.history.shape[1]
    holdings = cp.Variable(assets, bounds=[-problem.LARGEST_HOLDING, problem.LARGEST_HOLDING])
    trading = problem.TRADING_FEE * cp.norm1(holdings - 1 / assets)
    borrowing = problem.BORROWING_FEE * cp.neg(holdings).sum()
    constraints = [holdings.sum() == 1, cp.norm1(holdings) <= problem.LEVERAGE]
    return minimum(_tail_loss(problem, holdings) + trading + borrowing, constraints, "CLARABEL")


def few_assets(problem: FewAssets) -> float:
    assets = problem.history.shape[1]
    # SCIP's tolerances are absolute, so the holdings are in per cent to keep the cone's terms near 1.
    percent, held = cp.Variable(assets, nonneg=True), cp.Variable(assets, boolean=True)
    constraints = [
        percent.sum() == 100,
        percent <= 100 * problem.LARGEST_HOLDING * held,
        held.sum() <= problem.most_held,
    ]
    return minimum(_tail_loss(problem, percent), constraints, "SCIP") / 100


def budgeted_returns(problem: BudgetedReturns) -> float:
    data = arrays(problem)
    holdings = cp.Variable(len(data.nominal), nonneg=True)
    shortfall = cp.sum_largest(cp.multiply(data.swing, holdings), problem.BUDGET)
    return minimum(shortfall - data.nominal @ holdings, [holdings.sum() == 1], "CLARABEL")


def past_returns(problem: PastReturns) -> float:
    """The worst case spends the whole radius on the tail, which moves by radius / δ in scaled units."""
    data = arrays(problem)
    holdings, threshold = cp.Variable(len(data.scale), nonneg=True), cp.Variable()
    excess = cp.pos(-data.rows @ holdings - threshold).mean()
    if problem.radius:
        excess += problem.radius * cp.norm(cp.multiply(data.scale, holdings))
    return -minimum(threshold + excess / problem.delta, [holdings.sum() == 1], "CLARABEL")


PEERS = {
    ValueAtRisk: value_at_risk,
    LongShort: long_short,
    FewAssets: few_assets,
    BudgetedReturns: budgeted_returns,
    PastReturns: past_returns,
}
