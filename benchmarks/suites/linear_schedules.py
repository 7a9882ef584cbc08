"""Plans over many periods that are linear in the scenario. The data is synthetic unless a source is named."""

import math

import numpy as np
import torch
from torch import Tensor

from benchmarks.suites.engineering_parts import Plan, tensor, with_covariance
from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable


def _fading_correlation(periods: int, neighbours: float) -> Tensor:
    period = torch.arange(periods, dtype=torch.float64)
    return neighbours ** (period - period[:, None]).abs()


class Commitment(Problem):
    """Four units and a battery meet a forecast load, and each hour's spare capacity must cover its error."""

    STORAGE, FIRST_CHARGE, BATTERY_POWER, EFFICIENCY = 200, 100, 40, 0.95

    def __init__(self, hours: int = 24) -> None:
        hour = torch.arange(hours, dtype=torch.float64)
        std = 6 + 0.4 * hour
        most = tensor([[250], [160], [120], [80]])
        variables = {
            "on": Variable(0, 1, shape=(4, hours), integer=True),
            "started": Variable(0, 1, shape=(4, hours)),
            "power": Variable(0, most.repeat(1, hours)),
            "stored": Variable(0, self.BATTERY_POWER, shape=(hours,)),
            "released": Variable(0, self.BATTERY_POWER, shape=(hours,)),
        }
        super().__init__(variables, with_covariance(0 * std, std, 8, _fading_correlation(hours, 0.8)))
        self.std, self.most = std, most
        self.least = tensor([[100], [50], [30], [10]])
        self.ramp = tensor([[60], [80], [120], [80]])
        self.on_at_first = tensor([[1], [0], [0], [0]])
        self.fuel_cost = tensor([20, 32, 45, 80])
        self.running_cost = tensor([500, 400, 300, 100])
        self.starting_cost = tensor([3000, 900, 400, 100])
        daily_wave = 110 * torch.sin(math.pi * (hour - 9) / 12)
        evening_peak = 50 * torch.exp(-((hour - 19) ** 2) / 6)
        self.load = 330 + daily_wave + evening_peak - 40 * torch.cos(math.pi * hour / 8)

    def forward(self, x: Plan, w: Plan) -> Outcome:
        on, power = x["on"], x["power"]
        cost = self.fuel_cost @ power + self.running_cost @ on + self.starting_cost @ x["started"]
        inflow = self.EFFICIENCY * x["stored"] - x["released"] / self.EFFICIENCY
        charge = self.FIRST_CHARGE + inflow.cumsum(0)
        change = power[:, 1:] - power[:, :-1]
        spare = self.most * on - power
        return Outcome(
            cost.sum(),
            equalities={"balance": power.sum(0) + x["released"] - x["stored"] - self.load},
            inequalities={
                "output": torch.stack([-spare, self.least * on - power]),
                "ramps": torch.stack([change - self.ramp, -change - self.ramp]),
                "starts": on.diff(prepend=self.on_at_first) - x["started"],
                "charge": torch.stack([charge - self.STORAGE, -charge]),
                "last charge": self.FIRST_CHARGE - charge[-1],
            },
            chance={f"hour {hour}": short for hour, short in enumerate(w["w"] - spare.sum(0))},
        )


class Inventory(Problem):
    """After Ben-Tal et al. (2004): three plants fill one store, by rules that are affine in past demand."""

    PERIOD_CAPACITY, TOTAL_CAPACITY = 567, 13_600
    LEAST_STOCK, MOST_STOCK = 500, 2000
    SWING, LARGEST_GAIN = 0.2, 2.0

    def __init__(self, periods: int = 24) -> None:
        season = 1 + 0.5 * torch.sin(math.pi * torch.arange(periods, dtype=torch.float64) / 12)
        forecast = 1000 * season
        largest_gain = torch.full((3, periods, periods), self.LARGEST_GAIN).tril(-1)
        variables = {
            "base": Variable(0, self.PERIOD_CAPACITY, shape=(3, periods)),
            "gains": Variable(-largest_gain, largest_gain),
        }
        demand = Uncertain((1 - self.SWING) * forecast, (1 + self.SWING) * forecast)
        super().__init__(variables, MomentSet({"demand": demand}), delta=0)
        self.forecast, self.costs = forecast, torch.outer(tensor([1, 1.5, 2]), season)

    def forward(self, x: Plan, w: Plan) -> Outcome:
        made = x["base"] + x["gains"] @ (w["demand"] - self.forecast)
        stock = self.LEAST_STOCK + torch.cumsum(made.sum(0) - w["demand"], 0)
        limits = [
            -made.flatten(),
            made.flatten() - self.PERIOD_CAPACITY,
            made.sum(1) - self.TOTAL_CAPACITY,
            self.LEAST_STOCK - stock,
            stock - self.MOST_STOCK,
        ]
        return Outcome((self.costs * made).sum(), chance={"limits": torch.cat(limits)})


