"""The cheapest way to do one ATen operation on the CPU, between tensors that stay in place.

NumPy, on the same memory, starts a small operation in a third of PyTorch's time and vectorises comparisons.
PyTorch has the faster broadcasts and elementary functions, and threads for large tensors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.calls import quickest_call

aten = torch.ops.aten

Call = Callable[[], Any]
Borrow = Callable[[Sequence[int], torch.dtype], Tensor]  # scratch memory for one operation

_THREADED = 1 << 15  # ATen uses one thread up to this many numbers
_BITS = {torch.float64: torch.int64, torch.float32: torch.int32}
_ARITHMETIC: dict[Any, np.ufunc] = {
    aten.add.Tensor: np.add,
    aten.sub.Tensor: np.subtract,
    aten.mul.Tensor: np.multiply,
    aten.mul.Scalar: np.multiply,
    aten.div.Tensor: np.divide,
    aten.div.Scalar: np.divide,
    aten.neg.default: np.negative,
    aten.abs.default: np.absolute,
    aten.sqrt.default: np.sqrt,
}
_COMPARISONS: dict[str, np.ufunc] = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_REDUCTIONS: dict[Any, np.ufunc] = {
    aten.sum.dim_IntList: np.add,
    aten.amax.default: np.maximum,
    aten.amin.default: np.minimum,
}
_TAKE_OUT = frozenset(
    [
        "add",
        "sub",
        "mul",
        "div",
        "neg",
        "abs",
        "exp",
        "log",
        "sqrt",
        "rsqrt",
        "sin",
        "cos",
        "tanh",
        "sigmoid",
        "pow",
        "reciprocal",
        "minimum",
        "maximum",
        "where",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
        "amax",
        "amin",
        "cat",
        "stack",
        "mm",
        "bmm",
        "clamp",
        "clamp_min",
        "clamp_max",
        "nan_to_num",
        "lerp",
        "logical_and",
        "logical_or",
        "logical_not",
        "bitwise_and",
        "bitwise_or",
        "bitwise_not",
    ]
)


def calls_for(op: Any, args: list[Any], kwargs: dict[str, Any], out: Tensor, borrow: Borrow) -> list[Call]:
    """Calls that write `op(*args, **kwargs)` into `out`."""
    name = op.overloadpacket.__name__ if op.namespace == "aten" else ""
    if op is aten._to_copy.default:
        if args[0].dtype == torch.bool:
            return [partial(np.copyto, out.numpy(), args[0].numpy())]
        return [partial(out.copy_, args[0])]
    if op is aten.relu.default:
        return [partial(torch.clamp_min, args[0], 0, out=out)]
    if not kwargs and (calls := _special_calls(op, name, args, out, borrow)):
        return calls
    if name in _TAKE_OUT or op is aten.sum.dim_IntList:
        return [partial(getattr(torch, name), *args, **kwargs, out=out)]
    return [partial(_copy_result, partial(quickest_call(op), *args, **kwargs), out)]


def _copy_result(call: Call, out: Tensor) -> None:
    out.copy_(call())


def _special_calls(op: Any, name: str, args: list[Any], out: Tensor, borrow: Borrow) -> list[Call]:
    tensors = [item for item in args if isinstance(item, Tensor)]
    dtype = tensors[-1].dtype if tensors else out.dtype
    if op is aten.where.self and dtype in _BITS and args[1].dtype == dtype and out.numel() >= 2048:
        return _select(args[0], args[1], args[2], out, borrow)
    if op is aten.index.Tensor and sum(index is not None for index in args[1]) == 1:
        return _take(args[0], args[1], out)
    if dtype not in _BITS or any(tensor.dtype != dtype for tensor in tensors):
        return []
    if name in _COMPARISONS:
        return [partial(_COMPARISONS[name], *(_array(item, dtype) for item in args), out.numpy())]
    if op in _ARITHMETIC and out.numel() <= _THREADED:
        arrays = [_array(item, dtype) for item in args]
        if all(array.size in (1, out.numel()) for array in arrays):
            return [partial(_ARITHMETIC[op], *arrays, out.numpy())]
    if op in _REDUCTIONS and len(args) > 1 and args[1] and args[0].dim() and args[0].numel() <= _THREADED:
        keeps = len(args) > 2 and args[2]
        reduce: Callable[..., Any] = _REDUCTIONS[op].reduce
        return [partial(reduce, args[0].numpy(), tuple(args[1]), None, out.numpy(), keeps)]
    return []


def _array(item: Any, dtype: torch.dtype) -> np.ndarray:
    if not isinstance(item, Tensor):
        return torch.tensor(item, dtype=dtype, device="cpu").numpy()
    array = item.numpy()
    return array[(0,) * array.ndim + (...,)] if array.size and not any(array.strides) else array


def _select(mask: Tensor, yes: Tensor, no: Tensor, out: Tensor, borrow: Borrow) -> list[Call]:
    """`where` as no ^ ((yes ^ no) & ones), on the bits: a branch on a swarm's mask is mispredicted."""
    bits = _BITS[out.dtype]
    ones = borrow(mask.shape, bits)
    yes, no, out = yes.view(bits), no.view(bits), out.view(bits)
    spread = partial(np.negative, mask.numpy().view(np.int8), ones.numpy())
    return [
        spread,
        partial(torch.bitwise_xor, yes.expand(out.shape), no, out=out),
        partial(torch.bitwise_and, out, ones, out=out),
        partial(torch.bitwise_xor, out, no, out=out),
    ]


def _take(source: Tensor, indices: list[Tensor | None], out: Tensor) -> list[Call]:
    axis, index = next((axis, index) for axis, index in enumerate(indices) if index is not None)
    if index.dtype != torch.int64:
        return []
    return [partial(np.take, source.numpy(), index.numpy(), axis, out.numpy())]
