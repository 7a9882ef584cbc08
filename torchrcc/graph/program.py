"""One particle's graph as a program for the SIMD interpreter, which runs it for any number of particles."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from torchrcc.graph.graph import Graph
from torchrcc.graph.machine import LINE_BYTES, LINES, OPCODES
from torchrcc.graph.scalarise import scalarise
from torchrcc.graph.scalars import AGAIN, LOOP, NUMBER, READ, Operation, Scalars

_END_OF_TRANSFERS = -1


class Program:
    """`graph` was recorded for one particle: the last axis of each output, and of each input that `varies`.

    Every result is in `dtype`. With `carried`, that many inputs are a state, and the outputs its next value.
    A program never changes, so solves may share it; a `Runner` has the memory in which it runs.
    """

    def __init__(
        self,
        graph: Graph,
        varies: Sequence[bool],
        dtype: torch.dtype,
        carried: int = 0,
        strictly: bool = False,
    ) -> None:
        self.dtype, self.varies, self.carried = dtype, tuple(varies), carried
        scalars = Scalars(strictly)
        tables = scalarise(graph, varies, dtype, scalars)
        self.shapes = [tuple(table.shape[:-1]) for table in tables]
        outputs = [table.flatten().tolist() for table in tables]
        assembly = _Assembly(scalars, outputs, len(varies), carried)
        self.numbers = torch.tensor(assembly.numbers, dtype=dtype, device="cpu")
        self.lists = [np.array(words, dtype=np.int32) for words in assembly.lists]
        self.shared_end, self.memory_bytes = assembly.shared_end, assembly.end
        self.size = len(self.lists[3])  # about the operands that each particle reads and writes
        self.bytes = self.numbers.nbytes + sum(words.nbytes for words in self.lists)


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


def _last_uses(operations: dict[int, Operation]) -> dict[int, int]:
    """What a loop reads from before its head is needed until its end."""
    last_use = {operand: value for value, operation in operations.items() for operand in _operands(operation)}
    for end, operation in operations.items():
        if operation[0] == AGAIN:
            head = operation[1]
            for value in range(head, end):
                for operand in _operands(operations.get(value, (LOOP,))):
                    if operand < head:
                        last_use[operand] = max(last_use[operand], end)
    return last_use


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

    def label(self) -> int:
        """A place to jump to."""
        self._run = -1
        return len(self.words)

    def again(self, label: int, going: int, moves: Iterable[tuple[int, int]]) -> None:
        """The end of a loop, with the copies from each source to its place in the state."""
        for target, source in moves:
            self.add("copy", target, [source])
        self.words += [OPCODES[AGAIN], 1]
        self.words += [going, label - self.label()]

    def ended(self) -> list[int]:
        return [*self.words, OPCODES["end"], 0]


class _Assembly:
    """Gives each value a place in memory. A register is used again as soon as its value is dead."""

    def __init__(
        self, scalars: Scalars, outputs: list[list[int]], numbers_argument: int, carried: int
    ) -> None:
        results = [value for output in outputs for value in output]
        operations = _needed(scalars, results)
        shared = [value for value in operations if not scalars.varies[value]]
        places = {value: LINE_BYTES * index for index, value in enumerate(shared)}
        self.shared_end = self.end = LINE_BYTES * len(shared)
        self.numbers: list[float] = []
        dying = defaultdict(list)
        for operand, user in (_last_uses(operations) | dict.fromkeys(results, -1)).items():
            dying[user].append(operand)
        labels: dict[int, int] = {}
        reads: tuple[list[int], list[int]] = [], []
        codes, free = (_Code(), _Code()), []
        for value, operation in operations.items():
            varies, operands = scalars.varies[value], _operands(operation)
            if varies:
                free += [places[operand] for operand in dying.get(value, ()) if scalars.varies[operand]]
                # Arguments are all read at the start, so they take no register that was in use.
                places[value] = free.pop() if free and operands else self._new_register()
            if operation[0] == NUMBER:
                reads[False].extend((numbers_argument, len(self.numbers), places[value]))
                self.numbers.append(operation[1])
            elif operation[0] == READ:
                reads[varies].extend((*operation[1:], places[value]))
            elif operation[0] == LOOP:
                labels[value] = codes[True].label()
            elif operation[0] == AGAIN:
                going, *ends = (places[operand] for operand in operands[1:])
                moves = zip(ends[: len(ends) // 2], ends[len(ends) // 2 :], strict=True)
                codes[True].again(labels[operands[0]], going, moves)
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
            self._carries(reads[True], [[places[value] for value in output] for output in outputs[:carried]]),
        )

    def _carries(self, reads: list[int], results: list[list[int]]) -> list[int]:
        """Code that puts each result where the next repeat expects it."""
        moves = {
            target: results[argument][row]
            for argument, row, target in zip(reads[::3], reads[1::3], reads[2::3], strict=True)
            if argument < len(results) and target != results[argument][row]
        }
        code = _Code()
        # A result that lies where another must go is set aside first.
        aside = {source: self._new_register() for source in dict.fromkeys(moves.values()) if source in moves}
        for source, target in aside.items():
            code.add("copy", target, [source])
        for target, source in moves.items():
            code.add("copy", target, [aside.get(source, source)])
        return code.ended()

    def _new_register(self) -> int:
        self.end += LINES * LINE_BYTES
        return self.end - LINES * LINE_BYTES
