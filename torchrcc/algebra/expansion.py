"""Run a recorded graph on `Symbolic`, so that each entry of its results is a sum of terms, or is unknown.

An input is either expanded or given as numbers. What is computed from numbers alone is run as it is, and
taken as exact.
"""

from __future__ import annotations

import inspect
import operator
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.algebra import symbolic
from torchrcc.algebra.rules import RULES, Uncovered, lifted
from torchrcc.algebra.symbolic import Symbolic, TooLarge
from torchrcc.algebra.terms import Terms
from torchrcc.graph.calls import quickest_call
from torchrcc.graph.graph import Graph, Node, map_nested
from torchrcc.graph.private import overload_of
from torchrcc.graph.structure import name_of
from torchrcc.solvers.affine import Affine

# These only pick entries, or put zeros beside them. So they can be run on the entries' row numbers.
_PICKING = {"index", "index_select", "gather", "take", "flip", "roll", "repeat", "clone", "cat", "stack"}
_PICKING |= {"where", "index_put", "select_scatter", "slice_scatter", "diagonal_scatter"}
_ADDING_ZEROS = {"tril", "triu", "diag_embed"}
_FILLING = {"masked_fill", "constant_pad_nd"}  # the third argument is the value to fill with
_RESHAPING = {"view", "_unsafe_view", "_reshape_alias"}
_SCALING = {"mul", "div", "dot", "mv", "mm", "bmm", "addmm", "addmv", "baddbmm", "_linalg_solve_ex"}


def inputs_of(terms: Terms, reach: np.ndarray, uncertain: bool) -> Symbolic:
    """Returns the vector of the parameters, or of the variables. `reach` is the most that each can be."""
    first = 1 + terms.variables * uncertain
    return Symbolic.of(Affine.of_columns(first + np.arange(len(reach))), reach, (len(reach),))


def expanded(graph: Graph, inputs: Sequence[Symbolic | Tensor | None], terms: Terms) -> list[Symbolic]:
    """Returns the graph's outputs.

    An input that is None is *arbitrary*: the result then holds for all its values at once. An entry is known
    only if it is so for every one, and has every term that it has for any. Its coefficients mean nothing.
    """
    values: dict[Node, Any] = dict(zip(graph.inputs, inputs, strict=True))
    expanding = {node for node, value in values.items() if isinstance(value, Symbolic)}
    arbitrary = {node for node, value in values.items() if value is None}
    unsigned = set(arbitrary)  # the nodes in which some number may have either sign
    last_use = {parent: node for node in graph.nodes for parent in node.parents()}
    random, outputs = np.random.default_rng(0), set(graph.outputs)

    def value_of(item: Any) -> Any:
        if not isinstance(item, Node):
            return item
        # Numbers in no special position cancel nothing that other numbers would leave.
        return torch.from_numpy(random.uniform(1, 2, item.shape or ())) if item in arbitrary else values[item]

    with np.errstate(all="ignore"):
        for node in graph.nodes:
            parents = set(node.parents())
            if not parents.isdisjoint(unsigned):
                unsigned.add(node)
            if node.value is not None:
                values[node] = node.value
            elif parents.isdisjoint(expanding) and not parents.isdisjoint(arbitrary):
                arbitrary.add(node)
            else:
                args = [map_nested(value_of, argument) for argument in node.args]
                kwargs = {name: map_nested(value_of, argument) for name, argument in node.kwargs.items()}
                if parents.isdisjoint(expanding):
                    values[node] = quickest_call(node.op)(*args, **kwargs)
                else:
                    expanding.add(node)
                    args = _with_signs_known(node, args, terms, unsigned)
                    values[node] = _result(node, args, kwargs, terms, parents & arbitrary)
            for parent in parents - outputs:
                if last_use[parent] is node:
                    values.pop(parent, None)
        return [lifted(value_of(output)) for output in graph.outputs]


def _result(node: Node, args: list[Any], kwargs: dict[str, Any], terms: Terms, arbitrary: set[Node]) -> Any:
    """Returns a node's `Symbolic` or, if it has many results, a list of the first few."""
    try:
        if node.op is operator.getitem:
            results, index = args
            if index >= len(results):
                raise Uncovered
            result = results[index]
        elif arbitrary:
            result = _for_any_numbers(node, args, kwargs, terms, arbitrary)
        else:
            result = _applied(node, args, kwargs, terms)
    except (Uncovered, TooLarge):
        return [] if node.shape is None else Symbolic.unknown(node.shape)
    return result if node.shape is None else result.at(result.places.reshape(node.shape))


