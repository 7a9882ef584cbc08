"""Run a user's function in double precision on the CPU, whatever its constants were made in."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from torchrcc.graph.failures import SILENT_FAILURES
from torchrcc.graph.graph import map_nested, tensors_in
from torchrcc.graph.private import (
    DispatchMode,
    distributions_validate,
    unseen_by_dispatch_modes,
    without_torch_compile,
)

_CPU = torch.device("cpu")
_DOUBLE = (torch.float64, torch.complex128)
# These convert for themselves.
_CONVERSIONS = (Tensor.to, Tensor.type_as, Tensor.float_power, torch.float_power)
_DTYPE_OF = Tensor.dtype.__get__  # type: ignore[attr-defined]

# The settings below belong to the whole process, and two threads would restore each other's.
_settings_lock = threading.RLock()


@contextmanager
def model_settings(module: Any) -> Iterator[None]:
    """What a user's function runs under. `module` is put in evaluation mode, if it is a `Module`."""
    parts = list(module.modules()) if isinstance(module, torch.nn.Module) else []
    set_validation = torch.distributions.Distribution.set_default_validate_args
    # The fused kinds of attention have no second derivative and no rule for `vmap`.
    with _settings_lock, torch.no_grad(), sdpa_kernel(SDPBackend.MATH), without_torch_compile():
        dtype, validates = torch.get_default_dtype(), distributions_validate()
        modes = [part.training for part in parts]
        try:
            torch.set_default_dtype(torch.float64)
            set_validation(False)  # its checks are Python `if`s on tensors
            for part in parts:
                part.training = False
            yield
        finally:
            torch.set_default_dtype(dtype)
            set_validation(validates)
            for part, mode in zip(parts, modes, strict=True):
                part.training = mode


def promoted(item: Any) -> Any:
    """A dtype or a device, as double precision on the CPU has it. Anything else is itself."""
    if isinstance(item, torch.dtype):
        return torch.float64 if item.is_floating_point else torch.complex128 if item.is_complex else item
    return _CPU if isinstance(item, torch.device) else item


def is_promoted(tensor: Tensor) -> bool:
    return tensor.is_cpu and promoted(tensor.dtype) is tensor.dtype


class Doubles:
    """One promoted copy of each of the user's tensors, so that a later read sees an earlier write."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[weakref.ref[Tensor], Tensor]] = {}

    def copy_of(self, tensor: Tensor) -> Tensor:
        entry = self._copies.get(id(tensor))
        if entry is None or entry[0]() is not tensor:
            with unseen_by_dispatch_modes():
                copy = tensor.detach().to(_CPU, promoted(tensor.dtype), copy=True)
                copy = copy if copy.layout is torch.strided else copy.to_dense()
            entry = self._copies[id(tensor)] = weakref.ref(tensor), copy
            self._copies[id(copy)] = weakref.ref(copy), copy
        return entry[1]

    def __call__(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            return item if is_promoted(item) else self.copy_of(item)
        return promoted(item)


class MatchingTypes(TorchFunctionMode):
    """Convolutions, recurrent layers and others compare their tensors' types before any operation runs."""

    def __init__(self, doubles: Doubles) -> None:
        super().__init__()
        self.doubles = doubles
        self.was_needed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.call(func, args, kwargs or {}, tensors_in(args, kwargs))

    def call(self, func: Any, args: Any, kwargs: dict[str, Any], tensors: list[Tensor]) -> Any:
        if all(map(is_promoted, tensors)):
            return func(*args, **kwargs)
        self.was_needed = True
        if func == _DTYPE_OF and isinstance(args[0], torch.nn.Parameter):
            return promoted(args[0].dtype)
        if func not in _CONVERSIONS and any(tensor.dtype in _DOUBLE for tensor in tensors):
            args = [self._matched(argument) for argument in args]
            kwargs = {name: self._matched(argument) for name, argument in kwargs.items()}
        return func(*args, **kwargs)

    def _matched(self, argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(self._matched, argument))
        return self.doubles(argument) if isinstance(argument, Tensor) else argument


class Promotion(DispatchMode):
    """Runs each operation on promoted arguments, and records nothing."""

    def __init__(self, doubles: Doubles) -> None:
        super().__init__()
        self.doubles = doubles

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = [map_nested(self.doubles, argument) for argument in args]
        kwargs = {name: map_nested(self.doubles, argument) for name, argument in (kwargs or {}).items()}
        return SILENT_FAILURES.get(func, func)(*args, **kwargs)
