"""A root as a loop of the SIMD interpreter, which each tile leaves once all its particles are done."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.graph import Graph
from torchrcc.graph.newton import Iterate
from torchrcc.graph.roots import SEARCH_ARGUMENTS, Equations, batch_of, equations_named
from torchrcc.graph.scalars import Scalars

Translate = Callable[[Graph, Sequence[Tensor]], list[Tensor]]  # on tables of value numbers


def root_as_loop(s: Scalars, translate: Translate, epsilon: float, name: str, tables: list[Tensor]) -> Tensor:
    equations, batch = equations_named(name), batch_of(tables)
    tables = [table.expand((*batch, *table.shape[len(batch) :])) for table in tables]
    rows = [
        _one_root(s, translate, epsilon, equations, [table[index] for table in tables])
        for index in np.ndindex(batch)
    ]
    return torch.tensor(rows, dtype=torch.int64).reshape(tables[0].shape)


def _one_root(
    s: Scalars, translate: Translate, epsilon: float, equations: Equations, tables: list[Tensor]
) -> list[int]:
    search = [*tables[:SEARCH_ARGUMENTS], torch.tensor(s.number(epsilon))]
    parameters = tables[SEARCH_ARGUMENTS:]
    first = Iterate(*translate(equations.first, search))

    def step(state: list[int]) -> list[int]:
        parts = torch.tensor(state).split([part.numel() for part in first])
        shaped = [part.reshape(like.shape) for part, like in zip(parts, first, strict=True)]
        return _flat(translate(equations.step, [*shaped, *search, *parameters]))

    size = len(first.answer)  # the state begins with the answer, and `going` comes next
    answer = s.loop(_flat(first), step, going=size)[:size]
    if not s.strictly:
        return answer
    # The loop takes 0 times NaN as 0, so it may have solved equations that are undefined.
    residual = _flat(translate(equations.residual, [torch.tensor(answer), *parameters]))
    undefined = reduce(s.either, [s.apply("ne", value, value) for value in residual])
    return [s.where(undefined, s.number(math.nan), value) for value in answer]


def _flat(tables: Sequence[Tensor]) -> list[int]:
    return [value for table in tables for value in table.flatten().tolist()]