class Docking(Problem):
    """A cart is brought near a wall at position 0, by a force that is affine in past gusts.

    The cost is quadratic in the gains and in the path without gusts, so it does not depend on the scenario.
    """

    STEP, FIRST_POSITION, MOST_FORCE = 0.5, 10, 1.5
    FORCE_WEIGHT, GAIN_WEIGHT, LARGEST_GAIN = 0.5, 0.1, 5.0

    def __init__(self, steps: int = 30) -> None:
        std = torch.full((steps,), 0.1, dtype=torch.float64)
        largest_gain = torch.full((steps, steps), self.LARGEST_GAIN).tril(-1)
        variables = {
            "base": Variable(-self.MOST_FORCE, self.MOST_FORCE, shape=(steps,)),
            "gains": Variable(-largest_gain, largest_gain),
        }
        correlation = _fading_correlation(steps, 0.5)
        super().__init__(variables, with_covariance(0 * std, std, 15, correlation), delta=0.1)
        self.covariance = correlation * torch.outer(std, std)
        # The cart takes a position, a speed and a force to the next position and speed.
        self.cart = torch.nn.Linear(3, 2, bias=False, dtype=torch.float64)
        self.cart.weight.data = tensor([[1, self.STEP, self.STEP**2 / 2], [0, 0.95, self.STEP]])

    def positions(self, forces: Tensor) -> Tensor:
        states = torch.zeros(len(forces) + 1, 2, dtype=torch.float64)
        states[0, 0] = self.FIRST_POSITION
        for step in range(len(forces)):
            states[step + 1] = self.cart(torch.cat([states[step], forces[step : step + 1]]))
        return states[1:, 0]

    def forward(self, x: Plan, w: Plan) -> Outcome:
        forces = x["base"] + x["gains"] @ w["w"]
        effort = self.FORCE_WEIGHT * x["base"].square().sum() + self.GAIN_WEIGHT * x["gains"].square().sum()
        return Outcome(
            self.positions(x["base"]).square().sum() + effort,
            individual={
                "wall": -self.positions(forces + w["w"]),
                "force": torch.cat([forces, -forces]) - self.MOST_FORCE,
            },
        )


class TwoUnitsOut(Problem):
    """Power and reserve by the hour, so that the whole system and each zone survive any two units' loss."""

    def __init__(self, zones: int = 5, units_in_zone: int = 12, hours: int = 12) -> None:
        random, units = np.random.default_rng(0), (zones, units_in_zone)
        capacities = tensor(random.uniform(50, 300, (*units, 1)))
        most = capacities.repeat(1, 1, hours)
        most_reserve = 0.3 * most
        outages = MomentSet(
            {"out": Uncertain(0, 1, shape=units, integer=True)}, support=lambda w: w["out"].sum() - 2
        )
        variables = {"power": Variable(0, most), "reserve": Variable(0, most_reserve)}
        super().__init__(variables, outages, delta=0)
        self.capacities, self.most_reserve = most, most_reserve
        self.power_prices = tensor(random.uniform(15, 60, units))
        self.reserve_prices = tensor(random.uniform(2, 10, units))
        self.loads = capacities.sum(1) * tensor(random.uniform(0.45, 0.7, (zones, hours)))
        self.most_import = 0.15 * capacities.sum(1)

    def forward(self, x: Plan, w: Plan) -> Outcome:
        cost = self.power_prices[..., None] * x["power"] + self.reserve_prices[..., None] * x["reserve"]
        ready = x["power"] + x["reserve"]
        imports = self.loads - torch.einsum("zu,zuh->zh", 1 - w["out"], ready)
        return Outcome(
            cost.sum(),
            equalities={"balance": x["power"].sum((0, 1)) - self.loads.sum(0)},
            inequalities={"capacity": ready - self.capacities},
            chance={"supply": torch.maximum(imports.sum(0), (imports - self.most_import).amax(0))},
        )
