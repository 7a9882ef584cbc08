"""Small random ambiguity sets, none of them empty. Each is drawn in standard units, about 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.suites.engineering_parts import tensor
from torchrcc import Between, MomentSet, Uncertain


@dataclass(frozen=True)
class Facts:
    """What is known of the parameters in standard units. Where there is a variance, the mean is 0."""

    lower: Tensor
    upper: Tensor
    mean: Tensor | None = None
    mean_doubt: float = 0.0  # the half-width of the mean's range
    variance: Tensor | None = None
    correlation: Tensor | None = None
    support: Callable[[Tensor], Tensor] | None = None
    whole: bool = False

    def likely_box(self, delta: float) -> tuple[Tensor, Tensor]:
        """Returns the ends of a box that has a probability of at least 1 − δ, by Chebyshev's inequality."""
        if self.variance is None or delta == 0:
            return self.lower, self.upper
        reach = (len(self.variance) * self.variance / delta).sqrt()
        return self.lower.maximum(-reach), self.upper.minimum(reach)

    def moment_set(self, centre: Tensor, unit: Tensor) -> MomentSet:
        """Returns the set of w = centre + unit × the standard parameters."""
        mean = None if self.mean is None else centre + unit * self.mean
        if self.mean_doubt:
            mean = Between(mean - unit * self.mean_doubt, mean + unit * self.mean_doubt)
        variance = None if self.variance is None else unit**2 * self.variance
        covariance = None
        if self.correlation is not None:
            variance, covariance = None, self.correlation * torch.outer(variance, variance).sqrt()
        ends = centre + unit * self.lower, centre + unit * self.upper
        parameters = {"w": Uncertain(*ends, mean=mean, variance=variance, integer=self.whole)}
        support = None if self.support is None else lambda w: self.support((w["w"] - centre) / unit)
        return MomentSet(parameters, covariance=covariance, support=support)


def _correlation(atoms: np.ndarray) -> Tensor:
    """Returns the correlation of the distribution that is uniform on these rows and their negatives."""
    columns = atoms / np.linalg.norm(atoms, axis=0)
    return tensor(columns.T @ columns)


def draw_facts(kind: str, size: int, random: Generator) -> Facts:
    zeros, ones = tensor(np.zeros(size)), tensor(np.ones(size))

    def ends(nearest: float, farthest: float) -> tuple[Tensor, Tensor]:
        below, above = tensor(random.uniform(nearest, farthest, (2, size)))
        return -below, above

    def perhaps(mean: Tensor) -> Tensor | None:
        return mean if random.random() < 0.5 else None

    match kind:
        case "only ranges":
            return Facts(*ends(0.5, 2))
        case "means":
            return Facts(*ends(0.1, 2), zeros)
        case "means in ranges":
            return Facts(*ends(0.5, 2), zeros, mean_doubt=random.uniform(0.05, 0.3))
        case "variances":
            return Facts(*ends(10, 20), zeros, variance=ones)
        case "variances in tight ranges":
            return Facts(*ends(1.5, 4), zeros, variance=ones)
        case "variances near the largest":
            lower, upper = ends(0.3, 2)
            return Facts(
                lower, upper, zeros, variance=-lower * upper * tensor(random.uniform(0.9, 0.999, size))
            )
        case "covariance" | "singular covariance":
            rows = size + 2 if kind == "covariance" else size - 1
            correlation = _correlation(random.normal(size=(rows, size)))
            return Facts(*ends(10, 20), zeros, variance=ones, correlation=correlation)
        case "covariance in tight ranges":
            # Atoms at ±1 lie inside these ranges, which a freely drawn correlation may not allow.
            correlation = _correlation(random.choice([-1.0, 1.0], (4 * size + 1, size)))
            return Facts(*ends(1.5, 4), zeros, variance=ones, correlation=correlation)
        case "ball":
            radius = random.uniform(0.6, 1.3)
            return Facts(-ones, ones, perhaps(zeros), support=lambda z: z.square().sum() - radius**2)
        case "budget":
            budget = random.uniform(0.5, size)
            return Facts(-ones, ones, perhaps(zeros), support=lambda z: z.abs().sum() - budget)
        case "hole":
            # The hole lies at the centre, a face, an edge or a corner, and cannot cut 0 out of the hull.
            hole, radius = tensor(random.integers(-1, 2, size)), random.uniform(0.3, 0.8)
            return Facts(-ones, ones, perhaps(zeros), support=lambda z: radius**2 - (z - hole).square().sum())
        case "whole parameters":
            most = int(random.integers(1, math.ceil(size / 2) + 1))
            means = tensor(random.uniform(0.02, 0.2, size))  # Their sum is below 1, so one at a time will do.
            return Facts(zeros, ones, perhaps(means), support=lambda z: z.sum() - most, whole=True)
    raise ValueError(f"No kind of set is named {kind!r}.")
