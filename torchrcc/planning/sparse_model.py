"""D_k's rows on a tape, for a problem with many variables and many rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array

from torchrcc.ambiguity.cuts import Cut, CutTable
from torchrcc.formulation.traced import TracedProblem
from torchrcc.graph.scalars import NotCompilable
from torchrcc.graph.sparsity import Sparsity
from torchrcc.graph.structure import side_by_side
from torchrcc.graph.tape import Linearisation, Tape
from torchrcc.graph.taping import tape_of
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.solvers.refinement import LARGEST_FOR_SLSQP
from torchrcc.solvers.successive import Structure

_FEWEST_VARIABLES = 48  # below this, dense arithmetic costs less than the calls of a sparse one
_VARIABLES_TO_A_ROW = 8  # with fewer rows, the optimum is seldom near a vertex, and linear steps creep
_DEEPEST = 200  # the chain rule takes a sparse product for each level of a tape
# What one particle of a swarm can carry: slopes of its own, and those of the linear rows, which all share.
_OWN_SLOPES, _SHARED_SLOPES = 5_000, 500_000


class SparseModel:
    """The tape's outputs are the certain rows, as in `PlanSpace`, and then the entries of the losses."""

    def __init__(self, problem: TracedProblem, tape: Tape, certain: int) -> None:
        self.problem, self.tape, self.certain = problem, tape, certain
        self.width = (problem.variables.upper - problem.variables.lower).numpy()
        self.sparsity = Sparsity(tape)
        objective = certain if problem.uncertain_objective else 0
        self.constraints = Sparsity(tape.select(np.arange(len(tape.outputs)) != objective))

    @staticmethod
    def of(problem: TracedProblem) -> SparseModel | None:
        """None where dense arithmetic serves better, or where the model cannot be put on a tape."""
        size, losses = problem.variables.size, dict(problem.losses)
        if size < _FEWEST_VARIABLES:
            return None
        certain = (
            [problem.certain] if problem.uncertain_objective else [losses.pop(OBJECTIVE), problem.certain]
        )
        graph = side_by_side([*certain, *losses.values()])
        counts = [math.prod(node.shape or ()) for node in graph.outputs]
        if size > _VARIABLES_TO_A_ROW * sum(counts):
            return None
        try:
            tape = tape_of(graph)
        except NotCompilable:
            return None
        if tape.depths.max() > _DEEPEST:
            return None
        model = SparseModel(problem, tape, sum(counts[: len(counts) - len(losses)]))
        integer = bool(problem.variables.integer.any())
        return model if size > LARGEST_FOR_SLSQP or (model.multilinear and not integer) else None

    @property
    def multilinear(self) -> bool:
        """Whether every row is linear in each variable alone. The optima are then at or near vertices."""
        return not self.sparsity.nonlinear.any()

    @cached_property
    def hops(self) -> bool:
        """Whether basin hopping searches it. Only the swarm moves integers through nonlinear rows."""
        size, linear = self.tape.size, self.constraints.linear
        if size * (~linear).sum() > _OWN_SLOPES or size * linear.sum() > _SHARED_SLOPES:
            return True
        integer = self.problem.variables.integer.numpy()
        at_vertices = self.multilinear or self.sparsity.piecewise_linear
        return at_vertices and not (integer.any() and self.sparsity.bending.any())

    @cached_property
    def certain_tape(self) -> Tape:
        return self.tape.select(slice(self.certain))

    def structure(self, cuts: Sequence[Cut], constraints: np.ndarray) -> Structure:
        """Of those among the certain rows and the cuts that are `constraints`."""
        outputs = [*np.arange(self.certain)[:, None], *(self.certain + cut.entries for cut in cuts)]
        starts = np.cumsum([0, *map(len, outputs)])
        shape = len(outputs), len(self.tape.outputs)
        reads = csr_array((np.ones(starts[-1], dtype=bool), np.concatenate(outputs), starts), shape)
        least = np.r_[np.zeros(self.certain), [cut.weights is None for cut in cuts]] > 0
        linear = ~(reads @ ~self.sparsity.linear | least)
        pattern = reads[constraints] @ self.sparsity.pattern
        return Structure(linear[constraints], pattern, self.sparsity.nonlinear, self.constraints.blocks)

    def rows(
        self, cuts: Sequence[Cut], margins: np.ndarray | None, order: np.ndarray
    ) -> Callable[[np.ndarray], Linearisation]:
        """The certain rows and the cuts, in this `order`, at a plan. Slopes are in the unit box."""
        certain, width = self.certain, self.width
        if not cuts:
            return lambda plan: self.certain_tape.linearised(plan, width)
        table = CutTable.of(cuts)
        entries, scenarios = table.entries.numpy(), table.scenarios.numpy().T
        tape = self.tape.in_scenarios(
            np.r_[np.arange(certain), certain + entries],
            np.vstack([np.zeros((certain, scenarios.shape[1])), scenarios]),
        )
        raised = np.r_[np.zeros(certain), 0.0 * entries if margins is None else margins[entries]]
        owners = order.argsort()[np.r_[np.arange(certain), certain + table.owners.numpy()]]
        offsets = np.r_[np.zeros(certain), table.offsets.numpy()][order]
        tilts = _tilts(cuts, certain, len(width))[order]
        sloping = tilts @ diags_array(width)

        def summing(shares: np.ndarray) -> csr_array:
            matrix = csr_array((np.r_[np.ones(certain), shares], (owners, np.arange(len(owners)))))
            matrix.eliminate_zeros()
            return matrix

        fixed = summing(table.weights.numpy()) if all(cut.weights is not None for cut in cuts) else None

        def rows(plan: np.ndarray) -> Linearisation:
            values, jacobian, kinks = tape.linearised(plan, width)
            values, sums = values + raised, fixed
            if sums is None:
                sums = summing(table.shares(torch.from_numpy(values[certain:, None]))[:, 0].numpy())
            return Linearisation(
                sums @ values + offsets + tilts @ plan,
                sums @ jacobian + sloping if sloping.nnz else sums @ jacobian,
                kinks and kinks._replace(weights=sums @ kinks.weights),
            )

        return rows


def _tilts(cuts: Sequence[Cut], certain: int, size: int) -> csr_array:
    tilted = {certain + at: cut.tilt for at, cut in enumerate(cuts) if cut.tilt is not None}
    places = np.repeat(np.array(list(tilted), dtype=int), size), np.tile(np.arange(size), len(tilted))
    tilts = csr_array((np.ravel(list(tilted.values())), places), shape=(certain + len(cuts), size))
    tilts.eliminate_zeros()
    return tilts
