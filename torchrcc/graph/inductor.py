"""Compile a graph with PyTorch's Inductor, which keeps its code on disk for later processes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.graph import CONSTANT, Graph, Node, map_nested
from torchrcc.graph.private import compile_with_inductor
from torchrcc.graph.scalars import NotCompilable

aten = torch.ops.aten

_RESHAPES = {aten.view.default, aten._unsafe_view.default}


def as_module(graph: Graph) -> torch.fx.GraphModule:
    """A module of (*constants, *inputs). The constants' values are thus no part of Inductor's cache key."""
    built = torch.fx.Graph()
    parameters = [node for node in graph.nodes if node.op == CONSTANT] + graph.inputs
    values = {node: built.placeholder(f"argument{index}") for index, node in enumerate(parameters)}

    def value_of(item: Any) -> Any:
        return values[item] if isinstance(item, Node) else item

    for node in graph.nodes:
        if node.op != CONSTANT:
            values[node] = built.call_function(
                aten.reshape.default if node.op in _RESHAPES else node.op,
                tuple(map_nested(value_of, argument) for argument in node.args),
                {name: map_nested(value_of, argument) for name, argument in node.kwargs.items()},
            )
    built.output(tuple(values[node] for node in graph.outputs))
    return torch.fx.GraphModule(torch.nn.Module(), built)


def with_inductor(graph: Graph, examples: Sequence[Tensor]) -> Callable[..., Sequence[Tensor]]:
    """The whole graph as one compiled function, for tensors shaped like `examples`."""
    constants = [constant.contiguous() for constant in graph.constants]

    def call(*tensors: Tensor) -> Sequence[Tensor]:
        return compiled(*constants, *(tensor.contiguous() for tensor in tensors))

    try:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")  # about PyTorch's own internals
            copies = [example.clone(memory_format=torch.contiguous_format) for example in examples]
            compiled = compile_with_inductor(as_module(graph), [*constants, *copies])
            call(*copies)  # some kernels are built at their first launch
    except Exception as error:
        cause = next(iter(str(error).strip().splitlines()), "")
        raise NotCompilable(f"Inductor raised {type(error).__name__}: {cause}") from error
    return call
