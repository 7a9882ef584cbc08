"""Every use of a name that PyTorch keeps private. If a new release breaks the recording, look here first."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode


class DispatchMode(TorchDispatchMode):
    """Sees each ATen operation of this thread, below autograd and `vmap`."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the whole compiler, which takes seconds

    # The base class also saves and restores flags of the whole process, which threads would leave set.
    def __enter__(self) -> Self:
        torch._C._push_on_torch_dispatch_stack(self)
        return self

    def __exit__(self, *_: object) -> None:
        torch._C._pop_torch_dispatch_stack(None)


def in_dispatch_mode() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def unseen_by_dispatch_modes() -> AbstractContextManager[Any]:
    return torch._C._DisableTorchDispatch()


def unseen_by_function_modes() -> AbstractContextManager[Any]:
    return torch._C.DisableTorchFunction()


def has_memory(tensor: Tensor) -> bool:
    """A sparse tensor has no one block, and forward-mode autograd's zeros have none."""
    return tensor.layout is torch.strided and not tensor._is_zerotensor()


def below_autograd() -> AbstractContextManager[Any]:
    return torch._C._AutoDispatchBelowADInplaceOrView()


def ordinary_dispatch() -> AbstractContextManager[Any]:
    """Inside an operation's own code, where PyTorch may have switched `vmap` off."""
    keys = torch._C.DispatchKey
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for key in (keys.FuncTorchBatched, keys.FuncTorchVmapMode):
        excluded = excluded.remove(key)
    for key in (keys.FuncTorchDynamicLayerFrontMode, keys.FuncTorchDynamicLayerBackMode):
        excluded = excluded.remove(key)
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


@contextmanager
def without_function_modes() -> Iterator[None]:
    """A default device is such a mode."""
    modes = [torch._C._pop_torch_function_stack() for _ in range(torch._C._len_torch_function_stack())]
    try:
        yield
    finally:
        for mode in reversed(modes):
            torch._C._push_on_torch_function_stack(mode)


@contextmanager
def without_torch_compile() -> Iterator[None]:
    """A compiled module runs as it was written. If the compiler was never imported, there is none."""
    with torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext():
        yield


def pulled_back(
    outputs: Sequence[Tensor], sources: Sequence[Tensor], cotangents: Sequence[Tensor], again: bool
) -> Sequence[Tensor | None]:
    """`torch.autograd.grad`, less its check of the cotangents' shapes, which imports SymPy (0.3 s)."""
    run = torch.autograd.graph._engine_run_backward
    return run(tuple(outputs), tuple(cotangents), True, again, tuple(sources), True, accumulate_grad=False)


def copy_all(targets: list[Tensor], sources: list[Tensor]) -> None:
    """In one launch."""
    torch._foreach_copy_(targets, sources)


def is_transformed(tensor: Tensor) -> bool:
    """Whether the tensor belongs to a `vmap`, or to one of its kin."""
    return torch._C._functorch.maybe_get_level(tensor) >= 0


def in_transform() -> bool:
    """Whether this code runs under a `vmap`, or under one of its kin."""
    return torch._C._are_functorch_transforms_active()


def definition_of(op: Any) -> Callable[..., Any] | None:
    """PyTorch's own definition of an operation in simpler ones."""
    return decomposition_table.get(op)


def compile_with_inductor(module: torch.fx.GraphModule, examples: list[Any]) -> Callable[..., Any]:
    from torch import _inductor  # takes seconds

    return _inductor.compile(module, examples)


def overload_of(op: Any) -> str:
    return op._overloadname


@cache
def written_arguments(op: Any) -> tuple[tuple[int, str], ...]:
    """The position and the name of each argument that the operation writes to."""
    arguments = enumerate(op._schema.arguments)
    return tuple((at, item.name) for at, item in arguments if item.alias_info and item.alias_info.is_write)


def distributions_validate() -> bool:
    return torch.distributions.Distribution._validate_args
