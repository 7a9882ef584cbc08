"""Plans over time, under linear limits. See `engineering.py` on where the numbers are from."""

import torch
from torch import Tensor

from benchmarks.suites.engineering_parts import (
    EngineeringProblem,
    Plan,
    grouped,
    tensor,
    with_covariance,
    with_variances,
)
from torchrcc import Outcome, Variable


class Converter(EngineeringProblem):
    """Open-loop control of a DC-DC converter, after Cannon et al. (2011), with a limit at each step."""

    STEPS = 10
    DYNAMICS = tensor([[1, 0.0075], [-0.143, 0.996]])
    CONTROL, DISTURBANCE = tensor([4.798, 0.115]), tensor([1, 0.2])
    STATE_COSTS, START = tensor([1, 10]), tensor([2.5, 2.8])
    MEAN, DEVIATION = tensor([0] * STEPS), tensor([0.04] * STEPS)
    CEILING, MOST_CONTROL = 2, 0.4

    def __init__(self, delta: float = 0.1, joint: bool = False) -> None:
        controls = Variable(-self.MOST_CONTROL, self.MOST_CONTROL, shape=(self.STEPS,))
        noise = with_covariance(self.MEAN, self.DEVIATION, 5, torch.eye(self.STEPS, dtype=torch.float64))
        super().__init__({"u": controls}, noise, delta=delta)
        self.joint = joint

    def path(self, u: Tensor, w: Tensor) -> Tensor:
        state, states = self.START, []
        for step in range(self.STEPS):
            state = state @ self.DYNAMICS.T + self.CONTROL * u[step] + self.DISTURBANCE * w[..., step, None]
            states.append(state)
        return torch.stack(states, -2)

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        states = self.path(x["u"], w)
        return {f"step{step}": states[..., step, 0] - self.CEILING for step in range(self.STEPS)}

    def forward(self, x: Plan, w: Plan) -> Outcome:
        limits = self.limits(x, w["w"])
        cost = (self.path(x["u"], self.MEAN) ** 2 @ self.STATE_COSTS).sum() + x["u"] @ x["u"]
        return Outcome(cost, chance=grouped(limits, self.joint))


class Reservoir(EngineeringProblem):
    """A hydro reservoir whose level must stay within limits in every month: one joint constraint.

    With `full`, the inflows' whole covariance is known; without, only their variances.
    """

    INFLOWS = tensor([40, 45, 60, 90, 120, 110, 80, 60, 50, 45, 42, 40])
    PRICES = tensor([62, 60, 52, 44, 38, 36, 41, 45, 50, 55, 61, 66])

    def __init__(self, delta: float = 0.1, full: bool = True, months: int = 12) -> None:
        mean, month = self.INFLOWS[:months], torch.arange(months, dtype=torch.float64)
        if full:
            inflows = with_covariance(mean, 0.1 * mean, 6, 0.5 ** (month - month[:, None]).abs())
        else:
            inflows = with_variances(mean, 0.1 * mean, 6)
        super().__init__({"release": Variable(20, 120, shape=(months,))}, inflows, delta=delta, maximize=True)
        self.prices = self.PRICES[:months]

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        level = 300 + (w - x["release"]).cumsum(-1)
        return {"level": torch.cat([100 - level, level - 600], -1)}

    def forward(self, x: Plan, w: Plan) -> Outcome:
        release = x["release"]
        return Outcome(self.prices @ (release - 0.002 * release**2), chance=self.limits(x, w["w"]))
