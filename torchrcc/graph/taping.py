"""Put a recorded graph on a tape."""

from __future__ import annotations

from itertools import chain

import numpy as np
import torch

from torchrcc.graph.graph import Graph
from torchrcc.graph.kernel import without_collection
from torchrcc.graph.scalarise import scalarise
from torchrcc.graph.scalars import NUMBER, ONE, READ, ZERO, NotCompilable, Scalars
from torchrcc.graph.tape import KINDS, Tape

_KIND_OF = {name: kind for kind, name in enumerate(KINDS)}


class _WithMaxima(Scalars):
    """Writes every kink as a maximum."""

    def apply(self, name: str, *operands: int) -> int:
        if name == "abs" and operands != (ZERO,):
            return self.apply("max", operands[0], self.neg(operands[0]))
        if name == "min":
            return self.neg(self.apply("max", *map(self.neg, operands)))
        if name == "clamp":
            return self.apply("min", self.apply("max", *operands[:2]), operands[2])
        return super().apply(name, *operands)


@without_collection()
def tape_of(graph: Graph) -> Tape:
    """Of a graph of a flat plan and a flat scenario, with its outputs joined. Raises NotCompilable."""
    scalars = _WithMaxima(strictly=True)
    tables = scalarise(graph, [True, True], torch.float64, scalars)
    outputs = [value for table in tables for value in table.flatten().tolist()]
    names, operands = _as_sums(scalars, outputs)
    if unknown := set(names) - set(KINDS):
        raise NotCompilable(f"it uses {unknown.pop()}")
    depths = [0] * len(names)
    for value, own in enumerate(operands):
        depths[value] = 1 + max(map(depths.__getitem__, own), default=-1)
    numbers = np.zeros(len(names))
    numbers[list(scalars.numbers)] = list(scalars.numbers.values())
    size, parameters = ((node.shape or (0,))[0] for node in graph.inputs)
    # `Scalars` begins with 0 and 1, and then has the inputs. Those go first.
    order = np.r_[2 : 2 + size + parameters, 0, 1, 2 + size + parameters : len(names)]
    renumbered = order.argsort()
    return Tape(
        size,
        parameters,
        np.array([_KIND_OF[name] for name in names])[order],
        np.r_[0, np.cumsum([len(own) for own in operands])],
        renumbered[np.fromiter(chain.from_iterable(operands), dtype=int)],
        np.array(depths)[order],
        numbers[order],
        renumbered[np.array(outputs, dtype=int)],
    ).select(slice(None))


def _as_sums(scalars: Scalars, outputs: list[int]) -> tuple[list[str], list[list[int]]]:
    """Each value's kind and operands. A sum takes in the sums that only it reads, so that chains are flat."""
    minus_one, operations = scalars.number(-1), scalars.operations
    uses = [0] * len(operations)
    for value in outputs:
        uses[value] += 1
    for value in reversed(range(len(operations))):
        if uses[value] and operations[value][0] not in (NUMBER, READ):
            for operand in operations[value][1:]:
                uses[operand] += 1
    names: list[str] = []
    operands: list[list[int]] = []
    factors = {"add": (ONE, ONE), "sub": (ONE, minus_one), "neg": (minus_one,)}
    for value, (name, *own) in enumerate(operations):
        if name in (NUMBER, READ) or not uses[value]:
            name, own = "leaf", []
        elif name in ("mul", "dot", *factors):
            pairs = (
                zip(own, factors[name], strict=True)
                if name in factors
                else zip(own[::2], own[1::2], strict=True)
            )
            name, own = "dot", []
            for term, factor in pairs:
                if factor == ONE and uses[term] == 1 and names[term] == "dot":
                    inner, names[term], operands[term] = operands[term], "leaf", []
                    own, inner = (own, inner) if len(own) > len(inner) else (inner, own)
                    own += inner
                else:
                    own += term, factor
        names.append(name)
        operands.append(own)
    return names, operands
