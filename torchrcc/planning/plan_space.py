"""Plans as points of the unit box, and the constraints that do not depend on the scenario."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.compiling import RefinementKernel
from torchrcc.errors import InputError
from torchrcc.formulation.traced import TracedProblem
from torchrcc.graph import derivatives
from torchrcc.graph.graph import Graph
from torchrcc.graph.memory import Fixed, key_of, remembered
from torchrcc.graph.structure import affine_outputs, side_by_side
from torchrcc.graph.tracing import trace
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.model.layout import entry_names
from torchrcc.planning.sparse_model import SparseModel

_NEGLIGIBLE = 1e-9
# Entries of a dense Jacobian. The host keeps several of the whole, at 200 MB each. A swarm keeps several of
# the nonlinear rows for each of at least 16 particles, at 250 MB each.
MOST_SLOPES, MOST_NONLINEAR_SLOPES = 25_000_000, 2_000_000


def over_plans(graph: Graph, plans: Tensor, scenario: Tensor) -> list[Tensor]:
    """Each output of a graph at each column of `plans`, as [rows, B]."""
    if not graph.outputs:
        return []

    def flat_outputs(plan: Tensor) -> list[Tensor]:
        return [output.reshape(-1) for output in graph(plan, scenario)]

    return torch.vmap(flat_outputs, in_dims=1, out_dims=1)(plans)


@dataclass(frozen=True)
class PlanBox(Fixed):
    """Graphs of a plan as functions of the unit box's columns, in a scenario that they ignore."""

    lower: Tensor
    upper: Tensor
    scenario: Tensor
    integer: Tensor | None = None  # which variables take integers, if any do

    def to(self, convert: Callable[[Tensor], Tensor]) -> PlanBox:
        integer = None if self.integer is None else convert(self.integer)
        return PlanBox(convert(self.lower), convert(self.upper), convert(self.scenario), integer)

    def plans(self, points: Tensor) -> Tensor:
        """Exact at both ends, and at integers, which a model may use as indices."""
        lower, upper = self.lower[:, None], self.upper[:, None]
        plans = torch.lerp(lower, upper, points)
        if self.integer is None:
            return plans
        error = (plans.round() - plans).detach()
        rounding = 8 * torch.finfo(plans.dtype).eps * (lower.abs() + upper.abs()) * self.integer[:, None]
        return plans + torch.where(error.abs() <= rounding, error, 0.0)

    def outputs(self, graph: Graph, points: Tensor) -> list[Tensor]:
        return over_plans(graph, self.plans(points), self.scenario)

    def linearised(self, graph: Graph, points: Tensor) -> tuple[Tensor, Tensor]:
        if not graph.outputs:
            return points[:0], points[None][:0]
        return derivatives.linearise(partial(self.outputs, graph), points)

    def linear_outputs(self, graph: Graph, probes: Tensor) -> tuple[bool, ...]:
        """An output is linear if its recorded Jacobian is a constant that also explains its values."""

        def is_linear(output: Graph, values: Tensor) -> bool:
            jacobian = trace(lambda at: self.linearised(output, at)[1:], probes[:, :1]).outputs[0].value
            if jacobian is None:
                return False
            rest = values - jacobian[..., 0] @ probes
            return bool(((rest - rest[:, :1]).abs() <= 1e-10 * values.abs().amax(1, keepdim=True)).all())

        outputs = enumerate(self.outputs(graph, probes))
        return tuple(is_linear(graph.select([index]), values) for index, values in outputs)


class DenseRows:
    """The certain rows as the swarm needs them: a matrix of the linear ones, and a graph of the others."""

    def __init__(self, space: PlanSpace) -> None:
        problem, box = space.problem, space.box
        space.check_dense(len(space.names), "constraints", MOST_SLOPES)
        find = partial(PlanBox.linear_outputs, box, problem.certain, torch.tensor(space.probes.T.copy()))
        linear = np.array(remembered(key_of(find), find, len), dtype=bool)
        self.is_linear = np.repeat(linear, [math.prod(node.shape or ()) for node in problem.certain.outputs])
        self._among_all = np.r_[[False] * space.objective_rows, self.is_linear].astype(bool)
        nonlinear = problem.certain.select(np.flatnonzero(~linear).tolist())
        self.nonlinear = side_by_side(
            [problem.losses[OBJECTIVE], nonlinear] if space.objective_rows else [nonlinear]
        )
        offset, matrix = box.linearised(
            problem.certain.select(np.flatnonzero(linear).tolist()),
            torch.zeros(space.size, 1, dtype=torch.float64) + 0.5,
        )
        self.matrix = matrix[..., 0].numpy()
        self.offset = offset[:, 0].numpy() - self.matrix.sum(1) / 2
        self._kernel = RefinementKernel(partial(PlanBox.linearised, box, self.nonlinear), 0, space.compiling)
        self.translated = self._kernel.translated
        self.at(space.probes[0])

    def at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = self._among_all
        values, jacobian = np.empty(len(linear)), np.empty((len(linear), len(point)))
        values[linear], jacobian[linear] = self.matrix @ point + self.offset, self.matrix
        if self.nonlinear.outputs:
            nonlinear, slopes = self._kernel.at(point[:, None])
            values[~linear], jacobian[~linear] = nonlinear[:, 0], slopes[..., 0]
        return values, jacobian


