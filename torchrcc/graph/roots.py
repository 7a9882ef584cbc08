"""The root of recorded equations as one operation of a graph, with implicit derivatives of every order.

`ROOT(name, [start, lower, upper, *parameters])` names its `Equations`. The tensors may all have further
leading axes, which broadcast.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.failures import solution_or_nan
from torchrcc.graph.graph import Graph, Node
from torchrcc.graph.newton import Iterate, Search, first_iterate, linearised, next_iterate
from torchrcc.graph.private import ordinary_dispatch, pulled_back
from torchrcc.graph.tracing import trace

SEARCH_ARGUMENTS = 3  # the start and the two bounds, before the parameters


class Equations:
    """`residual` takes the vector y and the parameters. Slopes are taken in those that are `sloped`."""

    def __init__(self, residual: Graph, sloped: Sequence[bool], example: Sequence[Tensor]) -> None:
        self.residual, self.sloped = residual, tuple(sloped)
        point, *parameters = example
        self.ranks = [1] * SEARCH_ARGUMENTS + [parameter.dim() for parameter in parameters]
        search = Search(point.clone(), point.clone(), point.clone(), point.new_ones(()))
        iterate = [part.clone() for part in first_iterate(search)]
        self.first = trace(lambda *parts: first_iterate(Search(*parts)), *search)
        self.step = trace(self._step, *iterate, *search, *parameters)
        self.linearised = trace(self._linearised, *example)
        self.pull_back = trace(self._pull_back, point.clone(), *example)
        self._copies: dict[tuple[Graph, torch.device, torch.dtype], Graph] = {}

    def like(self, graph: Graph, tensor: Tensor) -> Graph:
        """One of its graphs, on the tensor's device and in its precision."""
        key = graph, tensor.device, tensor.dtype
        if key not in self._copies:
            self._copies[key] = graph.to(tensor.device, tensor.dtype)
        return self._copies[key]

    def _of_unknowns(self, parameters: Sequence[Tensor], point: Tensor) -> Tensor:
        return self.residual(point, *parameters)[0]

    def _step(self, *tensors: Tensor) -> Iterate:
        first, last = len(Iterate._fields), len(Iterate._fields) + len(Search._fields)
        function = partial(self._of_unknowns, tensors[last:])
        return next_iterate(function, Search(*tensors[first:last]), Iterate(*tensors[:first]))

    def _linearised(self, point: Tensor, *parameters: Tensor) -> list[Tensor]:
        """[F, J], side by side."""
        value, jacobian = linearised(partial(self._of_unknowns, parameters), point)
        return [torch.cat([value[:, None], jacobian], 1)]

    def _pull_back(self, cotangent: Tensor, point: Tensor, *parameters: Tensor) -> list[Tensor]:
        """−cotangentᵀ J⁻¹ ∂F/∂p for each parameter. With no root it is 0, and so spoils no other slope."""
        jacobian = linearised(partial(self._of_unknowns, parameters), point)[1]
        weights = -solution_or_nan(jacobian.mT, cotangent[:, None])[:, 0]
        slopes: dict[Tensor, Tensor | None] = {}
        with torch.enable_grad():
            pairs = zip(parameters, self.sloped, strict=True)
            marked = [parameter.detach().requires_grad_(sloped) for parameter, sloped in pairs]
            sources, value = [part for part in marked if part.requires_grad], self._of_unknowns(marked, point)
            if value.requires_grad:
                slopes = dict(zip(sources, pulled_back([value], sources, [weights], False), strict=True))
        return [
            torch.zeros_like(part) if (slope := slopes.get(part)) is None else slope.nan_to_num(0.0, 0.0, 0.0)
            for part in marked
        ]


# An operation's arguments can be only tensors and plain values. The model's real constants are parameters,
# so there is one entry for each form of equations, whatever its tensors hold.
_named: dict[str, Equations] = {}


def name_for(residual: Graph, sloped: Sequence[bool], example: Sequence[Tensor]) -> str:
    """The name of these equations, which is the same in every process."""
    inputs = [(node.shape, node.dtype) for node in residual.inputs]
    described = residual.source()[0], inputs, tuple(sloped), [part.tolist() for part in residual.constants]
    name = hashlib.sha256(repr(described).encode()).hexdigest()[:32]
    if name not in _named:
        _named[name] = Equations(residual, sloped, example)
    return name


def equations_named(name: str) -> Equations:
    return _named[name]


def roots_in(graph: Graph) -> list[Node]:
    return [node for node in graph.nodes if node.op is ROOT]


