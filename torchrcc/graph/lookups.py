"""Indexed reads and writes as scalar operations. The indices may vary when the program runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.scalars import ZERO, NotCompilable, Scalars
from torchrcc.graph.strides import strided_places

LOOKUPS = {"index", "gather", "index_select", "index_put", "scatter", "scatter_add", "index_add"}

Read = Callable[[Tensor, list[Any]], Tensor]  # a tensor and an index for each axis ↦ the entries named


def look_up(scalars: Scalars, name: str, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
    if kwargs:
        raise NotCompilable(f"it uses {name} with {', '.join(kwargs)}")
    table = args[0].contiguous()
    if not table.dim():
        raise NotCompilable(f"it uses {name} on a tensor with no axes")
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


def search_sorted(scalars: Scalars, knots: Tensor, values: Tensor | float, right: bool) -> Tensor:
    """By the same bisection as PyTorch's, so that they agree even where the knots are not sorted."""

    def place(row: list[int], value: int, start: int, end: int) -> int:
        if start == end:
            return scalars.number(start)
        middle = (start + end) // 2
        before = scalars.apply("lt" if right else "le", value, row[middle])
        return scalars.where(before, place(row, value, start, middle), place(row, value, middle + 1, end))

    table = values.numpy() if isinstance(values, Tensor) else np.array(scalars.number(values))
    rows = knots.flatten(0, -2).tolist() if knots.dim() > 1 else [knots.tolist()]
    pairs = zip(rows, table.reshape(len(rows), -1).tolist(), strict=True)
    places = [[place(row, value, 0, len(row)) for value in own] for row, own in pairs]
    return torch.from_numpy(np.array(places).reshape(table.shape))


def _places(scalars: Scalars, read: Read, table: Tensor, indices: list[Any]) -> tuple[Tensor, Tensor]:
    """For each entry named, the flat places where it may lie (a last axis), and the value that chooses."""
    known = [None if index is None else _known(scalars, index) for index in indices]
    open_axes = [axis for axis, index in enumerate(indices) if index is not None and known[axis] is None]
    flat = torch.arange(table.numel(), device="cpu").reshape(table.shape)
    if not open_axes:
        places = read(flat, known)
        return places[..., None], torch.full_like(places, ZERO)
    lengths = [table.shape[axis] for axis in open_axes]
    steps = strided_places(lengths, [flat.stride(axis) for axis in open_axes], 0).ravel()
    for axis in open_axes:
        known[axis] = torch.zeros_like(indices[axis])
    places = read(flat, known)[..., None] + torch.from_numpy(steps)
    chosen = [_index_of_each(read, table, known, axis, indices[axis]) for axis in open_axes]
    if len(chosen) == 1:
        return places, chosen[0]

    def joined(*parts: int) -> int:
        """Several indices as one, in row-major order. Picking wraps a negative one, and checks the range."""
        choice = ZERO
        for part, length in zip(parts, lengths, strict=True):
            wrapped = scalars.pick(part, *map(scalars.number, range(length)))
            choice = scalars.add(scalars.mul(choice, scalars.number(length)), wrapped)
        return choice

    choices = list(map(joined, *(part.flatten().tolist() for part in chosen)))
    return places, torch.from_numpy(np.array(choices).reshape(chosen[0].shape))


def _index_of_each(read: Read, table: Tensor, known: list[Any], axis: int, index: Tensor) -> Tensor:
    """The same read, from a tensor that holds the index's own values along the axis, says which applies."""
    serial = torch.arange(index.numel(), device="cpu").reshape(index.shape)
    along = index.reshape([-1 if other == axis else 1 for other in range(table.dim())])
    shape = [-1 if other == axis else size for other, size in enumerate(table.shape)]
    return read(along.expand(shape), [*known[:axis], serial, *known[axis + 1 :]])


def _known(scalars: Scalars, index: Tensor) -> Tensor | None:
    numbers = [scalars.numbers.get(value) for value in index.flatten().tolist()]
    return (
        None if None in numbers else torch.from_numpy(np.array(numbers, dtype=np.int64).reshape(index.shape))
    )
