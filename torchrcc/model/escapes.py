"""Record a user's function so that no value leaves the recording unnoticed.

A value can leave in two ways. A call may read a tensor's numbers with no operation that the recorder sees,
so every call that is given a varying tensor must account for it. Or another tensor may share its memory, so
what varies is known by address. Neither rule depends on knowing the call that does it.
"""

from __future__ import annotations

from bisect import bisect_right, insort
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

from torchrcc.graph.failures import SILENT_FAILURES
from torchrcc.graph.graph import Node, map_nested, tensors_in
from torchrcc.graph.private import has_memory, unseen_by_function_modes, written_arguments
from torchrcc.graph.tracing import Recorder, UntraceableError
from torchrcc.model import scalar_indices
from torchrcc.model.precision import Doubles, MatchingTypes, promoted

# What may be asked of a varying tensor, because the answer does not depend on its numbers. So may any
# question that starts with `is_`: the one exception, `is_nonzero`, reaches the recorder.
_DESCRIPTIONS = {
    *("shape", "size", "ndim", "dim", "ndimension", "numel", "nelement", "__len__", "names", "has_names"),
    *("stride", "storage_offset", "dim_order", "element_size", "itemsize", "nbytes", "layout"),
    *("dtype", "type", "result_type", "device", "get_device", "__hash__", "__dir__", "__repr__"),
    *("requires_grad", "grad", "grad_fn", "retain_grad", "retains_grad", "output_nr", "__format__"),
}
_OWN_FUNCTIONS = "use torch's own functions, and turn NumPy constants into tensors with torch.as_tensor"


