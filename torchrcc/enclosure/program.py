"""A recorded graph with its plan put in, evaluated on enclosures of the scenario."""

from __future__ import annotations

import inspect
import math
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.indexing import MOVES, moved
from torchrcc.enclosure.pointwise import COMPARISONS, LOGIC, POINTWISE, Rule, UncoveredError, nonzero
from torchrcc.enclosure.reductions import MATRIX_PRODUCTS, QUANTIFIERS, REDUCTIONS
from torchrcc.enclosure.roots import RootRule
from torchrcc.enclosure.systems import SYSTEMS
from torchrcc.graph.graph import Graph, Node, map_nested
from torchrcc.graph.private import overload_of
from torchrcc.graph.roots import ROOT

_ON_BOOLEANS = LOGIC | QUANTIFIERS
_RULES = POINTWISE | COMPARISONS | REDUCTIONS | MATRIX_PRODUCTS | SYSTEMS | _ON_BOOLEANS
# With a result that is not a float, only these mean what they mean for real numbers.
_BOOLEAN_RESULTS = {*COMPARISONS, *_ON_BOOLEANS, *MOVES, "_to_copy", "where", "masked_fill", "mul"}
_WHOLE_RESULTS = {*MOVES, "_to_copy", "where", "masked_fill", "add", "sub", "rsub", "neg", "mul", "sum"}
_LARGEST_WHOLE = 2.0**31 - 1
_OPERATIONS_FOR_AN_EQUATION = 10  # elimination and substitution take a turn for each


class Program:
    """The first output of `graph`, with its first inputs `fixed`, as a function of the others.

    What depends on the fixed inputs alone is computed once, in float64, and taken as exact. An input that is
    given as None is not fixed.
    """

    def __init__(self, graph: Graph, fixed: Sequence[Tensor | None], device: torch.device) -> None:
        graph = graph.select([0])
        given = {node: value for node, value in zip(graph.inputs, fixed, strict=False) if value is not None}
        self.inputs, self.output = [node for node in graph.inputs if node not in given], graph.outputs[0]
        varying = {node for start in self.inputs for node in graph.reached_by(graph.inputs.index(start))}
        self.steps = _conditions_first([node for node in graph.nodes if node in varying])
        needed = {self.output, *(parent for node in self.steps for parent in node.parents())} - varying
        constant_part = Graph(
            list(given), [node for node in graph.nodes if node not in varying], list(needed)
        )
        known = dict(zip(constant_part.outputs, constant_part(*given.values()), strict=True))
        self.constants = {node: Enclosure.constant(value.to(device)) for node, value in known.items()}
        roots = {
            node: RootRule(node, list(map(known.get, node.args[1])), partial(Program, device=device))
            for node in self.steps
            if node.op is ROOT
        }
        self.rules = {node: roots.get(node) or _rule_of(node) for node in self.steps}
        self.last_use = {parent: node for node in self.steps for parent in node.parents()}
        # The entries that one box needs at once, roughly.
        entries = [_entries_at_work(node, varying) for node in self.steps]
        self.width: int = max([1, *entries, *(rule.width for rule in roots.values())])
        self.entries: int = sum(entries) + sum(rule.entries for rule in roots.values())
        self.operations: int = sum(
            [*map(_operations, self.steps), *(rule.operations for rule in roots.values())]
        )

    def __call__(self, scenario: Enclosure, cases: Cases) -> Enclosure:
        return self.on([scenario], cases)

    def on(self, inputs: Sequence[Enclosure], cases: Cases) -> Enclosure:
        values: dict[Node, Any] = self.constants | dict(zip(self.inputs, inputs, strict=True))

        def value_of(item: Any) -> Any:
            return values[item] if isinstance(item, Node) else item

        for node in self.steps:
            args = [map_nested(value_of, argument) for argument in node.args]
            kwargs = {name: map_nested(value_of, argument) for name, argument in node.kwargs.items()}
            try:
                values[node] = _checked(node, self.rules[node](cases, *args, **kwargs))
            except UncoveredError as error:
                raise UncoveredError(f"{_name(node)} with {error}") from None
            except (TypeError, AttributeError, IndexError) as error:  # a form that its rule does not expect
                raise UncoveredError(f"{_name(node)} with these arguments") from error
            for parent in node.parents():
                if self.last_use[parent] is node:
                    values.pop(parent, None)
        return values[self.output]


