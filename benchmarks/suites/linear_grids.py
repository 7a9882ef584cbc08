"""DC power flow on cases of PGLib-OPF v23.07 (IEEE PES, CC BY 4.0), which are not bundled.

The cases are at https://github.com/power-grid-lib/pglib-opf. The uncertainty is synthetic.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.suites.engineering_parts import Plan, tensor
from torchrcc import MomentSet, Outcome, Problem, Uncertain, Variable


class Grid(NamedTuple):
    """A shift factor is the flow on a line for each MW that enters at a bus and leaves at the first bus."""

    incidence: Tensor  # lines by buses
    bus_factors: Tensor  # lines by buses
    unit_factors: Tensor  # lines by generators
    loads: Tensor
    ratings: Tensor
    capacities: Tensor
    prices: Tensor

    def flows(self, power: Tensor) -> Tensor:
        return self.unit_factors @ power - self.bus_factors @ self.loads


def read_grid(folder: Path, buses: int) -> Grid:
    """The columns are those of MATPOWER's case format, and the buses must be numbered from 1 in order."""
    text = (folder / f"pglib_opf_case{buses}_ieee.m").read_text(encoding="utf-8")

    def columns(name: str, *indices: int) -> Tensor:
        block = re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.DOTALL)[1]
        return tensor(np.loadtxt(block.splitlines(), comments=";", usecols=indices, unpack=True))

    origin, destination, resistance, reactance, ratings = columns("branch", 0, 1, 2, 3, 5)
    sites, capacities = columns("gen", 0, 8)
    at_bus = torch.eye(buses, dtype=torch.float64)
    incidence = at_bus[origin.long() - 1] - at_bus[destination.long() - 1]
    susceptance = reactance / (resistance**2 + reactance**2)
    flow_by_angle = susceptance[:, None] * incidence[:, 1:]  # The first bus's angle is held at 0.
    factors = flow_by_angle @ torch.linalg.solve(incidence[:, 1:].T @ flow_by_angle, at_bus[1:])
    loads, prices = columns("bus", 2), columns("gencost", 5)
    return Grid(incidence, factors, factors[:, sites.long() - 1], loads, ratings, capacities, prices)


class Dispatch(Problem):
    """The 118-bus case, with correlated errors of 3% in the largest loads. The generators share their sum."""

    def __init__(self, folder: Path, uncertain_loads: int = 10) -> None:
        grid = read_grid(folder, 118)
        largest = np.argsort(-grid.loads.numpy())[:uncertain_loads]
        std = 0.03 * grid.loads[largest]
        covariance = 0.3 * torch.outer(std, std) + 0.7 * torch.diag(std**2)
        errors = MomentSet({"error": Uncertain(-10 * std, 10 * std, mean=0)}, covariance=covariance)
        shares = Variable(0, 1, shape=(len(grid.capacities),))
        super().__init__({"power": Variable(0, grid.capacities), "shares": shares}, errors)
        self.grid, self.covariance, self.error_factors = grid, covariance, grid.bus_factors[:, largest]

    def forward(self, x: Plan, w: Plan) -> Outcome:
        grid = self.grid
        power = x["power"] + x["shares"] * w["error"].sum()
        flows = grid.flows(power) - self.error_factors @ w["error"]
        return Outcome(
            grid.prices @ x["power"],
            equalities={"balance": x["power"].sum() - grid.loads.sum(), "shares": x["shares"].sum() - 1},
            individual={
                "lines": torch.cat([flows - grid.ratings, -flows - grid.ratings]),
                "generators": torch.cat([power - grid.capacities, -power]),
            },
        )


class AnyLineOut(Problem):
    """The 57-bus case, within its ratings after the loss of any one line that leaves it connected."""

    def __init__(self, folder: Path) -> None:
        grid = read_grid(folder, 57)
        transfers = grid.bus_factors @ grid.incidence.T
        detoured = 1 - transfers.diagonal()  # the share of a transfer between a line's ends that avoids it
        losable = torch.nonzero(detoured > 1e-6).ravel()
        outages = MomentSet(
            {"out": Uncertain(0, 1, shape=len(losable), integer=True)}, support=lambda w: w["out"].sum() - 1
        )
        super().__init__({"power": Variable(0, grid.capacities)}, outages, delta=0)
        self.grid, self.losable = grid, losable
        self.outage_factors = (transfers / detoured).fill_diagonal_(-1)[:, losable]

    def forward(self, x: Plan, w: Plan) -> Outcome:
        before = self.grid.flows(x["power"])
        after = before + self.outage_factors @ (w["out"] * before[self.losable])
        return Outcome(
            self.grid.prices @ x["power"],
            equalities={"balance": x["power"].sum() - self.grid.loads.sum()},
            chance={"lines": after.abs() - self.grid.ratings},
        )
