"""A stirred reactor and its cooler, with data after Halemane and Grossmann (1983).

The plan fixes the equipment and the flow of water. The conversion and the temperatures are states: they
settle wherever the balances hold, for the rate constant and the heat transfer that come about.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable, root

FEED, CONCENTRATION = 45.36, 32.04  # kmol/h and kmol/m³
FEED_TEMPERATURE, WATER_TEMPERATURE, ACTIVATION_TEMPERATURE = 333.0, 300.0, 555.6  # K
HEAT_OF_REACTION = 23260.0  # kJ/kmol
FEED_HEAT_CAPACITY, WATER_HEAT_CAPACITY = 167.4, 4.184  # kJ/(kmol K) and kJ/(kg K)


class Reactor(Problem):
    """The cheapest design that converts enough, with neither the reactor nor the water too hot."""

    def __init__(self, least_conversion: float = 0.9, delta: float = 0.05) -> None:
        super().__init__(
            variables={"volume": Variable(1, 20), "area": Variable(1, 30), "water": Variable(500, 10_000)},
            uncertainty=MomentSet(
                {
                    "rate": Uncertain(9, 11, mean=10, variance=0.2**2),  # 1/h
                    "transfer": Uncertain(1470, 1800, mean=1635, variance=33**2),  # kJ/(m² h K)
                }
            ),
            delta=delta,
        )
        self.least_conversion = least_conversion

    def states(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Tensor:
        """The conversion, the reactor's temperature, and that of the water as it leaves."""
        water_capacity = WATER_HEAT_CAPACITY * x["water"]

        def balances(states: Tensor) -> Tensor:
            conversion, reactor, water = states
            rate = w["rate"] * torch.exp(-ACTIVATION_TEMPERATURE / reactor)
            reacted = x["volume"] * rate * CONCENTRATION * (1 - conversion)
            warming = FEED * FEED_HEAT_CAPACITY * (reactor - FEED_TEMPERATURE)
            cooling = water_capacity * (water - WATER_TEMPERATURE)
            approach = (reactor - WATER_TEMPERATURE) * torch.exp(-w["transfer"] * x["area"] / water_capacity)
            return torch.stack(  # each in its own units
                [
                    FEED * conversion - reacted,
                    HEAT_OF_REACTION * FEED * conversion - warming - cooling,
                    reactor - water - approach,
                ]
            )

        return root(balances, start=[0.5, 350, 320], lower=[0, 290, 290], upper=[1, 500, 500])

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        conversion, reactor, water = self.states(x, w)
        return Outcome(
            objective=691.2 * x["volume"] ** 0.7 + 873.6 * x["area"] ** 0.6 + 1.76 * x["water"],
            chance={
                "conversion": self.least_conversion - conversion,
                "reactor temperature": reactor - 389,
                "water temperature": water - 355,
            },
        )
