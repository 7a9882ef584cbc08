"""Small random problems that are linear in the scenario, or nearly so.

Each is drawn in standard units, with a plan y in a box about 0 and a scenario z. Every limit holds at y = 0
with room to spare, so the problem is feasible, and the cost falls towards the limits, so that they bind.
"""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.suites.engineering_parts import Plan, tensor
from benchmarks.suites.random_linear_sets import Facts, draw_facts
from torchrcc import Outcome, Problem, Variable

# Each option has the weight with which it is drawn.
SETS = {
    "only ranges": 1,
    "means": 1,
    "means in ranges": 1,
    "variances": 2,
    "variances in tight ranges": 2,
    "variances near the largest": 1,
    "covariance": 2,
    "singular covariance": 1,
    "covariance in tight ranges": 2,
    "ball": 1,
    "budget": 1,
    "hole": 1,
    "whole parameters": 1,
}
FORMS = {
    "fixed slopes": 3,
    "slopes by plan": 5,
    "joint": 1,
    "abs": 1,
    "relu": 1,
    "amax": 1,
    "small square": 1,
    "far kink": 1,
    "linear and curved": 1,
}
MEASURES = {"certain objective": 3, "var": 1, "cvar": 1, "expectation": 1}
COSTS = {"linear cost": 4, "quadratic cost": 2, "non-convex cost": 1}
SENSES = {"minimised": 2, "maximised": 1}
VARIABLES = {"real variables": 4, "whole variables": 1}
UNITS = {"plain units": 2, "mixed units": 1}
AXES = SETS, FORMS, MEASURES, COSTS, SENSES, VARIABLES, UNITS

DELTAS = 0, 0.01, 0.05, 0.1, 0.2, 0.3
PLAN_REACH = 3
WHOLE_STEPS = 5  # to each standard unit, or 0 would often be the only safe value of a whole variable
FIXED_COST, REVENUE = 6, 12  # The rest of the best cost lies within about ±5, so no objective is near 0.


class Loss:
    """A function of y and z, made of two terms that are linear in z and vary by about 1 with it."""

    def __init__(self, form: str, facts: Facts, delta: float, trend: Tensor, random: Generator) -> None:
        lower, upper = facts.likely_box(delta)
        self.form, self.upper = form, facts.upper
        self.reach = len(lower) ** 0.5 * torch.maximum(-lower, upper)
        self.trends = trend * tensor(random.uniform(-0.3, 2, (2, len(trend))))
        self.slopes = tensor(random.normal(0, 0.7, (2, len(lower))))
        self.couplings = tensor(random.normal(0, 0.4 / len(trend), (2, len(lower), len(trend))))
        self.curvature = random.choice([-1, 1]) * 10 ** random.uniform(-4, -1.3)
        # Every form is convex in z, or within 0.05 of it, so the corners show how large it gets at y = 0.
        corners = torch.cartesian_prod(*torch.stack([lower, upper], 1)).reshape(-1, len(lower))
        largest = max(self(0 * trend, corner).max().item() for corner in corners)
        self.safe_limit = largest + random.uniform(0.1, 0.3)

    def __call__(self, y: Tensor, z: Tensor) -> Tensor:
        slopes = self.slopes if self.form == "fixed slopes" else self.slopes + self.couplings @ y
        scaled = z / self.reach
        terms = self.trends @ y + slopes @ scaled
        match self.form:
            case "joint":
                return terms
            case "abs":
                return terms[0].abs()
            case "relu":
                return terms[0] + terms[1].relu()
            case "amax":
                return terms.amax()
            case "small square":
                return terms[0] + self.curvature * scaled.square().sum()
            case "far kink":
                return terms[0] + 5 * (z[0] / self.upper[0] - 0.8).relu()
            case "linear and curved":
                return terms[0] + (self.slopes[1] @ scaled).square()
        return terms[0]


class RandomLinear(Problem):
    """`kind` names the option drawn from each of `AXES`, with commas between them."""

    def __init__(self, random: Generator) -> None:
        drawn = [_weighted_choice(axis, random) for axis in AXES]
        known, form, measure, cost, sense, domain, units = drawn
        size = random.integers(1, 5)
        parameters = random.integers(2 if "covariance" in known else 1, 5)
        limits = random.integers(2 if form == "linear and curved" else 1, 4)
        whole = random.integers(1, size + 1) if domain == "whole variables" else 0

        def draw_units(count: int) -> Tensor:
            return tensor(10 ** random.uniform(-3, 4, count) if units == "mixed units" else np.ones(count))

        facts = draw_facts(known, parameters, random)
        unit = tensor(np.ones(parameters)) if facts.whole else draw_units(parameters)
        centre = unit * tensor(random.integers(0, 1 if facts.whole else 6, parameters))
        plan_units = draw_units(size)
        plan_units[:whole] = WHOLE_STEPS
        variables = {
            f"x{index}": Variable(-reach, reach, integer=bool(index < whole))
            for index, reach in enumerate((PLAN_REACH * plan_units).tolist())
        }
        prices = tensor(random.choice([-1, 1], size) * random.uniform(0.5, 1.5, size) / size)

        # Only the first limit has the form that was drawn, so that most problems mix it with linear ones.
        forms = [form] + [form if form == "fixed slopes" else "slopes by plan"] * (limits - 1)
        deltas, losses = {}, {}
        for index, limit_form in enumerate(forms):
            name = f"limit{index}"
            deltas[name] = float(random.choice(DELTAS))
            losses[name] = Loss(limit_form, facts, deltas[name], -prices, random)
        if measure in ("var", "cvar"):
            deltas["objective"] = float(random.choice(DELTAS if measure == "var" else DELTAS[1:]))
        certain = measure == "certain objective"
        uncertainty = facts.moment_set(centre, unit)
        super().__init__(variables, uncertainty, deltas, sense == "maximised", "var" if certain else measure)

        self.kind, self.cost_form = ", ".join(drawn), cost
        self.centre, self.unit, self.plan_units = centre, unit, plan_units
        self.cost_unit, *self.limit_units = draw_units(1 + limits).tolist()
        self.prices, self.losses = prices, losses
        self.mixing = tensor(random.normal(0, 0.5 / size, (size, size)))
        surcharge = Loss("slopes by plan", facts, deltas.get("objective", 0.1), 0 * prices, random)
        self.surcharge = None if certain else surcharge

    def cost(self, y: Tensor, z: Tensor) -> Tensor:
        cost = FIXED_COST + self.prices @ y
        if self.cost_form == "quadratic cost":
            cost = cost + (self.mixing @ y).square().sum()
        if self.cost_form == "non-convex cost":
            cost = cost + 0.5 * torch.cos(2.5 * y).mean()
        return cost if self.surcharge is None else cost + self.surcharge(y, z)

    def forward(self, x: Plan, w: Plan) -> Outcome:
        y = torch.stack([x[f"x{index}"] for index in range(len(self.prices))]) / self.plan_units
        z = (w["w"] - self.centre) / self.unit
        cost = self.cost(y, z)
        chance = {
            name: unit * (loss(y, z) - loss.safe_limit)
            for (name, loss), unit in zip(self.losses.items(), self.limit_units, strict=True)
        }
        return Outcome(self.cost_unit * (REVENUE - cost if self.maximize else cost), chance=chance)


def _weighted_choice(weights: dict[str, int], random: Generator) -> str:
    return str(random.choice(np.repeat(list(weights), list(weights.values()))))


def random_linear(seed: int) -> Problem:
    return RandomLinear(np.random.default_rng(seed))
