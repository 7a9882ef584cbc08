"""One particle's graph as a program for the vector machine, which runs it for any number of particles."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.graph import Graph
from torchrcc.graph.machine import LINE_BYTES, LINES, OPCODES
from torchrcc.graph.native import machine_for
from torchrcc.graph.scalarise import scalarise
from torchrcc.graph.scalars import NUMBER, READ, Operation, Scalars

_END_OF_TRANSFERS = -1


class Program:
    """`graph` was recorded for one particle: the last axis of each output, and of each input that `varies`.

    Every result is in `dtype`.
    """

    def __init__(self, graph: Graph, varies: Sequence[bool], dtype: torch.dtype) -> None:
        self._run = machine_for(single=dtype == torch.float32)
        self._dtype, self._own = dtype, list(varies).index(True)
        scalars, tables = scalarise(graph, varies, dtype)
        self._shapes = [table.shape[:-1] for table in tables]
        outputs = [table.flatten().tolist() for table in tables]
        assembly = _Assembly(scalars, outputs, numbers_argument=len(varies))
        self._numbers = torch.tensor(assembly.numbers, dtype=dtype, device="cpu")
        self._lists = [np.array(words, dtype=np.int32) for words in assembly.lists]
        self._addresses = [words.ctypes.data for words in self._lists]
        self._shared_end, self._memory_bytes = assembly.shared_end, assembly.end
        self._memories = torch.empty(0, dtype=torch.uint8, device="cpu")
        self.size = len(self._lists[3])  # about the operands that each particle reads and writes

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        count = tensors[self._own].shape[-1]
        tiles = -(-count * self._dtype.itemsize // (LINES * LINE_BYTES))
        threads = min(torch.get_num_threads(), max(tiles, 1))
        if len(self._memories) < threads * self._memory_bytes:
            self._memories = self._memories.new_empty(threads * self._memory_bytes)  # aligned to a line
        inputs = [tensor.to(self._dtype).contiguous() for tensor in tensors]
        outputs = tuple(self._numbers.new_empty((*shape, count)) for shape in self._shapes)
        pointers = np.array(
            [tensor.data_ptr() for tensor in (*inputs, self._numbers, *outputs)], dtype=np.uintp
        )
        memory = self._shared_end, self._memories.data_ptr(), self._memory_bytes
        self._run(*self._addresses, *memory, pointers.ctypes.data, count, threads)
        return outputs


def _operands(operation: Operation) -> Operation:
    return () if operation[0] in (NUMBER, READ) else operation[1:]


def _needed(scalars: Scalars, results: Sequence[int]) -> dict[int, Operation]:
    """The operations that the results need, in order, with each product that is used once inside its sum."""
    uses, needed = Counter(results), {}
    for value in reversed(range(len(scalars.operations))):
        if value in uses:
            needed[value] = scalars.operations[value]
            uses.update(_operands(needed[value]))
    for value, operation in list(needed.items()):
        if operation[0] in ("add", "sub") and scalars.varies[value]:
            name, a, b = operation
            for kept, product in ((a, b), (b, a)) if name == "add" else ((a, b),):
                if uses[product] == 1 and needed[product][0] == "mul" and scalars.varies[product]:
                    needed[value] = (f"{name}_product", kept, *needed.pop(product)[1:])
                    break
    return dict(reversed(needed.items()))


class _Code:
    """Instructions, gathered into runs of one opcode."""

    def __init__(self) -> None:
        self.words: list[int] = []
        self._run = -1

    def add(self, name: str, out: int, operands: list[int]) -> None:
        if self._run < 0 or self.words[self._run] != OPCODES[name]:
            self._run = len(self.words)
            self.words += [OPCODES[name], 0]
        self.words[self._run + 1] += 1
        counts = [len(operands) // 2] if name == "dot" else [len(operands) - 1] if name == "pick" else []
        self.words += [out, *counts, *operands]

    def ended(self) -> list[int]:
        return [*self.words, OPCODES["end"], 0]


class _Assembly:
    """Gives each value a place in memory. A register is used again as soon as its value is dead."""

    def __init__(self, scalars: Scalars, outputs: list[list[int]], numbers_argument: int) -> None:
        results = [value for output in outputs for value in output]
        operations = _needed(scalars, results)
        shared = [value for value in operations if not scalars.varies[value]]
        places = {value: LINE_BYTES * index for index, value in enumerate(shared)}
        self.shared_end = self.end = LINE_BYTES * len(shared)
        self.numbers: list[float] = []
        last_use = {
            operand: value for value, operation in operations.items() for operand in _operands(operation)
        }
        last_use |= dict.fromkeys(results, -1)
        reads: tuple[list[int], list[int]] = [], []
        codes, free = (_Code(), _Code()), []
        for value, operation in operations.items():
            varies, operands = scalars.varies[value], _operands(operation)
            if varies:
                dead = dict.fromkeys(operand for operand in operands if last_use[operand] == value)
                free += [places[operand] for operand in dead if scalars.varies[operand]]
                # Arguments are all read at the start, so they take no register that was in use.
                places[value] = free.pop() if free and operands else self._new_register()
            if operation[0] == NUMBER:
                reads[False].extend((numbers_argument, len(self.numbers), places[value]))
                self.numbers.append(operation[1])
            elif operation[0] == READ:
                reads[varies].extend((*operation[1:], places[value]))
            else:
                codes[varies].add(operation[0], places[value], [places[operand] for operand in operands])
        writes = [
            word
            for argument, output in enumerate(outputs, numbers_argument + 1)
            for row, value in enumerate(output)
            for word in (argument, row, places[value])
        ]
        self.lists = (
            *([*reads[False], _END_OF_TRANSFERS], codes[False].ended()),
            *([*reads[True], _END_OF_TRANSFERS], codes[True].ended()),
            [*writes, _END_OF_TRANSFERS],
        )

    def _new_register(self) -> int:
        self.end += LINES * LINE_BYTES
        return self.end - LINES * LINE_BYTES
