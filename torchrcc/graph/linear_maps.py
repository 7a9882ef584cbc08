"""Operations that are linear in their first argument, such as convolutions and pooling, as matrices."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.graph import Node
from torchrcc.graph.scalars import NotCompilable, TooLarge

_FAMILIES = (
    "convolution",
    "avg_pool",
    "_adaptive_avg_pool",
    "reflection_pad",
    "replication_pad",
    "upsample_",
)
_MOST_ENTRIES = 1_000_000  # of a matrix; reading it off takes a call for each column


def is_linear(name: str) -> bool:
    return name.startswith(_FAMILIES)


def matrix_of(node: Node) -> Tensor:
    """[result's entries, argument's entries], read off by running the operation. It leaves out any bias."""
    name, source = node.op.overloadpacket.__name__, node.args[0]

    def fixed(position: int, item: Any) -> Any:
        if not isinstance(item, Node):
            return item
        if name == "convolution" and position == 2:
            return None
        if name.endswith("backward") and position == 1:  # the forward pass's input, for its shape
            return torch.zeros(item.shape or (), dtype=torch.float64)
        if item.value is None:
            raise NotCompilable(f"it uses {name} with weights that vary")
        return item.value.double()

    if name == "convolution_backward" and any(node.args[-1][1:]):
        raise NotCompilable("it uses convolution with weights that vary")
    rest = [fixed(position, item) for position, item in enumerate(node.args) if position]
    count = math.prod(source.shape)
    unit, columns = torch.zeros(count, dtype=torch.float64), []
    for index in range(count):
        unit[index] = 1
        result = node.op(unit.view(source.shape), *rest, **node.kwargs)
        columns.append((result if isinstance(result, Tensor) else result[0]).flatten().clone())
        unit[index] = 0
        if count * len(columns[0]) > _MOST_ENTRIES:
            raise TooLarge
    return torch.stack(columns, 1)