class PlanSpace:
    """The certain rows are the objective, if it is certain, the equalities and then the inequalities."""

    def __init__(self, problem: TracedProblem, compiling: bool = False) -> None:
        self.problem, self.compiling = problem, compiling
        self.lower, self.upper = problem.variables.lower, problem.variables.upper
        self.size, self.width = len(self.lower), (self.upper - self.lower).numpy()
        shapes = [node.shape or () for node in problem.certain.outputs]
        counts = [math.prod(shape) for shape in shapes]
        named = zip(problem.equalities + problem.inequalities, shapes, strict=True)
        self.names = [entry for name, shape in named for entry in entry_names(name, shape)]
        self.equalities = sum(counts[: len(problem.equalities)])
        self.probes = np.random.default_rng(0).random((16, self.size))
        self.integer = problem.variables.integer.numpy() & (self.width > 0)
        integer = torch.tensor(self.integer) if self.integer.any() else None
        self.box = PlanBox(self.lower, self.upper, problem.support.centre, integer)
        self.objective_rows = int(not problem.uncertain_objective and OBJECTIVE in problem.losses)
        self.certain_count = self.objective_rows + len(self.names)

    @cached_property
    def sparse(self) -> SparseModel | None:
        return SparseModel.of(self.problem)

    @cached_property
    def all_linear(self) -> bool:
        if self.sparse:
            return bool(self.sparse.sparsity.linear[: self.sparse.certain].all())
        return all(affine_outputs(self.dense.nonlinear, 0))

    def check_dense(self, rows: int, kind: str, most: int) -> None:
        if rows * self.size > most:
            raise InputError(
                f"The problem has {self.size:,} variables and {rows:,} {kind}. Its derivatives cannot be "
                f"kept sparse, and then the limit on the product of those counts is {most:,}. Index the "
                "variables that each constraint reads, in place of multiplying by large matrices, or split "
                "the problem."
            )

    @property
    def hops(self) -> bool:
        """Whether it is searched by basin hopping, in place of a swarm."""
        return self.sparse is not None and self.sparse.hops

    @cached_property
    def dense(self) -> DenseRows:
        return DenseRows(self)

    @property
    def matrix(self) -> np.ndarray:
        return self.dense.matrix

    @property
    def offset(self) -> np.ndarray:
        return self.dense.offset

    @property
    def is_linear(self) -> np.ndarray:
        return self.dense.is_linear

    def plan(self, point: np.ndarray) -> Tensor:
        return self.box.plans(torch.from_numpy(point)[:, None])[:, 0].clamp(self.lower, self.upper)

    def assignment(self, point: np.ndarray) -> tuple[int, ...]:
        """The nearest integers, counted from their lower bounds."""
        return tuple(map(round, (point * self.width)[self.integer].tolist()))

    def rounded(self, point: np.ndarray) -> np.ndarray:
        steps = np.where(self.integer, self.width, 1.0)
        return np.where(self.integer, (point * steps).round() / steps, point) if self.integer.any() else point

    def point(self, plan: Tensor) -> np.ndarray:
        return (plan - self.lower).numpy() / np.where(self.width > 0, self.width, 1)

    def sizes(self, plan: Tensor) -> np.ndarray:
        """Of the decisions, in the unit box's lengths."""
        return plan.abs().numpy() / np.where(self.width > 0, self.width, 1)

    def usual_sizes(self, point: np.ndarray) -> np.ndarray:
        """Returns a length above 0 for each decision, since a range may be far wider than any plan."""
        sizes = self.sizes(self.plan(point)).clip(max=1)
        return np.maximum(sizes, sizes.mean() or 1.0)

    def certain_rows(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the user's units, with their Jacobian."""
        values, jacobian = self._certain_rows(point)
        return values, jacobian.toarray() if self.sparse else jacobian

    def _certain_rows(self, point: np.ndarray) -> tuple[np.ndarray, Any]:
        if self.sparse is None:
            return self.dense.at(point)
        return self.sparse.certain_tape.linearised(self.plan(point).numpy(), self.width)[:2]

    def breaches(self, plan: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The plan's breach of each certain row: in the user's units, and relative to the row's terms."""
        outputs = self.problem.certain(plan, self.problem.support.centre)
        values = np.concatenate([np.zeros(0), *(output.reshape(-1).numpy() for output in outputs)])
        amounts = np.nan_to_num(
            np.r_[np.abs(values[: self.equalities]), values[self.equalities :].clip(0)],
            nan=np.inf,
            posinf=np.inf,
        )
        if not amounts.any():
            return amounts, amounts
        # Only slopes near the plan may judge it: a product or an exponential is vastly steeper elsewhere.
        point = self.point(plan)
        here, near = (
            abs(self._certain_rows(at)[1][self.objective_rows :])
            for at in (point, self.neighbour(point, 1e-3))
        )
        rows, columns = (here + near).nonzero()
        here, near = (part[rows, columns] if len(rows) else np.zeros(0) for part in (here, near))
        sizes = np.minimum(self.sizes(plan), 1)[columns]
        # At a root's foot the slope is unbounded, and would excuse any breach.
        slopes = np.where(here > 1e2 * near, near, here)
        # Where a row's terms all vanish, those close by stand in, but only for a breach tiny in itself.
        close_by = np.bincount(rows, np.maximum(slopes, near * 1e-2) * (sizes + 1e-5), len(amounts))
        terms = np.bincount(rows, slopes * sizes, len(amounts))
        return amounts, amounts / (np.maximum(terms, np.minimum(close_by, 1.0)) + 1e-300)

    def neighbour(self, point: np.ndarray, share: float) -> np.ndarray:
        """A point of the box that is near `point` and in no special position."""
        return (point + share * (self.probes[0] - point)).clip(0, 1)

    def snapped(self, point: np.ndarray) -> np.ndarray:
        """Negligible decisions go to their bounds, so that what is not made carries exactly no risk."""
        snapped = np.where(point < _NEGLIGIBLE, 0.0, np.where(point > 1 - _NEGLIGIBLE, 1.0, point))
        before, after = (self.breaches(self.plan(each))[1].max(initial=0) for each in (point, snapped))
        return snapped if after <= max(before, 1e-7) else point
