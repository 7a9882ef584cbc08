"""Cut a large batch into pieces, which bounds its memory and the time between two looks at the clock."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchrcc.errors import Interrupted
from torchrcc.solvers.watch import is_overdue

# Numbers in the largest tensor of a piece: a tenth of a second's work for a CPU, and enough to fill a GPU.
_PIECE = {"cpu": 1 << 21, "cuda": 1 << 26}


def look(like: Tensor) -> None:
    """Raises `Interrupted` if the run is overdue. Not on a GPU, whose step may be under capture."""
    if like.is_cpu and is_overdue():
        raise Interrupted


def spans(count: int, numbers: int, like: Tensor) -> Iterator[slice]:
    """Slices of `count` items, each of which handles `numbers`. It looks at the clock between any two."""
    size = max(_PIECE.get(like.device.type, _PIECE["cuda"]) // max(numbers, 1), 1)
    for first in range(0, max(count, 1), size):
        if first:
            look(like)
        yield slice(first, first + size)


def joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def by_atoms(function: Callable[..., tuple[Tensor, ...]], numbers: int, *tensors: Tensor) -> list[Tensor]:
    """`function` of tensors that begin [questions, atoms]. Each atom is alone, and takes `numbers`."""
    like, rows = tensors[0], []
    questions, atoms = like.shape[:2]
    for some in spans(questions, atoms * numbers, like):
        parts = [function(*(part[some, own] for part in tensors)) for own in spans(atoms, numbers, like)]
        rows.append([joined(list(column), 1) for column in zip(*parts, strict=True)])
    return [joined(list(column), 0) for column in zip(*rows, strict=True)]