class ModelRecorder(Recorder):
    """Records in double precision, on copies of the user's tensors, and knows which memory varies."""

    def __init__(self, examples: Sequence[Tensor]) -> None:
        super().__init__(examples)
        self.doubles = Doubles()
        self.operands: set[int] = set()  # the ids of the tensors that operations were given
        self.changed_the_arithmetic = False  # from what plain PyTorch would do
        self._starts: list[int] = []
        self._memory: dict[int, tuple[int, Tensor]] = {}  # held, so that no address is used again
        for example in examples:
            self._mark(example)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # TorchScript's operations come with the guard still on, which would take them for the user's calls.
        with unseen_by_function_modes():
            return super().__torch_dispatch__(func, types, args, kwargs)

    def _mark(self, tensor: Tensor) -> None:
        if tensor.layout is not torch.strided:
            raise UntraceableError("it makes a sparse tensor from x or w; keep those tensors dense")
        if not has_memory(tensor):
            return
        storage = tensor.untyped_storage()
        start = storage.data_ptr()
        if start not in self._memory:
            insort(self._starts, start)
        self._memory[start] = start + storage.nbytes(), tensor

    def _lies_in_varying_memory(self, tensor: Tensor) -> bool:
        if not has_memory(tensor):
            return False
        address = tensor.untyped_storage().data_ptr()
        before = bisect_right(self._starts, address)
        return before > 0 and address < self._memory[self._starts[before - 1]][0]

    def varies(self, item: Any) -> bool:
        """Also true of a view that was taken of a constant before an input was written to that."""
        if not isinstance(item, Tensor):
            return False
        node = self.known(item)
        if node is None:
            item = debug_unwrap(item)  # the user's own `vmap` or `grad`
            node = self.known(item)
        return node in self.varying or self._lies_in_varying_memory(self.values.get(node, item))

    def node_of(self, item: Any) -> Any:
        if isinstance(item, torch.UntypedStorage):
            raise UntraceableError("it works on a tensor's storage; use the tensor itself, or its `.clone()`")
        if not isinstance(item, Tensor):
            self.changed_the_arithmetic |= promoted(item) != item
            return promoted(item)
        node = self.known(item)
        if node is None:
            if self._lies_in_varying_memory(item):
                raise UntraceableError(
                    "it wraps a computed tensor's memory in a new tensor (`Parameter`, `.data =`, DLPack or "
                    "a storage); use the computed tensor itself"
                )
            copy = self.doubles.copy_of(item)
            self.changed_the_arithmetic |= (copy.dtype, copy.device) != (item.dtype, item.device)
            node = super().node_of(copy)
            self.name(item, node)
        return node

    def run(self, node: Node, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        self.changed_the_arithmetic |= func in SILENT_FAILURES
        operands = tensors_in(args, kwargs)
        if func is not torch.ops.aten.detach.default:  # which is the first step of many a way out
            self.operands.update(map(id, operands))
        varies = any(map(self.varies, operands))
        args = [map_nested(self.value_of, argument) for argument in args]
        kwargs = {name: map_nested(self.value_of, argument) for name, argument in kwargs.items()}
        result = super().run(node, func, args, kwargs)
        if varies:
            written = [
                args[at] if at < len(args) else kwargs.get(name) for at, name in written_arguments(func)
            ]
            for tensor in tensors_in([result, *written]):
                self._mark(tensor)
        return result

    def value_of(self, item: Any) -> Any:
        return self.values.get(self.known(item), item) if isinstance(item, Tensor) else promoted(item)


class EscapeGuard(MatchingTypes):
    """Refuses a call that read a varying tensor behind the recorder's back."""

    def __init__(self, recorder: ModelRecorder) -> None:
        super().__init__(recorder.doubles)
        self.recorder = recorder

    def call(self, func: Any, args: Any, kwargs: dict[str, Any], tensors: list[Tensor]) -> Any:
        recorder = self.recorder
        if func in (Tensor.__getitem__, Tensor.__setitem__) and scalar_indices.has_computed_scalar(
            args[1], recorder.varies
        ):
            access: Any = scalar_indices.read if func is Tensor.__getitem__ else scalar_indices.write
            with self:
                return access(*args, recorder.varies)
        if func is Tensor.__deepcopy__ and recorder.varies(args[0]):
            return args[0].clone()
        recorder.operands.clear()
        start = len(recorder.nodes)
        result = super().call(func, args, kwargs, tensors)
        only_tensors = _holds_only_tensors(result)
        # Whatever the recorder saw of a call, a number or an array that comes of it has left.
        seen = recorder.operands if only_tensors else ()
        unseen = [
            tensor
            for tensor in tensors
            if id(tensor) not in seen and id(debug_unwrap(tensor)) not in seen and recorder.varies(tensor)
        ]
        name = _name_of(func) if unseen else ""
        if not unseen or name in _DESCRIPTIONS or name.startswith("is_"):
            return result
        if name in ("numpy", "__array__", "tolist"):
            raise UntraceableError(f"it hands a tensor to NumPy or to a list; {_OWN_FUNCTIONS}")
        arguments, nodes = [*args, *kwargs.values()], recorder.nodes[start:]
        # A call that records nothing and returns nothing, or that runs a callback, works on memory.
        if not only_tensors or (result is None and not nodes) or any(map(callable, arguments)):
            raise UntraceableError(f"it takes a tensor's numbers out of torch ({name}); {_OWN_FUNCTIONS}")
        self._refuse_new_tensors(unseen, name, arguments, result, nodes)
        return result

    def _refuse_new_tensors(
        self, unseen: list[Tensor], name: str, arguments: list[Any], result: Any, nodes: list[Node]
    ) -> None:
        """A call that recorded `nodes` may only have handed `unseen` back, or copied their type or shape."""
        given = {id(item) for tensor in tensors_in(arguments) for item in (tensor, self.doubles(tensor))}
        results = [debug_unwrap(part) for part in tensors_in([result]) if id(part) not in given]
        unrecorded = any(self.recorder.known(part) is None for part in results)
        from_numbers = any(node.op is torch.ops.aten.lift_fresh.default for node in nodes)
        listed = set(map(id, tensors_in([item for item in arguments if not isinstance(item, Tensor)])))
        if (from_numbers or unrecorded) and not listed.isdisjoint(map(id, unseen)):
            raise UntraceableError(f"it builds a tensor from a list of others ({name}); use torch.stack")
        if unrecorded:
            raise UntraceableError(f"it makes a tensor by no operation of torch ({name}); {_OWN_FUNCTIONS}")


def _holds_only_tensors(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return all(map(_holds_only_tensors, result))
    return isinstance(result, Tensor) or result is None or result is NotImplemented


def _name_of(func: Any) -> str:
    name = getattr(func, "__name__", str(func))
    return getattr(func.__self__, "__name__", name) if name in ("__get__", "__set__") else name
