"""Small random problems whose risk jumps: whole parameters, round probabilities and means within ranges.

In each a stock covers a demand, which never falls as the one real parameter rises. More stock never adds
risk, and a second variable has few values worth trying, so a referee can find the global optimum.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from torchrcc import Between, MomentSet, Outcome, Problem, Uncertain, Variable

# Each option has the weight with which it is drawn.
PARAMETERS = {"whole parameters": 1, "mixed parameters": 1}
KNOWLEDGE = {"means": 3, "ranged means": 3, "variances": 2, "ranged mean and variance": 4, "covariance": 1}
CURVES = {"linear": 4, "square": 1, "root": 1, "product": 1, "bowl": 1}
GOALS = {"chance constraint": 2, "value at risk": 1}
VARIABLES = {"real stock": 3, "whole stock": 1, "stock and guards": 2, "two stocks": 2}
AXES = PARAMETERS, KNOWLEDGE, CURVES, GOALS, VARIABLES

DELTAS = 0.02, 0.05, 0.1, 0.2, 0.25
UNITS = 0.25, 1, 1, 50  # All are exact in binary, so rounding does not move a linear demand off a step.
MOST_GUARDS = 3  # Each takes a quarter off the first parameter's weight, so some of it always remains.
SHORT_SHARE = 0.3  # of the problems have too little stock for the peak, so that some have no safe plan

Numbers = Any  # The formulas use only arithmetic, so they take floats, NumPy's arrays and tensors alike.
Span = tuple[float, float]


@dataclass(frozen=True)
class Parameter:
    """A moment that is known exactly has two equal ends. A variance is about the distribution's own mean."""

    lower: float
    upper: float
    mean: Span
    variance: Span | None = None
    integer: bool = True


@dataclass(frozen=True)
class Facts:
    """Only the last parameter may be real, and only one may have both a ranged mean and a variance."""

    parameters: tuple[Parameter, ...]
    uncorrelated: bool = False  # This needs exact means and variances.

    def moment_set(self) -> MomentSet:
        def stated(span: Span | None) -> Between | float | None:
            return span and (span[0] if span[0] == span[1] else Between(*span))

        parameters = {}
        for at, item in enumerate(self.parameters):
            variance = None if self.uncorrelated else stated(item.variance)
            parameters[f"w{at}"] = Uncertain(
                item.lower, item.upper, stated(item.mean), variance, integer=item.integer
            )
        if self.uncorrelated:
            return MomentSet(parameters, covariance=np.diag([item.variance[0] for item in self.parameters]))
        return MomentSet(parameters)


def _pick(random: Generator, *options: Any) -> Any:
    return options[random.integers(len(options))]


def _outage(random: Generator, delta: float, knowledge: str) -> Parameter:
    chance = delta * _pick(random, 0.5, 1, 1, 2)
    mean = (chance / 2 if knowledge.startswith("ranged") else chance, chance)
    return Parameter(0, 1, mean, (chance * (1 - chance),) * 2 if knowledge == "covariance" else None)


def _count(random: Generator, delta: float, knowledge: str) -> Parameter:
    most = _pick(random, 6, 8, 12)
    if knowledge in ("means", "ranged means"):
        # By Markov's inequality the chance of reaching this whole number is then δ exactly.
        mean = delta * int(random.integers(1, most + 1))
        return Parameter(0, most, (mean / 2 if knowledge == "ranged means" else mean, mean))
    mean = _pick(random, 2, 3)
    # With a whole mean, the chance of exceeding it by k is at most the variance over k (k + 1).
    variance = _pick(random, 1, 2, 2 * delta, 6 * delta, 12 * delta)
    return _with_variance(random, knowledge, 0, most, mean, _pick(random, 0.5, 1), variance, integer=True)


def _load(random: Generator, knowledge: str) -> Parameter:
    lower, width = _pick(random, 0, 2), _pick(random, 8, 10, 20)
    mean, reach = lower + width * _pick(random, 0.25, 0.5), _pick(random, 0.5, 1)
    if knowledge in ("means", "ranged means"):
        mean = lower + width * _pick(random, 0.02, 0.05, 0.1, 0.25)
        span = ((lower + mean) / 2 if knowledge == "ranged means" else mean, mean)
        return Parameter(lower, lower + width, span, integer=False)
    variance = _pick(random, 0.25, 1, 2.25)
    return _with_variance(random, knowledge, lower, lower + width, mean, reach, variance, integer=False)


def _with_variance(
    random: Generator,
    knowledge: str,
    lower: float,
    upper: float,
    mean: float,
    reach: float,
    variance: float,
    integer: bool,
) -> Parameter:
    reach *= knowledge == "ranged mean and variance"
    least = variance if knowledge == "covariance" else _pick(random, variance, variance, 0)
    return Parameter(lower, upper, (mean - reach, mean + reach), (least, variance), integer)


