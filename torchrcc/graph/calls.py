"""The Python function that carries out each of a graph's operations.

A graph holds values, not memory: it keeps neither the strides nor the copies that it was recorded with. It
also runs under `vmap` and autograd, whose rules for a few operations are missing or wrong.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.failures import NAN_ON_FAILURE
from torchrcc.graph.strides import strided_places

aten = torch.ops.aten

# The Python bindings of these take ATen's arguments as they are, at a third of the cost of `torch.ops`.
_QUICK_FUNCTIONS = (
    "add sub rsub mul div neg abs exp log sqrt rsqrt sin cos tanh sigmoid relu pow reciprocal minimum "
    "maximum where eq ne lt le gt ge sum amax amin cat stack mm bmm mv clamp clamp_min clamp_max "
    "nan_to_num logical_and logical_or logical_not bitwise_and bitwise_or bitwise_not select unsqueeze "
    "squeeze permute transpose t unbind addcmul"
)
_QUICK_CALLS: dict[str, Callable[..., Any]] = {
    **{name: getattr(torch, name) for name in _QUICK_FUNCTIONS.split()},
    "expand": Tensor.expand,
    "masked_fill": Tensor.masked_fill,
    # A recorded view is legal only for the strides it was recorded with.
    "view": torch.reshape,
    "_unsafe_view": torch.reshape,
}
_OTHER_COMMON = (
    "slice split split_with_sizes diagonal flip repeat clone _to_copy dot addmm mean prod max min argmax "
    "argmin any all cumsum index gather index_select index_add scatter_add slice_scatter select_backward "
    "slice_backward"
)
# What most models are made of. These take any strides, and batch and differentiate as they should.
COMMON = frozenset((*_QUICK_CALLS, *_OTHER_COMMON.split()))


def _detached(item: Any) -> Any:
    return item.detach() if isinstance(item, Tensor) else item


def _select_scatter(base: Tensor, part: Tensor, dim: int, index: int) -> Tensor:
    start = index % base.shape[dim]
    return torch.slice_scatter(base, part.unsqueeze(dim), dim, start, start + 1)


def _as_strided(base: Tensor, size: list[int], stride: list[int], offset: int | None = None) -> Tensor:
    return base.reshape(-1)[torch.from_numpy(strided_places(size, stride, offset or 0))]


def _index_put(
    base: Tensor, indices: list[Tensor | None], values: Tensor, accumulate: bool = False
) -> Tensor:
    """`base[mask] = number` has a fixed shape, though `vmap` refuses every computed mask."""
    *skipped, mask = indices
    only_a_mask = mask is not None and mask.dtype == torch.bool and all(index is None for index in skipped)
    if mask is None or not only_a_mask or values.numel() != 1:
        return aten.index_put.default(base, indices, values, accumulate)
    mask = mask[(..., *[None] * (base.dim() - len(skipped) - mask.dim()))]
    return torch.where(mask, base + values.reshape(()) if accumulate else values.reshape(()), base)


def _scatter(op: Any, base: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    """The source may be larger than the index, but not in the backward pass."""
    return op(base, dim, index, source[tuple(map(slice, index.shape))] if source.dim() else source)


def _to_copy(tensor: Tensor, memory_format: Any = None, **options: Any) -> Tensor:
    return aten._to_copy.default(tensor, **options)


def _roll(tensor: Tensor, *args: Any) -> Tensor:
    return aten.roll.default(tensor, *args) if tensor.dim() else tensor


_REWRITTEN: dict[Any, Callable[..., Any]] = {
    # PyTorch only marks these, and leaves the work to a later copy.
    aten._conj.default: lambda tensor: aten._conj.default(tensor).resolve_conj(),
    aten._neg_view.default: torch.neg,
    # These read memory, or lay it out.
    aten.view_as_complex.default: lambda pairs: torch.complex(*pairs.unbind(-1)),
    aten.as_strided.default: _as_strided,
    aten._to_copy.default: _to_copy,
    # Step functions, which have no derivative in PyTorch.
    aten.floor_divide.default: lambda a, b: torch.floor_divide(_detached(a), _detached(b)),
    aten.heaviside.default: lambda a, b: torch.heaviside(a.detach(), b.detach()),
    # Their rules for `vmap` are missing, or give wrong values or slopes.
    aten.index_put.default: _index_put,
    aten.fill.Tensor: lambda base, value: value.to(base.dtype).expand(base.shape),
    aten.select_scatter.default: _select_scatter,
    aten.roll.default: _roll,
    aten.take.default: lambda table, index: aten.index.Tensor(table.reshape(-1), [index]),
    **{op: partial(_scatter, op) for op in (aten.scatter.src, aten.scatter_add.default)},
}


def plain_call(op: Any) -> Callable[..., Any]:
    """The operation itself."""
    if op is operator.getitem or op.namespace != "aten":
        return op
    return _QUICK_CALLS.get(op.overloadpacket.__name__, op)


@cache
def quickest_call(op: Any) -> Callable[..., Any]:
    """The operation as a graph runs it."""
    if op in NAN_ON_FAILURE or op in _REWRITTEN:
        return NAN_ON_FAILURE.get(op) or _REWRITTEN[op]
    if op is operator.getitem or op.is_view or torch.Tag.pointwise in op.tags:
        return plain_call(op)
    return plain_call(op) if op.overloadpacket.__name__ in COMMON else partial(_on_contiguous, op)


def _on_contiguous(op: Any, *args: Any, **kwargs: Any) -> Any:
    """Some kernels, such as layer normalisation's backward pass, trust their callers to have seen to this."""
    return op(*(item.contiguous() if isinstance(item, Tensor) else item for item in args), **kwargs)
