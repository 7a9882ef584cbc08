"""Enclosures of the operations that move, copy or add up entries at fixed places.

torch itself says which entry goes where: the operation is run on the entries' serial numbers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrcc.enclosure.enclosure import Enclosure, concatenate
from torchrcc.enclosure.pointwise import UncoveredError
from torchrcc.graph.graph import map_nested

_ONE_SOURCE = (
    "alias clone detach view _unsafe_view expand permute transpose t squeeze unsqueeze select slice unbind "
    "split split_with_sizes diagonal diag_embed tril triu flip roll repeat unfold index index_select gather "
    "take cat stack block_diag reflection_pad1d replication_pad1d select_backward slice_backward "
    "diagonal_backward"
)
# The arguments that hold entries. Every other tensor holds places, and must be a constant.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(_ONE_SOURCE.split(), (0,)),
    **dict.fromkeys(("copy", "fill", "select_scatter", "slice_scatter", "diagonal_scatter"), (0, 1)),
    **dict.fromkeys(("index_copy", "index_fill", "scatter", "index_add", "scatter_add"), (0, 3)),
    "index_put": (0, 2),
    "constant_pad_nd": (0, 2),
}
_LARGEST_SUM = 2**22  # entries in the matrix of an operation that adds at places


def moved(op: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Enclosure | list[Enclosure]:
    name = op.overloadpacket.__name__
    if kwargs.keys() - {"memory_format", "implicit"} or op is torch.ops.aten.view.dtype:
        raise UncoveredError("these arguments")
    first = args[0][0] if isinstance(args[0], list) else args[0]
    sources = [first.lift(0.0)]  # number 0, for the entries that an operation fills with zeros
    count = 1

    def numbered(item: Enclosure | float) -> Tensor | float:
        nonlocal count
        sources.append(first.lift(item))
        start, count = count, count + math.prod(sources[-1].shape)
        if not isinstance(item, Enclosure):
            return start
        return torch.arange(start, count, dtype=torch.float64).reshape(item.shape)

    arguments = [map_nested(numbered if at in MOVES[name] else _places, item) for at, item in enumerate(args)]
    entries = concatenate(sources)
    if name in ("index_add", "scatter_add") or (name == "index_put" and len(args) > 3 and args[3]):
        return _added(op, arguments, MOVES[name], entries)
    places = op(*arguments)
    if name in ("index_put", "index_copy", "scatter"):
        _refuse_repeated_places(op, arguments, MOVES[name][1])
    return map_nested(lambda part: entries.take(part.long().to(first.blame.device)), places)


def _places(item: Any) -> Any:
    if not isinstance(item, Enclosure):
        return item
    if item.value is None:
        raise UncoveredError("an index that depends on the uncertain parameters")
    return item.value.cpu()


def _refuse_repeated_places(op: Any, arguments: list[Any], source: int) -> None:
    """Which of two writes to one place survives is not defined."""
    if not isinstance(arguments[source], Tensor) or arguments[source].numel() == 1:
        return
    counting = [torch.zeros_like(arguments[0]), *arguments[1:source], torch.ones_like(arguments[source])]
    name = op.overloadpacket.__name__
    if name == "index_put":
        writes = torch.ops.aten.index_put(*counting, True)
    else:
        writes = (torch.ops.aten.index_add if name == "index_copy" else torch.ops.aten.scatter_add)(*counting)
    if (writes > 1).any():
        raise UncoveredError("two writes to one place")


def _added(op: Any, arguments: list[Any], sources: tuple[int, ...], entries: Enclosure) -> Enclosure:
    """The operation is linear with whole coefficients, so its matrix can be read off exactly."""
    shape, count = arguments[0].shape, entries.shape[0]
    if count * shape.numel() > _LARGEST_SUM:
        raise UncoveredError("so many entries")

    def column(number: int) -> Tensor:
        unit = [(item == number).double() if at in sources else item for at, item in enumerate(arguments)]
        return op(*unit).reshape(-1)

    matrix = torch.stack([column(number) for number in range(count)], 1)
    total = entries.transformed(matrix.to(entries.blame.device))
    return total.rearranged(lambda places: places.reshape(shape))
