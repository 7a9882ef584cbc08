"""Small problems for the cases with known answers."""

import math

import torch

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable


class Formula(Problem):
    """A problem whose `forward` is a given function."""

    def __init__(self, formula, variables, uncertainty=None, **settings):
        super().__init__(variables, uncertainty, **settings)
        self.formula = formula

    def forward(self, x, w):
        return self.formula(x, w)


def cantelli(delta):
    """The number of standard deviations that at most δ of any distribution lies beyond."""
    return math.sqrt((1 - delta) / delta)


def single(lower, upper, mean=None, variance=None, shape=(), **more):
    """The moment set of one parameter, named w."""
    return MomentSet({"w": Uncertain(lower, upper, mean, variance, shape)}, **more)


def standard(reach=10, shape=(), **more):
    return single(-reach, reach, 0, 1, shape, **more)


def threshold(uncertainty, delta, reach=10):
    """The least t that every entry of w stays below, together, with probability 1 − δ."""
    return Formula(
        lambda x, w: Outcome(x["t"], chance={"below": w["w"] - x["t"]}),
        {"t": Variable(-reach, reach)},
        uncertainty,
        delta=delta,
    )


def tolerance(uncertainty, delta=0.05):
    return Formula(
        lambda x, w: Outcome(x["h"], chance={"within": (w["w"] - x["c"]).abs() - x["h"]}),
        {"c": Variable(-5, 5), "h": Variable(0, 20)},
        uncertainty,
        delta=delta,
    )


def shortfall(moments):
    return Formula(
        lambda x, w: Outcome(0.1 * x["x"] + torch.relu(w["w"] - x["x"])),
        {"x": Variable(0, 10)},
        single(0, 100, moments=moments),
        measure="expectation",
    )


class Haverly(Problem):
    """Haverly's first network, with uncertain sulphur. `share` is the first input's part of the pool."""

    def __init__(self):
        limits = [100, 200]
        sulphur = Uncertain([2.5, 0.7, 1.5], [3.5, 1.3, 2.5], mean=[3, 1, 2], variance=[0.01, 0.0025, 0.01])
        super().__init__(
            {"share": Variable(0, 1), "pooled": Variable(0, limits), "direct": Variable(0, limits)},
            MomentSet({"sulphur": sulphur}),
            maximize=True,
        )

    def forward(self, x, w):
        share, pooled, direct, sulphur = x["share"], x["pooled"], x["direct"], w["sulphur"]
        made = pooled + direct
        carried = (share * sulphur[0] + (1 - share) * sulphur[1]) * pooled + sulphur[2] * direct
        cost = (6 * share + 16 * (1 - share)) * pooled.sum() + 10 * direct.sum()
        return Outcome(
            9 * made[0] + 15 * made[1] - cost,
            inequalities={"demand": made - made.new_tensor([100, 200])},
            chance={"p1": carried[0] - 2.5 * made[0], "p2": carried[1] - 1.5 * made[1]},
        )


class DocumentedNewsvendor(Problem):
    """The first example of the public interface, as written."""

    def __init__(self):
        super().__init__(
            variables={"order": Variable(0, 200)},
            uncertainty=MomentSet({"demand": Uncertain(50, 150, mean=100, variance=25)}),
            delta=0.05,
            maximize=True,
        )

    def forward(self, x, w):
        sold = torch.minimum(x["order"], w["demand"])
        return Outcome(objective=9 * sold - 4 * x["order"])


def stall(prices, costs, budget, uncertainty, **settings):
    """A newsvendor with several items, whose demands are w, and a budget."""
    prices, costs = (torch.tensor(numbers, dtype=torch.float64) for numbers in (prices, costs))

    def profit(x, w):
        spent = costs @ x["order"]
        sales = prices @ torch.minimum(x["order"], w["w"])
        return Outcome(sales - spent, inequalities={"budget": spent - budget})

    variables = {"order": Variable(0, 200, shape=prices.shape)}
    return Formula(profit, variables, uncertainty, maximize=True, **settings)


def terrain(c, slope):
    return -slope * c - 0.3 * torch.cos(2 * math.pi * c)


def basins(slope):
    """The value at risk of |w − c|, plus a terrain with a basin near each whole c.

    Near c = 0 the worst case fails on both sides, and one failing atom makes that basin look too good.
    """
    return Formula(
        lambda x, w: Outcome((w["w"] - x["c"]).abs() + terrain(x["c"], slope) + (x["y"] - x["c"] ** 2) ** 2),
        {"c": Variable(-3, 3), "y": Variable(-1, 10)},
        standard(20),
    )
