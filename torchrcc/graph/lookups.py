"""Indexed reads and writes as scalar operations. At most one index tensor may vary when the program runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.scalars import ZERO, NotCompilable, Scalars

LOOKUPS = {"index", "gather", "index_select", "index_put", "scatter", "scatter_add", "index_add"}

Read = Callable[[Tensor, list[Any]], Tensor]  # a tensor and an index for each axis ↦ the entries named


def look_up(scalars: Scalars, name: str, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
    if kwargs:
        raise NotCompilable(f"it uses {name} with {', '.join(kwargs)}")
    table = args[0].contiguous()
    read: Read
    if name in ("index", "index_put"):
        read, indices, rest = torch.ops.aten.index.Tensor, args[1], args[2:]
    else:
        axis, rest = args[1] % table.dim(), args[3:]
        indices = [None] * axis + [args[2]]
        function = torch.index_select if name.startswith("index") else torch.gather
        read = lambda source, indices: function(source, axis, indices[axis])  # noqa: E731
    places, choices = _places(scalars, read, table, indices)
    values = table.flatten().tolist()
    if name in ("index", "gather", "index_select"):
        rows = table.flatten()[places.flatten(0, -2) if choices.dim() else places[None]].tolist()
        picked = [
            scalars.pick(choice, *row) for choice, row in zip(choices.flatten().tolist(), rows, strict=True)
        ]
        return torch.from_numpy(np.array(picked).reshape(choices.shape))

    written = rest[0] if isinstance(rest[0], Tensor) else torch.full_like(choices, scalars.number(rest[0]))
    if name.startswith("scatter"):
        written = written[tuple(map(slice, choices.shape))]
    adds = name.endswith("add") or any(rest[1:])
    count = places.shape[-1]
    rows = places.reshape(-1, count).tolist()
    for row, choice, value in zip(
        rows, choices.flatten().tolist(), written.expand(choices.shape).flatten().tolist(), strict=True
    ):
        if name == "index_put" and count > 1:
            choice = scalars.add(
                choice, scalars.where(scalars.apply("lt", choice, ZERO), scalars.number(count), ZERO)
            )
        for option, place in enumerate(row):
            hit = scalars.apply("eq", choice, scalars.number(option)) if count > 1 else scalars.number(1)
            if adds:
                values[place] = scalars.add(values[place], scalars.where(hit, value, ZERO))
            else:
                values[place] = scalars.where(hit, value, values[place])
    return torch.from_numpy(np.array(values).reshape(table.shape))


def _places(scalars: Scalars, read: Read, table: Tensor, indices: list[Any]) -> tuple[Tensor, Tensor]:
    """For each entry named, the flat places where it may lie (a last axis), and the value that chooses."""
    known = [None if index is None else _known(scalars, index) for index in indices]
    open_axes = [axis for axis, index in enumerate(indices) if index is not None and known[axis] is None]
    flat = torch.arange(table.numel(), device="cpu").reshape(table.shape)
    if not open_axes:
        places = read(flat, known)
        return places[..., None], torch.full_like(places, ZERO)
    if len(open_axes) > 1:
        raise NotCompilable("it indexes a tensor with two computed indices")
    (axis,) = open_axes
    index = indices[axis]
    known[axis] = torch.zeros_like(index)
    places = read(flat, known)[..., None] + flat.stride(axis) * torch.arange(table.shape[axis], device="cpu")
    # The same read, from a tensor that holds the index's own values along the axis, says which one applies.
    known[axis] = torch.arange(index.numel(), device="cpu").reshape(index.shape)
    along = index.reshape([-1 if other == axis else 1 for other in range(table.dim())])
    shape = [-1 if other == axis else size for other, size in enumerate(table.shape)]
    return places, read(along.expand(shape), known)


def _known(scalars: Scalars, index: Tensor) -> Tensor | None:
    numbers = [scalars.numbers.get(value) for value in index.flatten().tolist()]
    return (
        None if None in numbers else torch.from_numpy(np.array(numbers, dtype=np.int64).reshape(index.shape))
    )
