"""Cut the equations of each `root` out of a recording.

A residual is a closure, so what it depends on is known only once it has run. It is recorded in line, once,
between two marks. What lies between them and depends on the unknowns becomes a graph of its own; the rest
stays outside, where it is computed once, and is passed in.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from itertools import count
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.graph import INPUT, Graph, Node, map_nested
from torchrcc.graph.private import in_transform
from torchrcc.graph.roots import LIBRARY, ROOT, name_for
from torchrcc.graph.tracing import UntraceableError

# The serial number and the input keep two sets of unknowns from being merged, or taken for constants.
LIBRARY.define("unknowns(Tensor start, int serial, Tensor any_input) -> Tensor")
LIBRARY.define("solved(Tensor unknowns, Tensor residual, Tensor lower, Tensor upper) -> Tensor")
for _mark in ("unknowns", "solved"):
    LIBRARY.impl(_mark, lambda first, *_: first.clone(), "CompositeExplicitAutograd")
_UNKNOWNS, _SOLVED = torch.ops.torchrcc.unknowns.default, torch.ops.torchrcc.solved.default

_recording: ContextVar[tuple[Iterator[int], Tensor] | None] = ContextVar("recording", default=None)


@contextmanager
def marking_roots(any_input: Tensor) -> Iterator[None]:
    token = _recording.set((count(), any_input))
    try:
        yield
    finally:
        _recording.reset(token)


def is_marking() -> bool:
    return _recording.get() is not None


def marked_root(function: Callable[[Tensor], Tensor], start: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """It stands for the root in the recording. Its numbers are the start's."""
    recording = _recording.get()
    assert recording is not None
    if in_transform():
        raise UntraceableError(
            "it calls `root` under vmap or grad; give one `root` the whole vector of equations instead"
        )
    unknowns = _UNKNOWNS(start, next(recording[0]), recording[1])
    return _SOLVED(unknowns, function(unknowns.clone()), lower, upper)


def with_roots(graph: Graph, point: Sequence[Tensor]) -> Graph:
    """The graph with one operation for each pair of marks, which are changed in place."""
    for node in graph.nodes:  # a root within another's equations comes first
        if node.op is _SOLVED:
            _cut_out(node, graph, point)
    graph = graph.select(range(len(graph.outputs)))
    if any(node.op is _UNKNOWNS for node in graph.nodes):
        raise UntraceableError(
            "it keeps a value that was computed inside the residual of `root`; compute it from root's result"
        )
    return graph


def _cut_out(solved: Node, graph: Graph, point: Sequence[Tensor]) -> None:
    unknowns, residual, lower, upper = solved.args
    copies = {unknowns: Node(INPUT, shape=unknowns.shape, dtype=unknowns.dtype)}
    inside, nodes, parameters = {unknowns}, [], []

    def copy_of(item: Any) -> Any:
        if not isinstance(item, Node):
            return item
        if item not in copies:
            if item.value is not None and not item.value.is_floating_point():  # a mask decides a shape
                nodes.append(copies.setdefault(item, replace(item)))
            else:
                parameters.append(item)
                copies[item] = Node(INPUT, shape=item.shape, dtype=item.dtype)
        return copies[item]

    for node in Graph(graph.inputs, graph.nodes, [residual]).select([0]).nodes:
        if not inside.isdisjoint(node.parents()):
            args = tuple(map_nested(copy_of, argument) for argument in node.args)
            kwargs = {name: map_nested(copy_of, argument) for name, argument in node.kwargs.items()}
            nodes.append(copies.setdefault(node, replace(node, args=args, kwargs=kwargs)))
            inside.add(node)
    if residual not in inside:
        raise UntraceableError("the residual of `root` does not depend on its argument; use the argument")
    given = [unknowns, *parameters]
    values = Graph(graph.inputs, graph.nodes, given).select(range(len(given)))(*point)
    name = name_for(
        Graph([copies[node] for node in given], nodes, [copies[residual]]),
        [node.value is None and node.dtype in (torch.float64, torch.complex128) for node in parameters],
        [value.clone() for value in values],
    )
    solved.op, solved.args = ROOT, (name, [unknowns.args[0], lower, upper, *parameters])
