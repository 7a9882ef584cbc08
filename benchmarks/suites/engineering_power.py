"""Optimal power flow, after MATPOWER's case9. See `engineering.py` on where the numbers are from."""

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
from torchrcc import Outcome, Problem, Variable

# The two buses, counted from 1, and the resistance, the reactance and the charging of each line.
LINES = [
    (1, 4, 0, 0.0576, 0),
    (4, 5, 0.017, 0.092, 0.158),
    (5, 6, 0.039, 0.17, 0.358),
    (3, 6, 0, 0.0586, 0),
    (6, 7, 0.0119, 0.1008, 0.209),
    (7, 8, 0.0085, 0.072, 0.149),
    (8, 2, 0, 0.0625, 0),
    (8, 9, 0.032, 0.161, 0.306),
    (9, 4, 0.01, 0.085, 0.176),
]
BUSES = torch.eye(9, dtype=torch.float64)


def _transfer_factors() -> Tensor:
    """The flow on each line for a unit that enters at each bus and leaves at the first."""
    incidence = tensor([[(bus == start) - (bus == end) for bus in range(2, 10)] for start, end, *_ in LINES])
    weighted = incidence / tensor([line[3] for line in LINES])[:, None]
    return torch.cat([weighted.new_zeros(9, 1), weighted @ torch.linalg.inv(incidence.T @ weighted)], 1)


class DcPowerFlow(EngineeringProblem):
    """Three generators share the errors of three wind farms' forecasts, under 24 chance constraints."""

    FACTORS = _transfer_factors()
    RATINGS = 0.6 * tensor([250, 250, 150, 300, 150, 250, 250, 250, 250])
    LOADS = 1.5 * tensor([0, 0, 0, 0, 90, 0, 100, 0, 125])
    LEAST_POWER, MOST_POWER = 10, tensor([250, 300, 270])
    SQUARE_COSTS, LINEAR_COSTS, FIXED_COST = tensor([0.11, 0.085, 0.1225]), tensor([5, 1.2, 1]), 1085
    FARMS, FORECASTS, DEVIATION = [4, 6, 8], tensor([40, 40, 40]), tensor([8, 8, 8])
    CORRELATION = tensor([[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]])
    COVARIANCE = CORRELATION * DEVIATION * DEVIATION[:, None]

    def __init__(self, delta: float = 0.05, joint: bool = False) -> None:
        variables = {"p": Variable(self.LEAST_POWER, self.MOST_POWER), "alpha": Variable(0, 1, shape=(3,))}
        errors = with_covariance(tensor([0, 0, 0]), self.DEVIATION, 5, self.CORRELATION)
        super().__init__(variables, errors, delta=delta)
        self.joint = joint

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        power = x["p"] - x["alpha"] * w.sum(-1, keepdim=True)
        flow = (
            power @ self.FACTORS[:, :3].T
            + (self.FORECASTS + w) @ self.FACTORS[:, self.FARMS].T
            - self.FACTORS @ self.LOADS
        )
        excess = torch.cat(
            [flow - self.RATINGS, -flow - self.RATINGS, power - self.MOST_POWER, self.LEAST_POWER - power], -1
        )
        return {f"c{index}": excess[..., index] for index in range(24)}

    def forward(self, x: Plan, w: Plan) -> Outcome:
        power, shares, limits = x["p"], x["alpha"], self.limits(x, w["w"])
        return Outcome(
            self.SQUARE_COSTS @ (power**2 + self.COVARIANCE.sum() * shares**2)
            + self.LINEAR_COSTS @ power
            + self.FIXED_COST,
            equalities={
                "balance": power.sum() + self.FORECASTS.sum() - self.LOADS.sum(),
                "share": shares.sum() - 1,
            },
            chance=grouped(limits, self.joint),
        )


def _admittance() -> tuple[Tensor, Tensor]:
    """The real and the imaginary part of the matrix."""
    matrix = torch.zeros(9, 9, dtype=torch.complex128)
    for start, end, resistance, reactance, charging in LINES:
        for here, there in ((start - 1, end - 1), (end - 1, start - 1)):
            matrix[here, here] += 1 / complex(resistance, reactance) + 0.5j * charging
            matrix[here, there] -= 1 / complex(resistance, reactance)
    return matrix.real.clone(), matrix.imag.clone()


class AcPowerFlow(Problem):
    """The least worst-case expected cost under uncertain loads. Unrolled Newton steps solve the flow."""

    NEWTON_STEPS = 4
    CONDUCTANCE, SUSCEPTANCE = _admittance()
    REAL_LOADS = tensor([0.9, 1, 1.25])[:, None] * BUSES[[4, 6, 8]]
    REACTIVE_LOADS = tensor([0.3, 0.35, 0.5])[:, None] * BUSES[[4, 6, 8]]

    def __init__(self, delta: float = 0.05) -> None:
        variables = {"p": Variable(10, [300, 270]), "v": Variable(0.9, 1.1, shape=(3,))}
        loads = with_variances(tensor([1, 1, 1]), tensor([0.04, 0.04, 0.04]), reach=5)
        super().__init__(variables, loads, delta=delta, measure="expectation")

    def _terms(self, angle: Tensor, voltage: Tensor) -> tuple[Tensor, Tensor]:
        """Each row sums to the real, or the reactive, power that enters at a bus."""
        apart = angle[..., :, None] - angle[..., None, :]
        product = voltage[..., :, None] * voltage[..., None, :]
        return (
            product * (self.CONDUCTANCE * apart.cos() + self.SUSCEPTANCE * apart.sin()),
            product * (self.CONDUCTANCE * apart.sin() - self.SUSCEPTANCE * apart.cos()),
        )

    def states(self, x: Plan, w: Tensor) -> tuple[Tensor, Tensor]:
        """The real power and the voltage at each bus. The first three buses have the generators."""
        wanted_p, wanted_q = x["p"] / 100 @ BUSES[1:3] - w @ self.REAL_LOADS, -w @ self.REACTIVE_LOADS
        angle, voltage = 0 * wanted_p, 0 * wanted_p + x["v"] @ BUSES[:3] + BUSES[3:].sum(0)
        for _ in range(self.NEWTON_STEPS):
            real, reactive = self._terms(angle, voltage)
            p, q = real.sum(-1), reactive.sum(-1)
            own_p, own_q = BUSES * p[..., None], BUSES * q[..., None]
            of_p = torch.cat([(reactive - own_q)[..., 1:, 1:], (real + own_p)[..., 1:, 3:]], -1)
            of_q = torch.cat([(own_p - real)[..., 3:, 1:], (reactive + own_q)[..., 3:, 3:]], -1)
            jacobian = torch.cat([of_p, of_q], -2)
            mismatch = torch.cat([(wanted_p - p)[..., 1:], (wanted_q - q)[..., 3:]], -1)
            step = torch.linalg.solve(jacobian, mismatch[..., None])[..., 0]
            angle, voltage = angle + step[..., :8] @ BUSES[1:], voltage * (1 + step[..., 8:] @ BUSES[3:])
        return self._terms(angle, voltage)[0].sum(-1), voltage

    def forward(self, x: Plan, w: Plan) -> Outcome:
        power, voltage = self.states(x, w["w"])
        a, (b, c) = 100 * power[..., 0], x["p"]
        cost = 0.11 * a**2 + 5 * a + 0.085 * b**2 + 1.2 * b + 0.1225 * c**2 + c + 1085
        secure = [voltage[..., 3:] - 1.1, 0.9 - voltage[..., 3:], 0.1 - power[..., :1], power[..., :1] - 2.5]
        return Outcome(cost, chance={"secure": torch.cat(secure, -1)})
