"""The large deterministic problem, and the large network with uncertain qualities."""

import copy

import numpy as np
import torch

from benchmarks.suites.networks import Plant
from tests.reference.cases import PlanCase
from tests.reference.models import Formula, cantelli
from torchrcc import Outcome, Variable

DELTA, SPREAD, REACH = 0.05, 0.01, 0.1


def wells(size: int) -> PlanCase:
    """Two wells in each variable, under size / 10 dense linear equalities. The deeper ones meet at s.

    The linear term is zero where the equalities hold, and moves the unconstrained optimum away from s.
    """
    random = np.random.default_rng(size)
    matrix = torch.tensor(random.normal(size=(size // 10, size)) / np.sqrt(size))
    side = torch.tensor(random.choice([-1.0, 1.0], size))
    best = torch.tensor(random.uniform(-0.5, 0.5, size)) - side
    prices = torch.tensor(random.normal(size=size // 10))

    def outcome(x, w):
        offset = x["x"] - best
        balance = matrix @ offset
        depth = (offset**2 * ((offset - 2 * side) ** 2 + 0.2)).sum()
        return Outcome(size / 10 + depth + prices @ balance, {"balance": balance})

    return PlanCase(lambda: Formula(outcome, {"x": Variable(-2.5, 2.5, shape=(size,))}), size / 10, "planted")


class UncertainNetwork:
    """A network in which the first quality of every third input is known only by range, mean and variance."""

    def __init__(self, plain: dict) -> None:
        self.plain = plain
        self.plant = Plant(self.plain)
        self.uncertain = list(self.plant.inputs)[::3][:10]

    def _with_qualities(self, replacement) -> dict:
        document = copy.deepcopy(self.plain)
        for source in document["inputs"]:
            if source["name"] in self.uncertain:
                source["quality"]["q1"] = replacement(source["quality"]["q1"])
        return document

    def document(self) -> dict:
        def declared(mean: float) -> dict:
            return {"lower": mean - REACH, "upper": mean + REACH, "mean": mean, "std": SPREAD}

        return self._with_qualities(declared) | {"delta": DELTA}

    def equivalent(self) -> Plant:
        """With no covariance known, all the qualities can sit at Cantelli's point together."""
        return Plant(self._with_qualities(lambda mean: mean + cantelli(DELTA) * SPREAD))

    def risks(self, point: np.ndarray) -> dict[str, float]:
        """The exact worst-case risk of each product under a plan, by Cantelli's inequality."""
        paths, risks = self.plant.paths(*self.plant.split(list(point))), {}
        for name, product in self.plant.products.items():
            sources = [(route[0], amount) for route, amount in paths.items() if route[-1] == name]
            limit = product["quality_max"]["q1"]
            room = sum(
                (limit - self.plant.inputs[source]["quality"]["q1"]) * amount for source, amount in sources
            )
            exposed = sum(amount for source, amount in sources if source in self.uncertain)
            if room < -1e-12:
                risks[name] = 1.0
            else:
                risks[name] = (
                    0.0 if room >= REACH * exposed - 1e-12 else 1 / (1 + (room / (SPREAD * exposed)) ** 2)
                )
        return risks
