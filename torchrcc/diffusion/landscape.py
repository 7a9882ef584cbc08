"""What the swarm explores: an objective and constraints on a box."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrcc.graph import derivatives
from torchrcc.graph.memory import Fixed


@dataclass(frozen=True)
class LinearRows(Fixed):
    """Constraints `matrix @ point + offset` with rows of unit length, shared by all particles."""

    matrix: Tensor
    offset: Tensor
    equality: Tensor
    orthonormal: bool = False


class Landscape(Fixed, ABC):
    """Minimise row 0 of `outputs`; each later row is = 0 where `equality` says so, and ≤ 0 elsewhere.

    Points are columns. `data` is whatever changes between searches, so that one recorded step serves all.
    """

    translated = False  # whether `linearise` calls a model that is translated already
    # In a unit box with integers: the steps from end to end of each, and 0 for other coordinates.
    grid: Tensor | None = None
    integer_count = 0

    def __init__(
        self, lower: Tensor, upper: Tensor, equality: Tensor, linear: LinearRows | None = None
    ) -> None:
        self.lower, self.upper = lower[:, None], upper[:, None]
        self.linear = linear or LinearRows(lower.new_zeros(0, len(lower)), lower.new_zeros(0), equality[:0])
        self.nonlinear_count = len(equality)
        self.equality = torch.cat([self.linear.equality, equality])[:, None]
        self.diameter = (upper - lower).norm()

    @abstractmethod
    def outputs(self, points: Tensor, *data: Tensor) -> Sequence[Tensor]:
        """Tensors [rows, B] which, joined, are the objective and the constraints."""

    def linearise(self, points: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        return derivatives.linearise(lambda at: self.outputs(at, *data), points)

    def curvature(self, points: Tensor, direction: Tensor, *data: Tensor) -> Tensor:
        """The second derivative of each constraint along `direction`."""
        # The objective is usually the dearest row, and its curvature is not needed.
        return derivatives.second_derivative(
            lambda at: _after_first_row(self.outputs(at, *data)), points, direction
        )

    def curvature_over(self, points: Tensor, jacobian: Tensor, move: Tensor, *data: Tensor) -> Tensor:
        """`curvature` along a move within the box. A translated model gives it as the change of slope."""
        if not self.translated:
            return self.curvature(points, move, *data)
        ends = (points + move).clamp(self.lower, self.upper)
        return ((self.linearise(ends, *data)[1][1:] - jacobian[1:]) * move).sum(1)


def _after_first_row(outputs: Sequence[Tensor]) -> list[Tensor]:
    first, *rest = outputs
    return rest if len(first) == 1 else [first[1:], *rest]
