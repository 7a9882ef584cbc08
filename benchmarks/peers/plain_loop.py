"""The paper's one-scenario loop, batched, in eager PyTorch.

A scenario that can carry a mass of δ must be survived. Projected gradient steps find each entry's worst such
scenario, and SLSQP finds the best plan against them. The loop bounds no risk and searches the plans only
locally, so where several scenarios can fail together its plan is unsafe, and its value too good.
"""

import math

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from benchmarks.suites.engineering_parts import EngineeringProblem

PARTICLES, STEPS = 32, 15  # for each entry, in each round
FIRST_STEP, SHRINK = 30, 0.55  # in radii: the first steps settle a linear entry, and the last is under 1%
MOST_ROUNDS = 30
TOLERANCE = 1e-7  # of an entry, in units of its size at the start


class Entries:
    """A problem as functions of v and z. v is the plan in the unit box, and then the objective's level."""

    def __init__(self, problem: EngineeringProblem) -> None:
        self.problem, self.sign = problem, -1 if problem.maximize else 1
        known, covariance = problem.uncertainty.parameters["w"], problem.uncertainty.covariance
        self.mean, self.ball = known.mean, covariance is not None
        self.factor = torch.linalg.cholesky(covariance if self.ball else known.variance.diag())
        self.radius = math.sqrt((1 - problem.delta) / problem.delta)
        self.ends = {
            name: [
                torch.tensor(np.broadcast_to(end, item.shape or np.shape(item.upper)), dtype=torch.float64)
                for end in (item.lower, item.upper)
            ]
            for name, item in problem.variables.items()
        }
        self.sizes = [lower.numel() for lower, _ in self.ends.values()]
        self.start = torch.full((sum(self.sizes) + 1,), 0.5, dtype=torch.float64)
        self.unit = abs(float(problem(self.plan(self.start), {"w": self.mean}).objective))
        self.has_level = "objective" in problem.limits(self.plan(self.start), self.mean)

    def plan(self, v: Tensor) -> dict[str, Tensor]:
        parts = zip(self.ends.items(), v[:-1].split(self.sizes), strict=True)
        return {name: low + (high - low) * part.reshape(low.shape) for (name, (low, high)), part in parts}

    def __call__(self, v: Tensor, z: Tensor) -> Tensor:
        """One row for each scenario, and one column for each entry."""
        limits = self.problem.limits(self.plan(v), self.mean + z @ self.factor.T)
        if self.has_level:
            limits["objective"] = self.sign * limits["objective"] / self.unit - v[-1]
        return torch.cat([value.reshape(len(z), -1) for value in limits.values()], 1)

    def certain(self, v: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The cost, the equalities and the inequalities."""
        outcome = self.problem(self.plan(v), {"w": self.mean})
        groups = (
            [part.reshape(-1) for part in group.values()]
            for group in (outcome.equalities, outcome.inequalities)
        )
        return v[-1] if self.has_level else self.sign * outcome.objective / self.unit, *groups


def worst_scenarios(entries: Entries, v: Tensor, count: int, random: torch.Generator) -> tuple[Tensor, ...]:
    """M_k: each entry's worst scenario, its value there, and its size over the first particles."""
    shape, radius = (count, PARTICLES, len(entries.mean)), entries.radius
    z = radius * (2 * torch.rand(shape, dtype=torch.float64, generator=random) - 1)

    def projected(z: Tensor) -> Tensor:
        return (
            z * (radius / z.norm(dim=-1, keepdim=True)).clamp(max=1)
            if entries.ball
            else z.clamp(-radius, radius)
        )

    def own_values(z: Tensor) -> Tensor:
        return entries(v, z.flatten(0, 1)).reshape(count, PARTICLES, count).diagonal(0, 0, 2).T

    z = projected(z)
    size = own_values(z).abs().mean(1)
    for step in range(STEPS):
        (slope,) = torch.autograd.grad(own_values(z.requires_grad_()).sum(), z)
        direction = torch.nn.functional.normalize(slope, dim=-1) if entries.ball else slope.sign()
        z = projected(z.detach() + radius * FIRST_STEP * SHRINK**step * direction)
    values, best = own_values(z).max(1)
    return z[torch.arange(count), best], values, size


def best_plan(entries: Entries, v: Tensor, z: Tensor, which: Tensor, units: Tensor) -> tuple[Tensor, float]:
    """D_k, by SLSQP from v: entry `which[i]` must hold in the scenario `z[i]`."""
    first_limit, latest = 1 + sum(map(len, entries.certain(v)[1])), {}

    def at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if point.tobytes() not in latest:
            v = torch.tensor(point, requires_grad=True)
            cost, equalities, inequalities = entries.certain(v)
            cuts = entries(v, z)[torch.arange(len(z)), which] / units[which]
            rows = torch.cat([cost[None], *equalities, *inequalities, cuts])
            (slopes,) = torch.autograd.grad(
                rows, v, torch.eye(len(rows), dtype=v.dtype), is_grads_batched=True
            )
            latest.clear()
            latest[point.tobytes()] = rows.detach().numpy(), slopes.numpy()
        return latest[point.tobytes()]

    constraints = [
        {
            "type": kind,
            "fun": lambda p, rows=rows: -at(p)[0][rows],
            "jac": lambda p, rows=rows: -at(p)[1][rows],
        }
        for kind, rows in (("eq", slice(1, first_limit)), ("ineq", slice(first_limit, None)))
    ]
    found = minimize(
        lambda point: (at(point)[0][0], at(point)[1][0].copy()),
        v.numpy(),
        jac=True,
        method="SLSQP",
        bounds=Bounds([0] * (len(v) - 1) + [-np.inf], [1] * (len(v) - 1) + [np.inf]),
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 200},
    )
    return torch.tensor(found.x), entries.sign * entries.unit * float(found.fun)


def plain_loop(problem: EngineeringProblem, seed: int = 0) -> float:
    """The objective that the loop claims, or NaN if it does not settle."""
    entries, random = Entries(problem), torch.Generator().manual_seed(seed)
    v = entries.start
    count = entries(v, 0 * entries.mean[None]).shape[1]
    z, _, units = worst_scenarios(entries, v, count, random)
    which = torch.arange(count)
    for _ in range(MOST_ROUNDS):
        v, objective = best_plan(entries, v, z, which, units)
        worst, values, _ = worst_scenarios(entries, v, count, random)
        (broken,) = torch.where(values > TOLERANCE * units)
        if not len(broken):
            return objective
        z, which = torch.cat([z, worst[broken]]), torch.cat([which, broken])
    return math.nan
