"""Keep what was recorded and translated for one solve, so that the next solve of the same model reuses it.

The work is a pure function of a `functools.partial` and its arguments. Its key holds every number and every
operation that those reach, so a changed model never meets another's code. What has no key is not kept.
"""

from __future__ import annotations

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.graph import Graph, has_numbers
from torchrcc.graph.private import in_dispatch_mode

Made = TypeVar("Made")

_MOST_ENTRIES = 256
_MOST_BYTES = 1 << 27

_kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = threading.Lock()


class Fixed:
    """An object that is no more than its attributes, which never change once it is made."""


class _NoKey(Exception):
    pass


def _key(item: Any) -> Hashable:
    if item is None or isinstance(item, bool | int | float | str | torch.dtype | torch.device):
        return repr(item)  # 1, 1.0 and True are equal, and do not record alike
    if isinstance(item, Tensor) and item.is_cpu and has_numbers(item) and item.dtype != torch.bfloat16:
        return _key(item.numpy(force=True))
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, hashlib.sha256(item.tobytes()).digest()
    if isinstance(item, list | tuple):
        return tuple(map(_key, item))
    if isinstance(item, Graph):
        inputs = tuple((node.shape, node.dtype) for node in item.inputs)
        return item.outline, inputs, _key(item.constants)
    if isinstance(item, Fixed):
        kind: type = type(item)
        return kind, _key(list(vars(item).items()))
    if isinstance(item, partial) and not item.keywords:
        return _key(item.func), _key(item.args)
    if isinstance(item, FunctionType) and "<" not in item.__qualname__:  # neither a closure nor a lambda
        return item
    raise _NoKey


def key_of(*items: Any) -> Hashable | None:
    try:
        return _key(items)
    except _NoKey:
        return None


def remembered(key: Hashable | None, make: Callable[[], Made], size: Callable[[Made], int]) -> Made:
    """What `make` returns, or returned for this key before. It must never be changed. `size` is in bytes."""
    if key is None or in_dispatch_mode():
        return make()
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key][0]
    made = make()
    with _lock:
        _kept[key] = made, size(made)
        while len(_kept) > _MOST_ENTRIES or sum(entry[1] for entry in _kept.values()) > _MOST_BYTES:
            _kept.popitem(last=False)
    return made


def forget() -> None:
    with _lock:
        _kept.clear()