def _draw_facts(random: Generator, delta: float, knowledge: str, mixed: bool, fewest: int) -> Facts:
    others = [_outage(random, delta, knowledge) for _ in range(random.integers(fewest - 1, 3))]
    if mixed and random.integers(2):
        others = [_count(random, delta, "ranged means" if knowledge.startswith("ranged") else knowledge)]
    last = _load(random, knowledge) if mixed else _count(random, delta, knowledge)
    return Facts((*others, last), uncorrelated=knowledge == "covariance")


class RandomSteps(Problem):
    """The least cost of a stock that covers the demand, or the least value at risk of cost and shortfall.

    Guards are whole, and lessen the first parameter's effect. Where there are two stocks, the spare covers
    the first parameter and the stock covers the others, in one joint constraint.
    """

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng([22, seed])
        drawn = [
            str(random.choice(list(axis), p=np.divide(list(axis.values()), sum(axis.values()))))
            for axis in AXES
        ]
        parameters, knowledge, self.curve, goal, layout = drawn
        self.two_stocks, self.whole_stock = layout == "two stocks", layout == "whole stock"
        if self.two_stocks:  # The value at risk of two shortfalls has no optimum that is as sure to be found.
            goal = "chance constraint"
        self.kind = ", ".join([parameters, knowledge, self.curve, goal, layout])
        self.at_risk, mixed = goal == "value at risk", parameters == "mixed parameters"
        delta = _pick(random, *DELTAS)
        self.facts = _draw_facts(random, delta, knowledge, mixed, 2 if mixed or self.two_stocks else 1)
        self.unit = _pick(random, *UNITS)
        self.weights = [
            _pick(random, 2, 3, 5) if item.upper == 1 else _pick(random, 0.5, 1, 2)
            for item in self.facts.parameters
        ]
        self.most_guards = MOST_GUARDS if layout == "stock and guards" else 0
        self.guard_price = self.unit * _pick(random, 0.25, 0.5, 1, 2)
        self.spare_price = _pick(random, 0.5, 1, 3)
        self.penalty, self.power = _pick(random, 2, 4), 1 if self.curve == "linear" else _pick(random, 1, 2)

        ends = product(*((item.lower, item.upper) for item in self.facts.parameters))
        self.peak = max(self.demand(corner) for corner in ends)
        share = _pick(random, 0.25, 0.5, 0.75) if random.random() < SHORT_SHARE else _pick(random, 1, 1.5, 4)
        self.most_stock = math.ceil(share * self.peak)
        variables = {"stock": Variable(0, self.most_stock, integer=self.whole_stock)}
        if self.most_guards:
            variables["guards"] = Variable(0, self.most_guards, integer=True)
        if self.two_stocks:
            variables["spare"] = Variable(0, 2 * self.spare_demand([self.facts.parameters[0].upper]))
        super().__init__(variables, self.facts.moment_set(), delta=delta)

    def spare_demand(self, w: Numbers) -> Numbers:
        return self.unit * self.weights[0] * w[0]

    def demand(self, w: Numbers, guards: Numbers = 0) -> Numbers:
        """What the stock must cover. It is never negative, and is greatest in a corner of the ranges."""
        total = sum(weight * value for weight, value in zip(self.weights[1:], w[1:], strict=True))
        if not self.two_stocks:
            total = total + (1 - guards / (MOST_GUARDS + 1)) * self.weights[0] * w[0]
        curves = {
            "linear": lambda: total,
            "square": lambda: total + total**2 / 8,
            "root": lambda: 4 * (1 + total) ** 0.5,
            "product": lambda: total + w[0] * w[-1] / 2,
            "bowl": lambda: total + (w[0] - 2) ** 2 / 2,
        }
        return self.unit * curves[self.curve]()

    def cost(self, stock: Numbers, guards: Numbers = 0, spare: Numbers = 0) -> Numbers:
        """A fixed cost of one unit keeps it from 0, where a relative error would mean nothing."""
        return self.unit + stock + self.guard_price * guards + self.spare_price * spare

    def fine(self, shortfall: Numbers) -> Numbers:
        return self.unit * self.penalty * (shortfall / self.unit) ** self.power

    def forward(self, x: dict[str, torch.Tensor], w: dict[str, torch.Tensor]) -> Outcome:
        scenario = [w[f"w{at}"] for at in range(len(self.weights))]
        shortfall = self.demand(scenario, x.get("guards", 0)) - x["stock"]
        if self.at_risk:
            return Outcome(self.cost(**x) + self.fine(shortfall.relu()))
        if self.two_stocks:
            shortfall = torch.stack([shortfall, self.spare_demand(scenario) - x["spare"]])
        return Outcome(self.cost(**x), chance={"cover": shortfall})
