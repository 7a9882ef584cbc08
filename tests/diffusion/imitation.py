"""A GPU, imitated on the CPU: its tensors cannot meet the host's, and its CUDA graphs replay what they saw.

A tensor on it claims the meta device, and keeps its numbers in a CPU tensor. What the real thing would be
asked to do is counted. Nothing here says how long that would take, or whether a library allows a capture.
"""

import sys
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from torchrcc.planning.options import Options

aten = torch.ops.aten
CPU, DEVICE = torch.device("cpu"), torch.device("meta")

_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "lift_fresh"}
_WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_dim", "bincount"}
_WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class OnDevice(torch.Tensor):
    is_cuda = True
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, numbers.shape, dtype=numbers.dtype, device=DEVICE, **layout)
        tensor.numbers = numbers
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Gpu().__torch_dispatch__(func, types, args, kwargs)

    def __repr__(self):
        return f"OnDevice({self.numbers})"

    # PyTorch would drop the data in these, on their way to the meta device.
    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype).to(DEVICE)

    def __getitem__(self, index):
        return super().__getitem__(_uploaded(index))

    def __setitem__(self, index, value):
        value = value if isinstance(value, torch.Tensor) else torch.tensor(value, dtype=self.dtype)
        index = _uploaded(index)
        if any(isinstance(part, torch.Tensor) for part in index) or value.dim() or not value.is_cpu:
            super().__setitem__(index, value)
        else:
            self[index].fill_(value.item())


def _uploaded(index):
    parts = index if isinstance(index, tuple) else (index,)
    return tuple(
        torch.as_tensor(part).to(DEVICE) if isinstance(part, list | np.ndarray) else part for part in parts
    )


def _mapped(function, item):
    return (
        type(item)([_mapped(function, part) for part in item])
        if type(item) in (list, tuple)
        else function(item)
    )


def _tensors(item):
    if isinstance(item, list | tuple):
        return [tensor for part in item for tensor in _tensors(part)]
    return [item] if isinstance(item, torch.Tensor) else []


def _on_host(item):
    if isinstance(item, OnDevice):
        return item.numbers
    return CPU if isinstance(item, torch.device) else item


class Gpu(TorchDispatchMode):
    """`counts` has launches, waits (for the host, as every transfer is), captures and replays."""

    def __init__(self):
        super().__init__()
        self.counts, self.capturing = Counter(), None

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = _tensors([args, *kwargs.values()])
        from_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
        to_device = kwargs["device"] == DEVICE if kwargs.get("device") else from_device
        if not from_device and not to_device:
            return func(*args, **kwargs)
        name = func.overloadpacket.__name__
        if self._waits(name, args, tensors, to_device):
            if self.capturing:
                raise RuntimeError(f"{name} is not permitted when the stream is capturing")
            self.counts["waits"] += 1
        plain = _mapped(_on_host, args), {key: _mapped(_on_host, item) for key, item in kwargs.items()}
        result = func(*plain[0], **plain[1])
        if func._schema.is_mutable:
            answer = None if result is None else kwargs.get("out", args[0])
            if torch.Tag.inplace_view in func.tags:
                answer = return_and_correct_aliasing(func, args, kwargs, OnDevice(result))
        elif to_device:
            answer = _mapped(lambda part: OnDevice(part) if isinstance(part, torch.Tensor) else part, result)
        else:
            answer = result
        # Some that may be views, such as `reshape`, copy when they must.
        is_view = func.is_view and all(_memory(part) == _memory(plain[0][0]) for part in _tensors(result))
        works = not is_view and name not in _FREE and torch.Tag.inplace_view not in func.tags
        if self.capturing:
            self.capturing.note(tensors, _tensors(answer), works and (func, *plain, result))
        elif works:
            self.counts["launches"] += _launches(name, tensors)
        return answer

    def _waits(self, name, args, tensors, to_device):
        """Raises where CUDA would."""
        hosts = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
        if any(tensor.is_meta for tensor in hosts):
            raise NotImplementedError(f"{name} was given host data that the imitation has lost")
        if name in ("_to_copy", "copy_"):
            return bool(hosts) or not to_device
        if name in _INDEXING and isinstance(args[0], OnDevice):
            indices = _tensors(args[1])
            if not any(value.is_cpu and value.dim() for value in _tensors(args[2:])):
                return any(index.is_cpu or index.dtype == torch.bool for index in indices)
        # A number on the host may be read, but not written to.
        mixed = any(tensor.dim() or (name.endswith("_") and tensor is args[0]) for tensor in hosts)
        if mixed and not name.endswith("_like") and not name.startswith("new_"):
            raise AssertionError(f"{name} was given tensors on two devices")
        return name in _WAITING


def _memory(tensor):
    return tensor.untyped_storage().data_ptr()


def _launches(name, tensors):
    if not name.startswith("_foreach"):
        return 1
    alike = all(tensor.dtype == tensors[0].dtype and tensor.is_contiguous() for tensor in tensors)
    return 1 if alike else len(tensors) // 2


class CudaGraph:
    """As in CUDA, a replay runs no Python of the function's, and uses the memory that the capture used."""

    def __init__(self, gpu):
        self.gpu, self.operations, self.own, self.borrowed = gpu, [], set(), []

    def note(self, given, made, operation):
        for tensor in given:
            if isinstance(tensor, OnDevice) and id(tensor.numbers) not in self.own:
                self.borrowed.append(weakref.ref(tensor))
        self.own.update(id(tensor.numbers) for tensor in made)
        self.operations += [operation] if operation else []

    def replay(self):
        assert all(tensor() is not None for tensor in self.borrowed), "a graph reads memory that was freed"
        self.gpu.counts.update(launches=1, replays=1)
        with torch._C._DisableTorchDispatch():
            for func, args, kwargs, result in self.operations:
                fresh = func(*args, **kwargs)
                if not func._schema.is_mutable:
                    for place, numbers in zip(_tensors(result), _tensors(fresh), strict=True):
                        place.copy_(numbers)


@contextmanager
def imitated_gpu():
    """Meanwhile every run is on `DEVICE`, with a swarm of the CPU's size."""
    gpu, generator = Gpu(), torch.Generator

    @contextmanager
    def capture(graph, **settings):
        gpu.capturing = graph
        gpu.counts.update(captures=1, waits=1)
        try:
            yield
        finally:
            gpu.capturing = None

    class HostGenerator(generator):
        def __new__(cls, device=None):
            return generator()

    cuda = {
        "is_initialized": lambda: True,
        "is_current_stream_capturing": lambda: gpu.capturing is not None,
        "CUDAGraph": lambda: CudaGraph(gpu),
        "graph": capture,
        "device": lambda device: nullcontext(),
        "Stream": lambda: None,
    }
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(torch.cuda, **cuda))
        stack.enter_context(patch.object(torch, "Generator", HostGenerator))
        stack.enter_context(patch.object(Options, "torch_device", lambda options: DEVICE))
        for name, module in list(sys.modules.items()):
            if name.startswith("torchrcc.") and hasattr(module, "in_dispatch_mode"):
                others = patch.object(
                    module, "in_dispatch_mode", lambda: torch._C._len_torch_dispatch_stack() > 1
                )
                stack.enter_context(others)
        yield stack.enter_context(gpu)
