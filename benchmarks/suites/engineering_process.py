"""Chemical reactors with uncertain rates. See `engineering.py` on where the numbers are from."""

import torch
from torch import Tensor

from benchmarks.suites.engineering_parts import EngineeringProblem, Plan, tensor, with_variances
from torchrcc import Outcome, Variable


class ReactorCooler(EngineeringProblem):
    """After the reactor and cooler of Halemane and Grossmann (1983). Its rate and heat transfer vary.

    The plan is the reactor's volume and temperature, the cooler's area, and the flow through it.
    """

    NEWTON_STEPS = 6

    def __init__(self, delta: float = 0.05) -> None:
        variables = {
            "V": Variable(0.1, 20),
            "A": Variable(0.1, 10),
            "F1": Variable(20, 300),
            "T1": Variable(311, 389),
        }
        mean = tensor([10, 1635])
        super().__init__(variables, with_variances(mean, 0.02 * mean, reach=5), delta=delta)

    def states(self, x: Plan, w: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The volume needed, the temperatures of the cooled stream and of the water, and the water's flow."""
        rate, transfer = w.unbind(-1)
        duty = 23260 * 45.36 * 0.9 - 45.36 * 167.4 * (x["T1"] - 333)
        cooled = x["T1"] - duty / (167.4 * x["F1"])
        cold_end = (cooled - 300).clamp(min=1)
        water = self.water_temperature(x["T1"], cold_end, duty / (transfer * x["A"]))
        volume = 45.36 * 0.9 / (rate * torch.exp(-555.6 / x["T1"]) * 3.204)
        return volume, cooled, water, duty / (4.184 * (water - 300).clamp(min=0.5))

    def water_temperature(self, hot: Tensor, cold_end: Tensor, mean_difference: Tensor) -> Tensor:
        # The log-mean temperature difference gives log(expm1(s) / s) = target, for s = log(hot / cold end).
        target = torch.log(mean_difference / cold_end)
        s = 2 * target + 1e-4
        for _ in range(self.NEWTON_STEPS):
            s = s - (torch.log(torch.expm1(s) / s) - target) / (1 + 1 / torch.expm1(s) - 1 / s)
        return hot - cold_end * s.exp()

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        volume, _, water, water_flow = self.states(x, w)
        return {
            "operable": torch.stack([volume - x["V"], 301 - water, water - 355, 11.1 - x["T1"] + water], -1),
            "objective": 691.2 * x["V"] ** 0.7 + 873.6 * x["A"] ** 0.6 + 7.056 * x["F1"] + 1.76 * water_flow,
        }

    def forward(self, x: Plan, w: Plan) -> Outcome:
        limits, cooled = self.limits(x, w["w"]), self.states(x, w["w"])[1]
        return Outcome(
            limits.pop("objective"),
            inequalities={"T2": torch.stack([311.1 - cooled, 1 - x["T1"] + cooled])},
            chance=limits,
        )


def _runge_kutta(a: Tensor, b: Tensor, k1: Tensor, k2: Tensor, h: float) -> tuple[Tensor, ...]:
    """The concentrations of A and B after one step of length h."""

    def rates(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        formed = k1 * a * a
        return -formed, formed - k2 * b

    p = rates(a, b)
    q = rates(a + h / 2 * p[0], b + h / 2 * p[1])
    r = rates(a + h / 2 * q[0], b + h / 2 * q[1])
    s = rates(a + h * r[0], b + h * r[1])
    return tuple(old + h / 6 * (p[i] + 2 * q[i] + 2 * r[i] + s[i]) for i, old in enumerate((a, b)))


class BatchReactor(EngineeringProblem):
    """After Ray's batch reactor A → B → C: a temperature for each stage, and uncertain rates and charge."""

    STAGES, STEPS_A_STAGE = 10, 5

    def __init__(self, delta: float = 0.1) -> None:
        temperatures = Variable(298, 398, shape=(self.STAGES,))
        uncertainty = with_variances(tensor([1, 1, 1]), tensor([0.05, 0.05, 0.01]), reach=5)
        super().__init__({"T": temperatures}, uncertainty, delta=delta, maximize=True)

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        a, b = w[..., 2], 0 * w[..., 2]
        for temperature in x["T"].unbind(-1):
            k1 = w[..., 0] * 4000 * torch.exp(-2500 / temperature)
            k2 = w[..., 1] * 620000 * torch.exp(-5000 / temperature)
            for _ in range(self.STEPS_A_STAGE):
                a, b = _runge_kutta(a, b, k1, k2, 1 / (self.STAGES * self.STEPS_A_STAGE))
        return {"objective": b, "waste": w[..., 2] - a - b - 0.10}

    def forward(self, x: Plan, w: Plan) -> Outcome:
        limits = self.limits(x, w["w"])
        return Outcome(limits.pop("objective"), chance=limits)
