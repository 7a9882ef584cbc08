"""A design whose model is a trained float32 network: the yield of a synthetic reactor."""

import json
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable


def load_network() -> nn.Module:
    """Maps (temperature, time, activity) to yield. `python -m benchmarks.fit_surrogate` fits it."""
    stored = json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8"))
    # Layers on the meta device draw no random numbers, so the caller's generator is left alone.
    network = nn.Sequential(nn.Linear(3, 10, device="meta"), nn.Tanh(), nn.Linear(10, 1, device="meta"))
    weights = {name: torch.tensor(values, dtype=torch.float32) for name, values in stored.items()}
    network.load_state_dict(weights, assign=True)
    return network


class Surrogate(Problem):
    """Run the reactor as cheaply as possible while its yield stays above `least_yield`.

    Too cold a batch does not react and too hot a batch degrades, so it can fail on either side.
    """

    def __init__(self, least_yield: float = 0.6, delta: float = 0.1) -> None:
        super().__init__(
            variables={"temperature": Variable(320, 380), "time": Variable(0.5, 4)},  # kelvin, hours
            uncertainty=MomentSet(
                {
                    "drift": Uncertain(-12, 12, mean=0, variance=6),  # of the temperature
                    "activity": Uncertain(0.7, 1.3, mean=1, variance=0.002),  # of the catalyst
                }
            ),
            delta=delta,
        )
        self.network = load_network()
        self.least_yield = least_yield

    def forward(self, x: Mapping[str, Tensor], w: Mapping[str, Tensor]) -> Outcome:
        conditions = torch.stack([x["temperature"] + w["drift"], x["time"], w["activity"]])
        return Outcome(
            objective=0.05 * (x["temperature"] - 300) + x["time"],
            chance={"yield": self.least_yield - self.network(conditions)},
        )
