"""A design on the impact model of Owhadi et al., "Optimal Uncertainty Quantification" (2013).

A ball strikes a plate of thickness h (mm) at obliquity a (radians) and speed v (km/s). Beyond their
ranges, only the mean area of the hole is known. The three are not assumed independent.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchrcc import Between, Moment, MomentSet, Outcome, Problem, Uncertain, Variable


def ballistic_limit(h: Tensor, a: Tensor) -> Tensor:
    """The speed below which the ball does not go through."""
    return 0.5794 * (h / torch.cos(a) ** 0.4482) ** 1.4004


def hole_area(h: Tensor, a: Tensor, v: Tensor) -> Tensor:
    """In mm². It is flat below the ballistic limit, and its gradient is infinite there."""
    excess = torch.relu(torch.tanh(v / ballistic_limit(h, a) - 1))
    return 10.3963 * (h / 1.778) ** 0.4757 * torch.cos(a) ** 1.0275 * excess**0.4682


def impact_uncertainty() -> MomentSet:
    return MomentSet(
        {"h": Uncertain(1.524, 2.667), "a": Uncertain(0, math.pi / 6), "v": Uncertain(2.1, 2.8)},
        moments=[Moment(lambda w: hole_area(w["h"], w["a"], w["v"]), Between(5.5, 7.5))],
    )


def no_perforation(w: Mapping[str, Tensor]) -> Tensor:
    """The event, for `worst_case_probability`, that the plate stops the ball."""
    return ballistic_limit(w["h"], w["a"]) - w["v"]


class Impact(Problem):
    """Find the least extra speed that makes a hole of at least `area`.

    The default asks for even odds. One mean says so little that any δ below 0.42 costs as much as δ = 0.
    """

    def __init__(self, area: float = 4.0, delta: float = 0.5) -> None:
        super().__init__(variables={"boost": Variable(0, 2)}, uncertainty=impact_uncertainty(), delta=delta)
        self.area = area

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        hole = hole_area(w["h"], w["a"], w["v"] + x["boost"])
        return Outcome(objective=x["boost"], chance={"hole area": self.area - hole})