def _name(node: Node) -> str:
    if node.op is operator.getitem:
        return _name(node.args[0])
    name = node.op.overloadpacket.__name__
    return name if node.op.namespace in ("aten", "torchrcc") else f"{node.op.namespace}::{name}"


def _conditions_first(nodes: list[Node]) -> list[Node]:
    """A comparison narrows its operands, so it should come before the branches that it guards."""
    early = {node for node in nodes if _name(node) in COMPARISONS}
    for node in reversed(nodes):
        if node in early:
            early.update(node.parents())
    return sorted(nodes, key=lambda node: node not in early)


def _rule_of(node: Node) -> Rule:
    name = _name(node)
    if node.op is operator.getitem:
        return _result_at
    sources = {parent.dtype for parent in node.parents()}
    if not _has_real_meaning(name, node.dtype, sources) or _casts_a_number(node):
        raise UncoveredError(f"{name} on {str(node.dtype).removeprefix('torch.')} values")
    if name in MOVES:
        return lambda cases, *args, **kwargs: moved(node.op, args, kwargs)
    if name == "_to_copy":
        to_boolean = node.dtype == torch.bool and sources != {torch.bool}
        return lambda cases, x, **options: nonzero(cases, x) if to_boolean else x
    if name not in _RULES or overload_of(node.op) in ("other", "decimals"):
        raise UncoveredError(name)
    try:
        inspect.signature(_RULES[name]).bind(None, *node.args, **node.kwargs)
    except TypeError:
        raise UncoveredError(f"{name} with these arguments") from None
    return _RULES[name]


def _has_real_meaning(name: str, dtype: torch.dtype | None, sources: set[torch.dtype | None]) -> bool:
    if name in _ON_BOOLEANS:
        return sources == {torch.bool}
    if dtype is None or dtype == torch.float64:
        return True
    if dtype == torch.bool:
        return name in _BOOLEAN_RESULTS and (name not in MOVES or sources <= {torch.bool, torch.int64})
    return dtype in (torch.int32, torch.int64) and name in _WHOLE_RESULTS and torch.float64 not in sources


def _casts_a_number(node: Node) -> bool:
    """As `counts.masked_fill(mask, 0.5)` does."""
    if node.dtype in (None, torch.float64) or _name(node) in COMPARISONS:
        return False
    return any(isinstance(item, float) and item not in (0, 1) for item in node.args)


def _result_at(cases: Cases, results: list[Enclosure], index: int) -> Enclosure:
    if index >= len(results):
        raise UncoveredError("its further results, such as indices")
    return results[index]


def _checked(node: Node, result: Any) -> Any:
    if node.shape is None:
        return result
    if result.shape != node.shape:
        raise UncoveredError("these shapes")
    largest = {torch.float64: math.inf, torch.bool: 1.0}.get(node.dtype, _LARGEST_WHOLE)  # type: ignore[arg-type]
    least = 0.0 if node.dtype == torch.bool else -largest
    if largest < math.inf and ((result.span.lower < least) | (result.span.upper > largest)).any():
        raise UncoveredError("whole numbers that may overflow")
    return result


def _operations(node: Node) -> int:
    """The sums and products of enclosures that it costs, roughly."""
    if node.op is operator.getitem or _name(node) in MOVES:
        return 0
    if _name(node) in SYSTEMS:
        return _OPERATIONS_FOR_AN_EQUATION * max(max((p.shape or ())[-2:], default=1) for p in node.parents())
    return 1


def _entries_at_work(node: Node, varying: set[Node]) -> int:
    entries = math.prod(node.shape or ())
    if _name(node) in SYSTEMS and node.op is not operator.getitem:
        shapes = [parent.shape or () for parent in node.parents()]
        return sum(map(math.prod, shapes)) * max(max(shape[-2:], default=1) for shape in shapes)
    if _name(node) in MATRIX_PRODUCTS:
        left, right = node.args[-2:]
        if len(left.shape) == 3 or (left in varying and right in varying):
            return entries * left.shape[-1]
    return entries
