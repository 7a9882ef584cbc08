"""Random one- and two-dimensional moment sets and events, and their comparison with a grid."""

from dataclasses import dataclass

import numpy as np
import torch

from tests.reference.checks import check_risk, evaluate
from tests.reference.grid import grid_points, grid_probability, in_support, named
from torchrcc import Between, Moment, MomentSet, Uncertain

GRID_COUNTS = {1: 2001, 2: 81}
EVENTS = ("half-space", "narrow", "disconnected", "kinked", "flat", "joint")
KNOWLEDGE = ("mean", "variance", "covariance", "ranged", "third", "absolute", "exponential")
SUPPORTS = ("box", "box", "ball", "split")


@dataclass(frozen=True)
class RandomCase:
    description: str
    uncertainty: MomentSet
    event: object


def _event(kind, random, size):
    """A function of the position z in [−1, 1] to the power `size`."""
    first, second = (torch.tensor(row / np.linalg.norm(row)) for row in random.normal(size=(2, size)))
    spot = torch.tensor(random.uniform(-0.8, 0.8, size))
    level, other = random.uniform(0.3, 0.9, 2).tolist()
    width, waves = 10 ** random.uniform(-2.3, -1.3) * size, random.uniform(6, 16)
    return {
        "half-space": lambda z: first @ z - level,
        "narrow": lambda z: width**2 - ((z - spot) ** 2).sum(),
        "disconnected": lambda z: torch.sin(waves * z + 3 * spot).prod() + 0.5 * (z**2).mean() - level - 0.4,
        "kinked": lambda z: (z - 0.3 * spot).abs().sum() - level * size,
        "flat": lambda z: (
            torch.relu(first @ z - level).clamp(max=0.08) + torch.relu(second @ z - other) ** 2 - 0.01
        ),
        "joint": lambda z: torch.stack([first @ z - level, -first @ z - other, (second @ z) ** 3 - 0.6]),
    }[kind]


def _support(kind, random):
    radius, gap, middle = random.uniform(0.8, 1), random.uniform(0.05, 0.25), random.uniform(-0.4, 0.4)
    return {
        "box": None,
        "ball": lambda z: (z**2).sum() - radius**2,
        "split": lambda z: gap**2 - (z[0] - middle) ** 2,
    }[kind]


def _member(bare, random, position):
    """Points of the grid and weights. Moments taken from them make a set that the grid can meet."""
    size = len(bare.parameters)
    grid = grid_points(bare, GRID_COUNTS[size]).reshape(-1, size)
    grid = grid[in_support(bare, grid)]
    distance = evaluate(position, named(bare, grid)) - random.uniform(-0.3, 0.3, size)
    chances = np.exp(-((distance / random.uniform(0.15, 0.6)) ** 2).sum(1))
    return random.choice(grid, 16, replace=False, p=chances / chances.sum()), random.dirichlet([4] * 16)


def random_case(index):
    random = np.random.default_rng(index)
    size, shape = 1 + index % 2, EVENTS[index // 2 % len(EVENTS)]
    knowledge, region = KNOWLEDGE[index % len(KNOWLEDGE)], random.choice(SUPPORTS)
    names = ("u", "v")[:size]
    radius = 10 ** random.uniform(-1, 2, size)
    centre = radius * random.uniform(-3, 3, size)
    box = dict(zip(names, zip(centre - radius, centre + radius, strict=True), strict=True))

    def position(w):
        return (torch.stack([w[name] for name in names]) - torch.tensor(centre)) / torch.tensor(radius)

    def of_scenario(function):
        return function and (lambda w: function(position(w)))

    support = of_scenario(_support(region, random))
    bare = MomentSet({name: Uncertain(*ends) for name, ends in box.items()}, support=support)
    points, weights = _member(bare, random, position)
    mean = weights @ points
    covariance = (points - mean).T * weights @ (points - mean)
    means = [Between(m - 0.1 * r, m + 0.05 * r) for m, r in zip(mean, radius, strict=True)]
    variances = covariance.diagonal() if knowledge in ("variance", "third") else [None] * size
    function = {
        "ranged": lambda z: z**2,
        "third": lambda z: z**3,
        "absolute": lambda z: (z - 0.1).abs(),
        "exponential": lambda z: torch.exp(2 * z.sum()),
    }.get(knowledge)
    moments = []
    if function:
        value = weights @ evaluate(of_scenario(function), named(bare, points))
        value = value.item() if knowledge == "exponential" else value
        moments = [
            Moment(of_scenario(function), Between(0.8 * value, value) if knowledge == "ranged" else value)
        ]
    known = zip(names, means if knowledge == "ranged" else mean, variances, strict=True)
    uncertainty = MomentSet(
        {name: Uncertain(*box[name], *moments_of) for name, *moments_of in known},
        covariance=covariance if knowledge == "covariance" else None,
        moments=moments,
        support=support,
    )
    description = f"{size}-D {region}, {knowledge}, {shape} event"
    return RandomCase(description, uncertainty, of_scenario(_event(shape, random, size)))


def check_against_grid(case, risk):
    """A grid gives only a lower bound, so the other side rests on the returned distribution."""
    on_grid = grid_probability(case.event, case.uncertainty, GRID_COUNTS[len(case.uncertainty.parameters)])
    assert risk.upper >= on_grid - 1e-6, f"upper is {risk.upper:.8f}, but the grid reaches {on_grid:.8f}"
    assert risk.upper - risk.lower <= 1e-3, (
        f"the bounds, {risk.lower:.6f} and {risk.upper:.6f}, are far apart"
    )
    check_risk(risk, case.uncertainty, case.event)
