"""Allocations for one period that are linear in the scenario. The data is synthetic."""

import numpy as np
import torch

from benchmarks.suites.engineering_parts import Plan, tensor
from torchrcc import Between, MomentSet, Outcome, Problem, Uncertain, Variable


class Cover(Problem):
    """The least reserve that covers the sum of many claims, of which only means and variances are known."""

    STD = 0.1

    def __init__(self, claims: int = 1000) -> None:
        uncertainty = MomentSet({"claims": Uncertain(-1, 1, mean=0, std=self.STD, shape=claims)})
        super().__init__({"reserve": Variable(0, 2 * claims)}, uncertainty)
        self.claims = claims

    def forward(self, x: Plan, w: Plan) -> Outcome:
        return Outcome(x["reserve"], chance={"cover": w["claims"].sum() - x["reserve"]})


class Feeds(Problem):
    """The cheapest recipes for a tonne of each feed. A nutrient's content has a mean within a range."""

    def __init__(self, feeds: int = 20, ingredients: int = 50, nutrients: int = 10) -> None:
        random = np.random.default_rng(0)
        typical = tensor(random.uniform(2, 20, (ingredients, nutrients)))
        std = typical * tensor(random.uniform(0.005, 0.04, typical.shape))
        means = 0.98 * typical, 1.02 * typical
        content = Uncertain(0.5 * typical, 1.5 * typical, mean=Between(*means), variance=std**2)
        recipes = Variable(0, 1, shape=(feeds, ingredients))
        super().__init__({"recipes": recipes}, MomentSet({"content": content}))
        self.std, (self.lowest_mean, self.highest_mean) = std, means
        self.prices = typical.mean(1) * tensor(random.uniform(15, 35, ingredients))
        self.least = typical.mean(0) * tensor(random.uniform(0.7, 0.95, (feeds, nutrients)))
        self.most, self.supply = 1.5 * self.least, 3 * feeds / ingredients

    def forward(self, x: Plan, w: Plan) -> Outcome:
        recipes = x["recipes"]
        content = torch.einsum("fi,in->fn", recipes, w["content"])
        return Outcome(
            (recipes @ self.prices).sum(),
            equalities={"tonne": recipes.sum(1) - 1},
            inequalities={"supply": recipes.sum(0) - self.supply},
            individual={"least": self.least - content, "most": content - self.most},
        )


class Depots(Problem):
    """Which depots to open, and their shares of each town's demand, if any `surges` towns may order more."""

    def __init__(self, depots: int = 8, towns: int = 30, surges: int = 5) -> None:
        random = np.random.default_rng(0)
        variables = {
            "open": Variable(0, 1, shape=(depots,), integer=True),
            "shares": Variable(0, 1, shape=(depots, towns)),
        }
        uncertainty = MomentSet(
            {"surge": Uncertain(0, 1, shape=towns, integer=True)}, support=lambda w: w["surge"].sum() - surges
        )
        super().__init__(variables, uncertainty, delta=0)
        self.surges = surges
        self.demand = tensor(random.uniform(10, 50, towns))
        self.extra = self.demand * tensor(random.uniform(0.2, 0.8, towns))
        self.capacities = self.demand.sum() / depots * tensor(random.uniform(2, 3.5, depots))
        self.rents = tensor(random.uniform(400, 900, depots))
        distances = torch.cdist(tensor(random.random((depots, 2))), tensor(random.random((towns, 2))))
        self.haulage = 10 * distances * self.demand

    def forward(self, x: Plan, w: Plan) -> Outcome:
        shipped = x["shares"] @ (self.demand + self.extra * w["surge"])
        return Outcome(
            self.rents @ x["open"] + (self.haulage * x["shares"]).sum(),
            equalities={"served": x["shares"].sum(0) - 1},
            inequalities={"only if open": x["shares"] - x["open"][:, None]},
            chance={"capacity": shipped - self.capacities * x["open"]},
        )


class ProductMix(Problem):
    """The greatest profit within many resources, whose use depends on factors that lie in the unit ball."""

    def __init__(self, products: int = 30, resources: int = 300, factors: int = 15) -> None:
        random = np.random.default_rng(0)
        ball = MomentSet(
            {"factors": Uncertain(-1, 1, shape=factors)}, support=lambda w: w["factors"].norm() - 1
        )
        super().__init__({"amounts": Variable(0, 1, shape=(products,))}, ball, delta=0, maximize=True)
        self.profits = tensor(random.uniform(1, 2, products))
        self.nominal = tensor(random.uniform(0, 6 / products, (resources, products)))
        self.exposure = tensor(random.normal(0, 0.6 / products, (resources, factors, products)))

    def forward(self, x: Plan, w: Plan) -> Outcome:
        amounts = x["amounts"]
        used = self.nominal @ amounts + torch.einsum("rfp,f,p->r", self.exposure, w["factors"], amounts)
        return Outcome(self.profits @ amounts, individual={"resources": used - 1})