def batch_of(tensors: Sequence[Tensor]) -> tuple[int, ...]:
    """The leading axes of the result."""
    count = tensors[0].dim() - 1
    lengths = zip(*(tensor.shape[:count] for tensor in tensors), strict=True)
    return tuple(0 if 0 in each else max(each) for each in lengths)


def _as_rows(tensors: Sequence[Tensor], batch: tuple[int, ...]) -> tuple[list[Tensor], list[int | None]]:
    """Each with one leading axis, or with none if all the points share it; and those axes, for `vmap`."""
    rows, axes = [], []
    for tensor in tensors:
        own, shared = tensor.shape[len(batch) :], math.prod(tensor.shape[: len(batch)]) == 1
        rows.append(tensor.reshape(own) if shared else tensor.expand(*batch, *own).flatten(0, len(batch) - 1))
        axes.append(None if shared else 0)
    return rows, axes


def _over_rows(graph: Graph, rows: Sequence[Tensor], axes: Sequence[int | None]) -> Sequence[Tensor]:
    return torch.vmap(graph, tuple(axes))(*rows) if 0 in axes else graph(*rows)


def _solve(name: str, tensors: list[Tensor]) -> Tensor:
    equations, start, batch = _named[name], tensors[0], batch_of(tensors)
    count = math.prod(batch)
    answers = start.new_empty(count, start.shape[-1])
    fixed, axes = _as_rows(tensors, batch)
    fixed.insert(SEARCH_ARGUMENTS, start.new_full((), torch.finfo(start.dtype).eps))
    axes.insert(SEARCH_ARGUMENTS, None)
    first, step = (equations.like(graph, start) for graph in (equations.first, equations.step))
    with ordinary_dispatch(), torch.no_grad():
        state = _over_rows(first, fixed[: len(Search._fields)], axes[: len(Search._fields)])
        if count == 1:
            while Iterate(*state).going:
                state = step(*state, *fixed)
            return Iterate(*state).answer.reshape(*batch, -1).clone()
        state = [
            part.expand(count, *node.shape or ()) for part, node in zip(state, first.outputs, strict=True)
        ]
        left = torch.arange(count, device=start.device)
        while len(left):
            latest = Iterate(*_over_rows(step, [*state, *fixed], [*[0] * len(state), *axes]))
            answers[left], going = latest.answer, latest.going.nonzero()[:, 0]
            left, state = left[going], [part[going] for part in latest]
            fixed = [part if axis is None else part[going] for part, axis in zip(fixed, axes, strict=True)]
    return answers.reshape(*batch, start.shape[-1])


def _shape_only(name: str, tensors: list[Tensor]) -> Tensor:
    return tensors[0].new_empty(*batch_of(tensors), tensors[0].shape[-1])


def _batched(info: Any, in_dims: Any, name: str, tensors: list[Tensor]) -> tuple[Tensor, int]:
    pairs = zip(tensors, in_dims[1], strict=True)
    return ROOT(name, [part[None] if axis is None else part.movedim(axis, 0) for part, axis in pairs]), 0


def _keep(ctx: Any, inputs: tuple[str, list[Tensor]], output: Tensor) -> None:
    ctx.equations = _named[inputs[0]]
    ctx.save_for_backward(output, *inputs[1][SEARCH_ARGUMENTS:])


def _backward(ctx: Any, cotangent: Tensor) -> tuple[None, list[Tensor | None]]:
    """It is made of ordinary operations on the root itself, so autograd can differentiate it again."""
    (point, *parameters), equations = ctx.saved_tensors, ctx.equations
    wanted = [at for at, sloped in enumerate(equations.sloped) if sloped and parameters[at].requires_grad]
    slopes: dict[int, Tensor] = {}
    if wanted:
        batch, graph = point.shape[:-1], equations.like(equations.pull_back, point).select(wanted)
        rows = _over_rows(graph, *_as_rows([cotangent, point, *parameters], batch))
        for at, slope in zip(wanted, rows, strict=True):
            shape = parameters[at].shape
            slopes[at] = slope.reshape((*batch, *shape[len(batch) :])).sum_to_size(shape)
    return None, [*[None] * SEARCH_ARGUMENTS, *map(slopes.get, range(len(parameters)))]


LIBRARY = torch.library.Library("torchrcc", "DEF")
LIBRARY.define("root(str name, Tensor[] tensors) -> Tensor")
LIBRARY.impl("root", _solve, "CompositeExplicitAutograd")
LIBRARY.impl("root", _shape_only, "Meta")
ROOT = torch.ops.torchrcc.root.default
torch.library.register_vmap(ROOT, _batched, lib=LIBRARY)
torch.library.register_autograd(ROOT, _backward, setup_context=_keep, lib=LIBRARY)
