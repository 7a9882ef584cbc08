"""`table[i]` for a computed whole number `i`, which PyTorch would read out as a Python `int`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_WHOLE = (torch.int64, torch.int32)


def has_computed_scalar(index: Any, varies: Callable[[Any], bool]) -> bool:
    return any(_is_computed_scalar(item, varies) for item in (index if type(index) is tuple else (index,)))


def read(table: Tensor, index: Any, varies: Callable[[Any], bool]) -> Tensor:
    moved, places, rest = _split(table, index, varies)
    return moved[places][0][rest]


def write(table: Tensor, index: Any, value: Any, varies: Callable[[Any], bool]) -> None:
    moved, places, rest = _split(table, index, varies)
    part = moved[places]
    part[0][rest] = value
    moved[places] = part


def _is_computed_scalar(item: Any, varies: Callable[[Any], bool]) -> bool:
    return isinstance(item, Tensor) and item.dim() == 0 and item.dtype in _WHOLE and varies(item)


def _axes_taken(item: Any) -> int:
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    if isinstance(item, slice | int):
        return 1
    tensor = torch.as_tensor(item)
    return tensor.dim() if tensor.dtype == torch.bool else 1


def _split(
    table: Tensor, index: Any, varies: Callable[[Any], bool]
) -> tuple[Tensor, tuple[Tensor, ...], tuple[Any, ...]]:
    """`table` with the computed scalars' axes first, those scalars as vectors, and the rest of the index."""
    items = index if type(index) is tuple else (index,)
    skipped = table.dim() - sum(map(_axes_taken, items))
    if skipped < 0:
        raise IndexError(f"too many indices for tensor of dimension {table.dim()}")
    axis, axes, places, rest = 0, [], [], []
    for item in items:
        if _is_computed_scalar(item, varies):
            axes.append(axis)
            places.append(item.reshape(1).long())
        else:
            rest.append(item)
        axis += skipped if item is Ellipsis else _axes_taken(item)
    return table.movedim(axes, list(range(len(axes)))), tuple(places), tuple(rest)
