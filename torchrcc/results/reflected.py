"""The atoms of a worst distribution under a large covariance, kept as the rule that makes them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Reflected(Mapping[str, Tensor]):
    """It reads as a dict of atoms by parameter, and computes them when asked.

    The atoms are the rows of `tail`, and then `centre` + `scale` · `cloud` − `loads` ⊗ `direction`. The risks
    of a result share one cloud, so each adds a few vectors to it, and not a matrix.
    """

    shapes: dict[str, tuple[int, ...]]
    tail: Tensor  # [0 or 1, parameters]
    centre: Tensor
    scale: float
    cloud: Tensor  # [atoms, parameters]
    loads: Tensor
    direction: Tensor

    def table(self) -> Tensor:
        """Returns the atoms as flat rows."""
        rest = self.centre + self.scale * self.cloud - self.loads[:, None] * self.direction
        return torch.cat([self.tail, rest])

    def __getitem__(self, name: str) -> Tensor:
        parts = self.table().split([math.prod(shape) for shape in self.shapes.values()], 1)
        return dict(zip(self.shapes, parts, strict=True))[name].reshape(-1, *self.shapes[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.shapes)

    def __len__(self) -> int:
        return len(self.shapes)
