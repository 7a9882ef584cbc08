"""Many separate linear limits, whose coefficients depend on correlated parameters. The data is synthetic."""

import torch

from benchmarks.suites.engineering_parts import Plan, with_covariance
from torchrcc import Outcome, Problem, Variable

VARIABLES, PARAMETERS = 20, 10
REACH = 12  # deviations: so wide that no range binds, and the cone programme is exact


class ManyLimits(Problem):
    """The largest `prices @ x` for which each `(nominal[i] + exposure[i] @ w) @ x` is at most 1."""

    def __init__(self, count: int, delta: float = 0.05) -> None:
        random = torch.Generator().manual_seed(0)

        def normal(*shape: int) -> torch.Tensor:
            return torch.randn(shape, dtype=torch.float64, generator=random)

        index = torch.arange(PARAMETERS, dtype=torch.float64)
        correlation = 0.6 ** (index - index[:, None]).abs()
        uncertainty = with_covariance(0 * index, torch.ones_like(index), REACH, correlation)
        variables = {"x": Variable(0, 1, shape=(VARIABLES,))}
        super().__init__(variables, uncertainty, delta=delta, maximize=True)
        self.prices = 1 + 0.2 * normal(VARIABLES)
        self.nominal = 0.1 + 0.1 * normal(count, VARIABLES)
        self.exposure = 0.01 * normal(count, VARIABLES, PARAMETERS)

    def forward(self, x: Plan, w: Plan) -> Outcome:
        excess = (self.nominal + self.exposure @ w["w"]) @ x["x"] - 1
        limits = {f"limit{index}": value for index, value in enumerate(excess)}
        return Outcome(self.prices @ x["x"], chance=limits)
