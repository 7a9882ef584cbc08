"""Translate the graph of one particle into scalar operations.

Each tensor becomes a tensor of value numbers. An operation that only moves data is run as it is on those
numbers, so that views, joins and fixed indices vanish.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import cache, partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.calls import quickest_call
from torchrcc.graph.complex_numbers import Complex
from torchrcc.graph.elementwise import Rule, elementwise_rules
from torchrcc.graph.elimination import Elimination
from torchrcc.graph.graph import Graph, Node, map_nested
from torchrcc.graph.linear_maps import is_linear, matrix_of
from torchrcc.graph.lookups import LOOKUPS, look_up, search_sorted
from torchrcc.graph.loops import root_as_loop
from torchrcc.graph.private import definition_of, overload_of
from torchrcc.graph.reducers import reducers, variance_of
from torchrcc.graph.roots import ROOT
from torchrcc.graph.scalars import ZERO, NotCompilable, Scalars, TooLarge
from torchrcc.graph.state import plain_state
from torchrcc.graph.tracing import trace

_MOST_ELEMENTS = 3_000_000
_MOST_PRODUCTS = 300_000  # within matrix products, at which BLAS is the faster
_MOVES = {
    *("cat", "stack", "flip", "roll", "repeat", "clone", "tril", "triu", "diag_embed", "_unsafe_view"),
    *("select_backward", "slice_backward", "diagonal_backward"),
    *("select_scatter", "slice_scatter", "diagonal_scatter"),
}
_ARITHMETIC, _REAL = ("add", "sub", "mul", "neg"), (torch.float64, torch.float32)  # most of any graph
_PRODUCTS = ("mm", "bmm", "mv", "dot")
_PARTWISE = {"sum", "mean", "cumsum", *LOOKUPS}  # with real coefficients, so that the two parts do not mix
_NARROW = (torch.uint8, torch.int8, torch.int16)
_ON_MASKS = {"add": "logical_or", "mul": "logical_and"} | {
    f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")
}


@plain_state()
def scalarise(graph: Graph, varies: Sequence[bool], dtype: torch.dtype, scalars: Scalars) -> list[Tensor]:
    """Adds to `scalars`, and gives each output's value numbers. `varies` marks a particle's inputs."""
    if sum(math.prod(node.shape or ()) for node in graph.nodes if _computes(node)) > _MOST_ELEMENTS:
        raise TooLarge
    inputs = []
    for index, node in enumerate(graph.inputs):
        shape = node.shape or ()
        inputs.append(
            _table([scalars.read(index, row, varies[index]) for row in range(math.prod(shape))], shape)
        )
    return _Translator(scalars, dtype).run(graph, inputs)


def _computes(node: Node) -> bool:
    return node.value is None and node.op is not operator.getitem and not node.op.is_view


@cache
def _beyond_range(dtype: torch.dtype) -> list[int]:
    return torch.tensor([math.nan, math.inf, -math.inf], dtype=torch.float64).to(dtype).tolist()


def _table(values: Any, shape: Sequence[int]) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.int64).reshape(shape))


class _Translator:
    def __init__(self, scalars: Scalars, dtype: torch.dtype) -> None:
        self.scalars, self._epsilon = scalars, torch.finfo(dtype).eps
        self.rules = elementwise_rules(scalars, torch.finfo(dtype).max)
        self._eliminations = Elimination(scalars).rules
        self._complex = Complex(scalars, self.rules)
        self._expanding: set[Any] = set()
        self._products = 0
        self._reducers = reducers(scalars, self.rules)

    def run(self, graph: Graph, inputs: Sequence[Tensor]) -> list[Tensor]:
        tables: dict[Node, Any] = dict(zip(graph.inputs, inputs, strict=True))

        def resolve(item: Any) -> Any:
            return tables[item] if isinstance(item, Node) else item

        for node in graph.nodes:
            if node.value is not None:
                tables[node] = self._constant(node.value)
            else:
                args = [map_nested(resolve, argument) for argument in node.args]
                kwargs = {name: map_nested(resolve, argument) for name, argument in node.kwargs.items()}
                tables[node] = self._translate(node, args, kwargs)
        return [tables[output] for output in graph.outputs]

    def _constant(self, value: Tensor) -> Tensor:
        if value.is_complex():
            return self._complex.joined(self._constant(torch.view_as_real(value.resolve_conj())))
        numbers, places = np.unique(value.double().numpy(force=True), return_inverse=True)
        values = np.array([self.scalars.number(number) for number in numbers.tolist()], dtype=np.int64)
        return _table(values[places], value.shape)

    def _translate(self, node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if node.op is operator.getitem:
            return args[0][args[1]]
        name, overload = node.op.overloadpacket.__name__, overload_of(node.op)
        if name in _ARITHMETIC and not kwargs and node.dtype in _REAL and node.op.namespace == "aten":
            return self._each(self.rules[name], args, kwargs)
        if node.op is torch.ops.aten.as_strided.default:
            return quickest_call(node.op)(*args, **kwargs)
        if node.op is ROOT:
            return root_as_loop(self.scalars, self.run, self._epsilon, *args)
        if node.op.namespace not in ("aten", "prims") or "strided" in name or overload == "dtype":
            raise NotCompilable(f"it uses {node.op}")
        if name in ("view", "_unsafe_view", "_reshape_alias"):
            return args[0].reshape(args[1])
        if name == "_neg_view":
            return self._each(self._complex.rules["neg"], args, kwargs)
        if name in ("view_as_real", "view_as_complex"):
            return (self._complex.split if name == "view_as_real" else self._complex.joined)(args[0])
        if name == "constant_pad_nd":
            return node.op(*args[:2], self._complex.number(args[2] if args[2:] else 0))
        if (node.op.is_view and name != "_conj") or name in _MOVES:
            return node.op(*args, **kwargs)
        if node.shape is not None and not math.prod(node.shape):
            return _table([], node.shape)
        if node.dtype in _NARROW:
            raise NotCompilable(f"it uses {node.op} on {node.dtype}, whose numbers wrap around")
        if any(part.dtype is not None and part.dtype.is_complex for part in (node, *node.parents())):
            return self._translate_complex(node, name, args, kwargs)
        return self._translate_real(node, name, args, kwargs)

    def _translate_complex(self, node: Node, name: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
        numbers = self._complex

        def on_parts(*which: int) -> Tensor:
            """The real operation, on the given part of each complex argument."""
            parts, sources = iter(which), zip(args, node.args, strict=True)
            real = [
                numbers.split(table)[..., next(parts)]
                if isinstance(source, Node) and source.dtype is not None and source.dtype.is_complex
                else table
                for table, source in sources
            ]
            return self._translate_real(node, name, real, kwargs)

        if name in numbers.rules:
            return self._each(numbers.rules[name], args, kwargs)
        if name in ("_to_copy", "convert_element_type") and node.dtype is not None:
            if node.dtype.is_complex or node.dtype.is_floating_point:
                return args[0] if node.dtype.is_complex else numbers.split(args[0])[..., 0]
        elif name in _PRODUCTS:
            real = self._each(self.scalars.sub, [on_parts(0, 0), on_parts(1, 1)], {})
            imaginary = self._each(self.scalars.add, [on_parts(0, 1), on_parts(1, 0)], {})
            return numbers.joined(torch.stack([real, imaginary], -1))
        elif name in _PARTWISE and name != "scatter" and node.args[0].dtype.is_complex:
            return numbers.joined(torch.stack([on_parts(0, 0), on_parts(1, 1)], -1))
        elif name not in self.rules:
            return self._expand(node, args, kwargs)
        raise NotCompilable(f"it uses {node.op} on complex numbers")

    def _translate_real(self, node: Node, name: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
        overload = overload_of(node.op)
        if name in ("_to_copy", "convert_element_type"):
            return self._cast(args[0], node.args[0].dtype, node.dtype)
        if node.dtype == torch.bool:
            name = _ON_MASKS.get(name, name)
        if name == "div" and kwargs.get("rounding_mode") == "floor":
            return self._each(self.rules["floor_divide"], args, {})
        if name in self.rules and "mode" not in overload and overload != "decimals":
            return self._each(self.rules[name], args, kwargs)
        if name in _PRODUCTS:
            left, right = args[0].reshape(1, -1) if name == "dot" else args[0], args[1]
            return self._product(left, right[:, None] if right.dim() == 1 else right).reshape(
                node.shape or ()
            )
        if is_linear(name) and args[0].numel():
            return self._linear(node, name, args)
        if name == "searchsorted" and kwargs.get("sorter") is None:
            right = kwargs.get("right") or kwargs.get("side") == "right"
            return search_sorted(self.scalars, args[0], args[1], bool(right))
        if name in self._eliminations and args[0].numel():
            tables = [item for item in args if isinstance(item, Tensor)]
            # Known zeros cost nothing, so a banded system may be larger than a dense one.
            self._count_products(max(int((table != ZERO).sum()) for table in tables) * tables[0].shape[-1])
            return self._eliminations[name](*args, **kwargs)
        if name in LOOKUPS and "reduce" not in overload:
            return look_up(self.scalars, name, self._without_masks(node, args), kwargs)
        if name in ("cumsum", "cumprod") and args[0].dim():
            rows, join = args[0].movedim(args[1], -1), self.scalars.add if "sum" in name else self.scalars.mul
            sums = [list(accumulate(row, join)) for row in rows.reshape(-1, rows.shape[-1]).tolist()]
            return _table(sums, rows.shape).movedim(-1, args[1])
        if name in ("max", "min") and overload in ("dim", "default"):
            both = [self._reduce(self._reducers[kind + name], *args, **kwargs) for kind in ("a", "arg")]
            return both if overload == "dim" else both[0]
        if name in ("var", "var_mean") and overload == "correction":
            lost = 1 if kwargs.get("correction") is None else kwargs["correction"]
            variance = self._reduce(partial(variance_of, self.scalars, lost), *args, **kwargs)
            return (
                variance
                if name == "var"
                else [variance, self._reduce(self._reducers["mean"], *args, **kwargs)]
            )
        if name in self._reducers:
            return self._reduce(self._reducers[name], *args, **kwargs)
        return self._expand(node, args, kwargs)

    def _each(self, rule: Rule, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
        def operand(item: Any) -> Any:
            if isinstance(item, Tensor):
                return item.numpy()
            return None if item is None else self._complex.number(item)

        rule = partial(rule, **{name: operand(item) for name, item in kwargs.items()}) if kwargs else rule
        tables = [item for item in args if isinstance(item, Tensor)]
        if tables and not kwargs and all(table.numel() == 1 for table in tables):
            # An unrolled loop is thousands of these, and broadcasting would be most of their cost.
            value = rule(*(item.item() if isinstance(item, Tensor) else operand(item) for item in args))
            return torch.full(max((table.shape for table in tables), key=len), value)
        with np.errstate(all="ignore"):
            values = np.frompyfunc(rule, len(args), 1)(*map(operand, args))
        return _table(values, np.shape(values))

    def _cast(self, table: Tensor, source: torch.dtype, target: Any) -> Tensor:
        if target == torch.bool:
            return self._each(self.rules["truth"], [table], {})
        if source.is_floating_point and not target.is_floating_point:
            return self._each(partial(self._whole, target), [table], {})
        return table

    def _whole(self, dtype: torch.dtype, value: int) -> int:
        """What a number that does not fit becomes is up to the processor."""
        s, limit = self.scalars, -float(torch.iinfo(dtype).min)
        for_nan, above, below = map(s.number, _beyond_range(dtype))
        outside = s.where(
            s.apply("lt", ZERO, value), above, s.where(s.apply("lt", value, ZERO), below, for_nan)
        )
        return s.where(
            s.apply("lt", s.apply("abs", value), s.number(limit)), s.apply("trunc", value), outside
        )

    def _without_masks(self, node: Node, args: list[Any]) -> list[Any]:
        """The arguments of a lookup, with the places that each fixed mask selects in its stead."""
        if not isinstance(args[1], list):
            return args
        indices: list[Any] = []
        for source, table in zip(node.args[1], args[1], strict=True):
            if source is None or source.dtype not in (torch.bool, torch.uint8):
                indices.append(table)
            elif source.value is None or not source.shape:
                raise NotCompilable("it indexes a tensor with a computed mask")
            else:
                indices += map(self._constant, source.value.nonzero(as_tuple=True))
        return [args[0], indices, *args[2:]]

    def _linear(self, node: Node, name: str, args: list[Any]) -> Any:
        result = self._product(self._constant(matrix_of(node)), args[0].reshape(-1, 1))
        if name == "convolution_backward":
            return [result.reshape(args[1].shape)]
        result = result.reshape(node.shape or ())
        if name != "convolution" or args[2] is None:
            return result
        return self._each(self.scalars.add, [result, args[2].reshape(-1, *[1] * (result.dim() - 2))], {})

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        rows, columns = np.broadcast_arrays(left.numpy()[..., None, :], right.mT.numpy()[..., None, :, :])
        if rows.size > _MOST_ELEMENTS:
            raise TooLarge
        shape, sums = rows.shape[:-1], []
        for row, column in zip(
            *(part.reshape(math.prod(shape), -1) for part in (rows, columns)), strict=True
        ):
            present = (row != ZERO) & (column != ZERO)
            self._count_products(int(np.count_nonzero(present)))
            sums.append(self.scalars.dot(zip(row[present].tolist(), column[present].tolist(), strict=True)))
        return _table(sums, shape)

    def _count_products(self, count: int) -> None:
        self._products += count
        if self._products > _MOST_PRODUCTS:
            raise TooLarge

    def _reduce(self, rule: Rule, table: Tensor, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
        chosen = [dim] if isinstance(dim, int) else dim or range(table.dim())
        axes = sorted(axis % table.dim() for axis in chosen) if table.dim() else []
        kept = [axis for axis in range(table.dim()) if axis not in axes]
        shape = [
            1 if axis in axes else size for axis, size in enumerate(table.shape) if keepdim or axis in kept
        ]
        rows = table.permute([*kept, *axes]).reshape(math.prod(shape), table.numel() // math.prod(shape))
        return _table([rule(*row) for row in rows.tolist()], shape)

    def _expand(self, node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
        """Any other operation, by PyTorch's own definition of it in simpler ones."""
        simpler = definition_of(node.op)
        if simpler is None or node.op in self._expanding:
            raise NotCompilable(f"it uses {node.op}")
        parents = list(node.parents())

        def definition(*tensors: Tensor) -> Sequence[Tensor]:
            given = dict(zip(parents, tensors, strict=True))
            fill = partial(map_nested, lambda item: given[item] if isinstance(item, Node) else item)
            result = simpler(
                *map(fill, node.args), **{name: fill(item) for name, item in node.kwargs.items()}
            )
            return (
                [result] if node.shape is not None else [torch.zeros(0) if x is None else x for x in result]
            )

        examples = [torch.zeros(parent.shape or (), dtype=parent.dtype, device="cpu") for parent in parents]
        tables = [
            item
            for argument in (*args, *kwargs.values())
            for item in (argument if isinstance(argument, list) else [argument])
            if isinstance(item, Tensor)
        ]
        self._expanding.add(node.op)
        try:
            results = self.run(trace(definition, *examples), tables)
        except TooLarge:
            raise
        except Exception as error:
            raise NotCompilable(f"it uses {node.op}") from error
        self._expanding.remove(node.op)
        return results[0] if node.shape is not None else results
