"""The pooling example of Parpas, Rustem and Pistikopoulos (2007), section 4."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable

FLOWS = ("X_A", "X_B", "X_C", "X_Q", "X_R", "Y_Q", "Y_R", "X_CQ", "X_CR")


class Pooling(Problem):
    """A and B mix in a pool of sulphur content Z, which is blended with C into the products Q and R."""

    def __init__(self, delta: float = 0.05, measure: str = "var") -> None:
        super().__init__(
            variables={name: Variable(0, 300) for name in FLOWS} | {"Z": Variable(1, 3)},
            uncertainty=MomentSet(
                {
                    "D_Q": Uncertain(50, 100, mean=75, variance=5),
                    "D_R": Uncertain(100, 200, mean=150, variance=20),
                    "C_A": Uncertain(5, 10, mean=7.5, variance=1),
                    "C_B": Uncertain(10, 20, mean=15, variance=4),
                    "C_C": Uncertain(12, 25, mean=18, variance=4),
                }
            ),
            delta=delta,
            maximize=True,
            measure=measure,
        )

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        sales = 100 * torch.minimum(x["X_Q"], w["D_Q"]) + 150 * torch.minimum(x["X_R"], w["D_R"])
        purchases = w["C_A"] * x["X_A"] + w["C_B"] * x["X_B"] + w["C_C"] * x["X_C"]
        storage = 5 * torch.relu(x["X_Q"] - w["D_Q"]) ** 2 + 8 * torch.relu(x["X_R"] - w["D_R"]) ** 2
        return Outcome(
            objective=sales - purchases - storage,
            equalities={
                "pool balance": x["X_A"] + x["X_B"] - x["Y_Q"] - x["Y_R"],
                "Q balance": x["Y_Q"] + x["X_CQ"] - x["X_Q"],
                "R balance": x["Y_R"] + x["X_CR"] - x["X_R"],
                "C balance": x["X_CQ"] + x["X_CR"] - x["X_C"],
                "pool sulphur": 3 * x["X_A"] + x["X_B"] - x["Z"] * (x["X_A"] + x["X_B"]),
            },
            inequalities={
                "Q sulphur": x["Z"] * x["Y_Q"] + 4 * x["X_CQ"] - 2.5 * x["X_Q"],
                "R sulphur": x["Z"] * x["Y_R"] + 4 * x["X_CR"] - 1.5 * x["X_R"],
            },
        )
