"""A choice of units to build, with economies of scale, uncertain yields and uncertain demand."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable


class PlantDesign(Problem):
    """Each unit is built or not. One that is built is fed at between 40% and 100% of its capacity."""

    def __init__(
        self,
        capacity: Sequence[float] = (40, 60, 90, 120, 200),
        fixed_cost: Sequence[float] = (30, 38, 55, 60, 150),
        mean_yield: Sequence[float] = (0.92, 0.90, 0.85, 0.80, 0.88),
        yield_deviation: Sequence[float] = (0.005, 0.01, 0.01, 0.03, 0.01),
        demand: float = 130.0,
        demand_deviation: float = 4.0,
        delta: float = 0.05,
    ) -> None:
        variance = [deviation**2 for deviation in yield_deviation]
        super().__init__(
            variables={
                "built": Variable(0, 1, shape=(len(capacity),), integer=True),
                "feed": Variable(0, capacity),
            },
            uncertainty=MomentSet(
                {
                    "yield": Uncertain(0.5, 1, mean=mean_yield, variance=variance),
                    "demand": Uncertain(0, 2 * demand, mean=demand, variance=demand_deviation**2),
                }
            ),
            delta=delta,
        )
        self.capacity = torch.tensor(capacity, dtype=torch.float64)
        self.fixed_cost = torch.tensor(fixed_cost, dtype=torch.float64)

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        feed, most = x["feed"], self.capacity * x["built"]
        running_cost = 8 * ((1 + feed) ** 0.6 - 1)
        return Outcome(
            objective=self.fixed_cost @ x["built"] + running_cost.sum(),
            inequalities={"capacity": feed - most, "turndown": 0.4 * most - feed},
            chance={"demand met": w["demand"] - w["yield"] @ feed},
        )