def _for_any_numbers(
    node: Node, args: list[Any], kwargs: dict[str, Any], terms: Terms, arbitrary: set[Node]
) -> Any:
    name = name_of(node)
    if name == "where" and node.args[0] in arbitrary and _is_real(node.args[1]) and _is_real(node.args[2]):
        # Either branch may be taken, so the result has the terms of both. Unlike weights keep them apart.
        either = [_without_atoms(lifted(branch), terms) for branch in args[1:]]
        return symbolic.weighted_sums(symbolic.side_by_side(either), np.stack([args[0], 1 / args[0]], -1))
    # Numbers from 1 to 2 can stand for a mask that is only multiplied, but not for one that picks.
    if name not in ("mul", "add", "sub") and not all(map(_is_real, arbitrary)):
        raise Uncovered
    return _applied(node, args, kwargs, terms)


def _with_signs_known(node: Node, args: list[Any], terms: Terms, unsigned: set[Node]) -> list[Any]:
    """Returns the arguments, with no maximum left that is to be multiplied by a number of either sign."""
    if name_of(node) not in _SCALING:
        return args
    factors = [place for place, item in enumerate(node.args) if isinstance(item, Node) and item in unsigned]
    return [
        _without_atoms(each, terms) if isinstance(each, Symbolic) and set(factors) - {place} else each
        for place, each in enumerate(args)
    ]


def _without_atoms(tensor: Symbolic, terms: Terms) -> Symbolic:
    return tensor.without(tensor.rows.reads(terms.is_atom))


def _is_real(item: Any) -> bool:
    return isinstance(item, Node) and item.dtype == torch.float64


def _applied(node: Node, args: list[Any], kwargs: dict[str, Any], terms: Terms) -> Any:
    name = name_of(node)
    for source, given in zip(node.args, args, strict=True):
        pairs = zip(source, given, strict=True) if isinstance(source, list | tuple) else [(source, given)]
        if any(isinstance(value, Symbolic) and not _is_real(item) for item, value in pairs):
            raise Uncovered  # a mask or an index that varies
    if node.dtype not in (None, torch.float64) or getattr(node.op, "namespace", "") != "aten":
        raise Uncovered
    if "strided" in name or overload_of(node.op) == "dtype":
        raise Uncovered
    if name in _RESHAPING:
        return args[0]
    accumulates = name == "index_put" and (any(args[3:]) or any(kwargs.values()))
    if node.op.is_view or (name in _PICKING | _ADDING_ZEROS | _FILLING and not accumulates):
        return _moved(node, name, args, kwargs)
    if name not in RULES:
        raise Uncovered
    try:
        _signature(name).bind(terms, *args, **kwargs)
    except TypeError:
        raise Uncovered from None
    return RULES[name](terms, *args, **kwargs)


@cache
def _signature(name: str) -> inspect.Signature:
    return inspect.signature(RULES[name])


def _moved(node: Node, name: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
    """Runs an operation that only moves data on the row numbers of its arguments' entries."""
    if name in ("_neg_view", "_conj"):
        raise Uncovered
    is_list = name in ("cat", "stack")
    if is_list:
        data = list(range(len(args[0])))
    elif name in _FILLING:
        args = [*args, 0.0][:3]
        data = [0, 2]
    else:
        data = {"where": [1, 2], "index_put": [0, 2]}.get(name, [0, 1] if name.endswith("_scatter") else [0])
    holder = list(args[0] if is_list else args)
    parts = [lifted(holder[place]) for place in data]
    if name in _ADDING_ZEROS:  # the zeros that it writes then name the first row
        parts = symbolic.pooled([Symbolic.constant(0.0), *parts])[1:]
    elif len(parts) > 1:
        parts = symbolic.pooled(parts)
    for place, part in zip(data, parts, strict=True):
        is_number = not isinstance(holder[place], Symbolic | Tensor)
        holder[place] = int(part.places) if is_number else torch.from_numpy(np.array(part.places))
    moved = node.op(holder, *args[1:], **kwargs) if is_list else node.op(*holder, **kwargs)
    return (
        parts[0].at(moved.numpy()) if isinstance(moved, Tensor) else [parts[0].at(m.numpy()) for m in moved]
    )
