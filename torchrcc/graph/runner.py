"""Run a program on the SIMD interpreter."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.machine import LINE_BYTES, LINES
from torchrcc.graph.native import machine_for
from torchrcc.graph.program import Program

_MOST_BINDINGS = 64
# In operands read or written: about 25 ms on one core. Threads share the tiles as they go, so a busy core
# costs only the wait for its thread at the end. That is a time slice, of 5 to 10 ms.
_WORK_REPAYING_THREADS = 200_000_000

_large_call_threads = ContextVar("large_call_threads", default=1)


@contextmanager
def threads_for_large_calls(count: int) -> Iterator[None]:
    """Let large calls from this thread use `count` threads, though PyTorch is held to fewer."""
    token = _large_call_threads.set(count)
    try:
        yield
    finally:
        _large_call_threads.reset(token)


class Runner:
    """For one thread at a time. Raises NotCompilable if the machine cannot be built."""

    def __init__(self, program: Program) -> None:
        self.program, self.own = program, program.varies.index(True)
        self.run = machine_for(single=program.dtype == torch.float32)
        lists = [words.ctypes.data for words in program.lists]
        self._header = [*lists, program.shared_end, program.memory_bytes, program.carried]
        self._memories = torch.empty(0, dtype=torch.uint8, device="cpu")
        self._bindings: dict[int, _Binding] = {}

    def job(
        self,
        inputs: Sequence[int],
        outputs: Sequence[int],
        count: int,
        threads: int,
        repeats: int = 1,
        stride: int = 0,
    ) -> np.ndarray:
        """The machine's `job`, for tensors at these addresses. It is valid until a job takes more threads."""
        needed = threads * self.program.memory_bytes
        if len(self._memories) < needed:
            self._memories = self._memories.new_empty(needed)  # aligned to a line
            self._bindings.clear()
        settings = [self._memories.data_ptr(), count, threads, repeats, stride]
        tensors = [*inputs, self.program.numbers.data_ptr(), *outputs]
        return np.array([*self._header, *settings, *tensors], dtype=np.uint64)

    def threads_for(self, count: int, repeats: int = 1) -> int:
        """How many threads share a call for `count` particles. The results do not depend on it."""
        large = self.program.size * count * repeats >= _WORK_REPAYING_THREADS
        tiles = -(-count * self.program.dtype.itemsize // (LINES * LINE_BYTES))
        allowed = max(torch.get_num_threads(), _large_call_threads.get() if large else 1)
        return min(allowed, max(tiles, 1))

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """After a carried state comes a tensor with a first axis more, and a repeat for each entry."""
        program, count = self.program, tensors[self.own].shape[-1]
        inputs = [
            tensor.to(torch.float32 if index == program.carried > 0 else program.dtype).contiguous()
            for index, tensor in enumerate(tensors)
        ]
        repeats = len(inputs[program.carried]) if program.carried else 1
        stride = inputs[program.carried].numel() // repeats
        outputs = tuple(program.numbers.new_empty((*shape, count)) for shape in program.shapes)
        sources, targets = ([tensor.data_ptr() for tensor in group] for group in (inputs, outputs))
        job = self.job(sources, targets, count, self.threads_for(count, repeats), repeats, stride)
        self.run(job.ctypes.data)
        return outputs

    def on_arrays(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For a few particles in double precision, with little overhead. Only their count may vary."""
        count = arrays[self.own].shape[-1]
        binding = self._bindings.get(count)
        if binding is None:
            if len(self._bindings) >= _MOST_BINDINGS:
                self._bindings.clear()
            binding = self._bindings[count] = _Binding(self, arrays, count)
        for place, array in zip(binding.inputs, arrays, strict=True):
            place[...] = array
        self.run(binding.address)
        results = binding.outputs.copy()
        return [results[span].reshape(shape) for span, shape in binding.layout]


class _Binding:
    """A job that is ready to run, with its own places for the arguments and the results."""

    def __init__(self, runner: Runner, arrays: Sequence[np.ndarray], count: int) -> None:
        self.inputs = [np.empty(array.shape) for array in arrays]
        shapes = [(*shape, count) for shape in runner.program.shapes]
        starts = [0, *accumulate(map(math.prod, shapes))]
        self.outputs = np.empty(starts[-1])
        self.layout = [(slice(*starts[index : index + 2]), shape) for index, shape in enumerate(shapes)]
        inputs = [place.ctypes.data for place in self.inputs]
        outputs = [self.outputs.ctypes.data + start * self.outputs.itemsize for start in starts[:-1]]
        self._job = runner.job(inputs, outputs, count, threads=1)
        self.address = self._job.ctypes.data
