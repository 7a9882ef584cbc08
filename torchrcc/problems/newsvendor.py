"""The newsvendor, who knows only the range, mean and variance of demand."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable


class Newsvendor(Problem):
    """Order before the demand is seen. What is left unsold is worth nothing."""

    def __init__(
        self,
        price: float = 9.0,
        cost: float = 4.0,
        mean: float = 100.0,
        variance: float = 25.0,
        lower: float = 50.0,
        upper: float = 150.0,
        delta: float = 0.05,
        measure: str = "var",
    ) -> None:
        super().__init__(
            variables={"order": Variable(0, upper)},
            uncertainty=MomentSet({"demand": Uncertain(lower, upper, mean=mean, variance=variance)}),
            delta=delta,
            maximize=True,
            measure=measure,
        )
        self.price, self.cost = price, cost

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        sold = torch.minimum(x["order"], w["demand"])
        return Outcome(objective=self.price * sold - self.cost * x["order"])
