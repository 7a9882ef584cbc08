"""A recorded function of vectors, and its pull-back, for any number of columns at once.

Each is recorded once and translated once, and then serves every search and every Newton step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchrcc.graph.capture import Captured
from torchrcc.graph.graph import Graph, Node, has_numbers, map_nested
from torchrcc.graph.kernel import Kernel, padded_count, without_collection
from torchrcc.graph.memory import key_of, remembered
from torchrcc.graph.native import machine_for
from torchrcc.graph.private import in_dispatch_mode, pulled_back
from torchrcc.graph.program import Program
from torchrcc.graph.runner import Runner
from torchrcc.graph.scalars import NotCompilable
from torchrcc.graph.structure import name_of
from torchrcc.graph.tracing import trace

aten = torch.ops.aten

Fallback = Callable[[NotCompilable], None]  # is told why a function stays with PyTorch

_CHUNK_NUMBERS = {"cpu": 1 << 20, "cuda": 1 << 25}  # in the largest tensor of one call
_FEWEST_COLUMNS = 64  # below this, starting the operations costs more than doing them
_CHECKED_COLUMNS = 3
_TOTAL = {  # finite wherever their arguments are
    *("mul", "add", "sub", "rsub", "neg", "sum", "cumsum", "mm", "mv", "dot", "bmm", "addmm", "cat", "stack"),
    *("relu", "abs", "minimum", "maximum", "sin", "cos", "tanh", "sigmoid", ""),
}


class OverColumns:
    """Calls a graph with a last axis added to each argument that `varies`, and to each result."""

    def __init__(
        self, graph: Graph, varies: Sequence[bool], fallback: Fallback | None, strictly: bool = False
    ) -> None:
        """With no `fallback`, nothing is translated. Translated `strictly`, 0 times NaN is NaN."""
        self._strictly = strictly
        self.graph, self.varies, self._fallback = graph, tuple(varies), fallback
        self._graphs: dict[tuple[torch.device, torch.dtype], Graph] = {}
        self._runners: dict[torch.dtype, Runner | None] = {}
        self._kernel = Captured(Kernel(self._mapped))

    def __call__(self, *tensors: Tensor) -> Sequence[Tensor]:
        last = tensors[-1]
        if torch.is_grad_enabled() or in_dispatch_mode():
            return self._mapped(*tensors)  # autograd, or an outer recording, must see every operation
        # The machine would read a GPU's address as the host's.
        if self._fallback and all(tensor.is_cpu for tensor in tensors) and has_numbers(last):
            if last.dtype not in self._runners:
                self._runners[last.dtype] = self._translated(tensors, self._fallback)
            if runner := self._runners[last.dtype]:
                return runner(*tensors)
        return self._in_chunks(tensors)

    def _on(self, like: Tensor) -> Graph:
        kind = like.device, like.dtype
        if kind not in self._graphs:
            as_recorded = like.is_cpu and like.dtype == torch.float64
            self._graphs[kind] = self.graph if as_recorded else self.graph.to(*kind)
        return self._graphs[kind]

    def _mapped(self, *tensors: Tensor) -> Sequence[Tensor]:
        axes = tuple(1 if varies else None for varies in self.varies)
        outputs = torch.vmap(self._on(tensors[-1]), in_dims=axes)(*tensors)
        return [output.movedim(0, -1) for output in outputs]

    def _in_chunks(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Chunks are padded to a power of four, so that few shapes are recorded."""
        count, device = tensors[-1].shape[-1], tensors[-1].device
        most = max(_CHUNK_NUMBERS.get(device.type, 1 << 25) // self.graph.largest_tensor, _FEWEST_COLUMNS)
        size = min(padded_count(int((count - 1) ** 0.5) + 1) ** 2, padded_count(most + 1) // 2)
        size = max(size, _FEWEST_COLUMNS)
        parts = []
        for first in range(0, count, size):
            index = torch.arange(first, first + size, device=device).clamp_max(count - 1)
            pairs = zip(tensors, self.varies, strict=True)
            parts.append(self._kernel(*(tensor[:, index] if own else tensor for tensor, own in pairs)))
        return [torch.cat(pieces, -1)[..., :count] for pieces in zip(*parts, strict=True)]

    def _translated(self, tensors: Sequence[Tensor], fallback: Fallback) -> Runner | None:
        dtype = tensors[-1].dtype
        try:
            machine_for(single=dtype == torch.float32)  # without one, translating is in vain
            make = partial(self._program, tensors)
            return Runner(
                remembered(
                    key_of(self.graph, self.varies, dtype, self._strictly), make, lambda made: made.bytes
                )
            )
        except NotCompilable as reason:
            fallback(reason)
            return None

    @without_collection()
    def _program(self, tensors: Sequence[Tensor]) -> Program:
        graph, count = self._on(tensors[-1]), tensors[-1].shape[-1]
        ends = [
            Node(aten.unsqueeze.default, (output, -1), {}, (*(output.shape or ()), 1), output.dtype)
            for output in graph.outputs
        ]
        program = Program(
            Graph(graph.inputs, [*graph.nodes, *ends], ends),
            self.varies,
            tensors[-1].dtype,
            strictly=self._strictly,
        )
        index = torch.linspace(0, count - 1, _CHECKED_COLUMNS, device="cpu").long()
        sample = [part[:, index] if own else part for part, own in zip(tensors, self.varies, strict=True)]
        results = Runner(program)(*sample)
        for column in range(_CHECKED_COLUMNS):
            pairs = zip(sample, self.varies, strict=True)
            expected = graph(*(part[:, column] if own else part for part, own in pairs))
            if not all(
                _close(got[..., column], wanted) for got, wanted in zip(results, expected, strict=True)
            ):
                raise NotCompilable("the compiled code gives other results")
        return program


def _close(got: Tensor, wanted: Tensor) -> bool:
    """Where PyTorch has NaN, a known zero may have cancelled it."""
    tolerance, noise = (1e-6, 1e-10) if got.dtype == torch.float64 else (1e-2, 1e-4)
    size = torch.cat([wanted.nan_to_num(0.0, 0.0, 0.0).abs().flatten(), wanted.new_zeros(1)]).max()
    return bool((((got - wanted).abs() <= noise + tolerance * size) | (got == wanted) | wanted.isnan()).all())


class Differentiable:
    """A graph with one vector as its result. `values` shares all its arguments but the last."""

    def __init__(self, graph: Graph, example: Sequence[Tensor], fallback: Fallback | None) -> None:
        self.graph, self._example, self._fallback = graph, tuple(example), fallback
        self.count = (graph.outputs[0].shape or (1,))[0]
        self._values = OverColumns(graph, [False] * (len(example) - 1) + [True], fallback, strictly=True)

    def values(self, *tensors: Tensor) -> Tensor:
        return self._values(*tensors)[0]

    def mapped(self, *columns: Tensor) -> Tensor:
        """The values, with every argument in columns, by operations that autograd can follow."""
        return self._mapped._mapped(*columns)[0]

    def pull_back(self, *columns: Tensor) -> Sequence[Tensor]:
        """The last argument is a cotangent. Gives the values, and their weighted slope in each other one."""
        return self._pull_back(*columns)

    @cached_property
    def _mapped(self) -> OverColumns:
        return OverColumns(self.graph, [True] * len(self._example), None)

    @cached_property
    def _pull_back(self) -> OverColumns:
        make = partial(_pull_back_graph, self.graph, self._example)
        graph = remembered(key_of(make), make, lambda made: made.size)
        # The local solvers learn from these values where a loss is NaN, so a zero must not cancel that.
        return OverColumns(graph, [True] * len(graph.inputs), self._fallback, strictly=True)


@without_collection()
def _pull_back_graph(graph: Graph, example: Sequence[Tensor]) -> Graph:
    def pull_back(*tensors: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            sources = [tensor.detach().requires_grad_() for tensor in tensors[:-1]]
            (output,) = graph(*sources)
            slopes: Sequence[Tensor | None] = [None] * len(sources)
            if output.requires_grad:
                slopes = pulled_back([output], sources, tensors[-1:], again=False)
        pairs = zip(sources, slopes, strict=True)
        return [
            output.detach(),
            *(torch.zeros_like(x) if s is None else s.nan_to_num(0, 0, 0) for x, s in pairs),
        ]

    cotangent = example[0].new_ones(graph.outputs[0].shape or ())
    recorded = trace(pull_back, *example, cotangent)
    return _with_entries_apart(recorded) if len(cotangent) > 1 else recorded


def _with_entries_apart(graph: Graph) -> Graph:
    """A cotangent of 0 times an infinite slope is 0, so that no entry spoils the gradient of another."""
    cotangents = graph.reached_by(len(graph.inputs) - 1)
    unbounded: set[Node] = set()
    new: dict[Node, Node] = {}
    nodes = []

    def resolve(item: object) -> object:
        return new.get(item, item) if isinstance(item, Node) else item

    for node in graph.nodes:
        name, parents = name_of(node), list(node.parents())
        args = tuple(map_nested(resolve, argument) for argument in node.args)
        kwargs = {key: map_nested(resolve, argument) for key, argument in node.kwargs.items()}
        nodes.append(new.setdefault(node, replace(node, args=args, kwargs=kwargs)))
        by_constant = name == "div" and getattr(node.args[1], "value", 0) is not None
        whole_power = name == "pow" and node.args[1] in range(17)
        total = name in _TOTAL or by_constant or whole_power or node.op.is_view
        inherited = not unbounded.isdisjoint(parents)
        tainted = inherited or not total
        # Autograd fuses some products with a slope into one operation, such as sigmoid_backward.
        fused = inherited and name.endswith("_backward") and node.shape is not None
        if node not in cotangents:
            unbounded.update([node] * tainted)
        elif fused or (tainted and name in ("mul", "div")):
            new[node] = Node(aten.nan_to_num.default, (new[node], 0.0, 0.0, 0.0), {}, node.shape, node.dtype)
            nodes.append(new[node])
    return Graph(graph.inputs, nodes, [new.get(output, output) for output in graph.outputs])
