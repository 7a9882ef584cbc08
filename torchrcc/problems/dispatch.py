"""A power dispatch with reserves, in which generators make up for the errors of a wind forecast.

All the data are invented. Power is in MW.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable

# Four buses stand in a ring, and line k runs from bus k to the next. Buses 0, 1 and 2 each have a generator.
LINEAR_COST = (20.0, 28.0, 40.0)
QUADRATIC_COST = (0.02, 0.04, 0.05)
CAPACITY = (250.0, 150.0, 100.0)
LOAD = (0.0, 60.0, 140.0, 220.0)
LINE_LIMIT = (100.0, 120.0, 100.0, 150.0)
# The flow on each line (a row) for each MW that enters at a bus (a column) and leaves at bus 0, when all the
# lines have the same reactance.
FLOW_FACTORS = (
    (0.0, -0.75, -0.5, -0.25),
    (0.0, 0.25, -0.5, -0.25),
    (0.0, 0.25, 0.5, -0.25),
    (0.0, 0.25, 0.5, 0.75),
)
GENERATOR_BUSES = (0, 1, 2)
WIND_BUSES = (1, 3)
WIND_FORECAST = (40.0, 50.0)
# The forecasts' errors have mean 0, standard deviations 6 and 8, and correlation 0.25.
ERROR_COVARIANCE = ((36.0, 12.0), (12.0, 64.0))
ERROR_RANGE = (36.0, 48.0)  # six standard deviations, to either side


def _doubles(numbers: Sequence[Any]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64)


class Dispatch(Problem):
    """Choose each generator's set point, and its share in making up for the wind's error, at the least cost.

    The cost is that of the set points. Each limit has a risk of its own. `lines[0, k]` and `lines[1, k]` are
    the two directions of line k. `generators[0, k]` is the ceiling of generator k, and `generators[1, k]` its
    floor.
    """

    def __init__(self, line_delta: float = 0.1, generator_delta: float = 0.05) -> None:
        reach = _doubles(ERROR_RANGE)
        super().__init__(
            variables={"set_point": Variable(0, CAPACITY), "share": Variable(0, 1, shape=(len(CAPACITY),))},
            uncertainty=MomentSet({"error": Uncertain(-reach, reach, mean=0)}, covariance=ERROR_COVARIANCE),
            delta={"lines": line_delta, "generators": generator_delta},
        )
        self.linear_cost, self.quadratic_cost = _doubles(LINEAR_COST), _doubles(QUADRATIC_COST)
        self.capacity, self.line_limit = _doubles(CAPACITY), _doubles(LINE_LIMIT)
        self.load, self.forecast = _doubles(LOAD), _doubles(WIND_FORECAST)
        self.factors = _doubles(FLOW_FACTORS)

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        set_point, share = x["set_point"], x["share"]
        output = set_point - share * w["error"].sum()
        wind = self.forecast + w["error"]
        from_supply = self.factors[:, GENERATOR_BUSES] @ output + self.factors[:, WIND_BUSES] @ wind
        flow = from_supply - self.factors @ self.load
        return Outcome(
            objective=self.linear_cost @ set_point + self.quadratic_cost @ set_point**2,
            equalities={
                "balance": set_point.sum() + self.forecast.sum() - self.load.sum(),
                "shares": share.sum() - 1,
            },
            individual={
                "lines": torch.stack([flow - self.line_limit, -flow - self.line_limit]),
                "generators": torch.stack([output - self.capacity, -output]),
            },
        )
