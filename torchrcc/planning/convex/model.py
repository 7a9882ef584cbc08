"""A problem as sums of terms, if each loss is made of planes whose slopes are linear in the plan."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrcc.algebra import symbolic
from torchrcc.algebra.expansion import expanded, inputs_of
from torchrcc.algebra.pieces import pieces_of
from torchrcc.algebra.symbolic import Symbolic
from torchrcc.algebra.terms import Terms
from torchrcc.ambiguity.linear.planes import Count
from torchrcc.ambiguity.linear.regions import Signs
from torchrcc.ambiguity.losses import Losses
from torchrcc.formulation.traced import TracedProblem
from torchrcc.graph.structure import side_by_side
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.solvers.affine import Affine

_ROUNDING = 1e-14  # relative
_MOST_SLOPES = 12_000_000  # planes times parameters. A few tables of that size take 100 MB each.


class Model(NamedTuple):
    """Each entry of the losses is the highest of its planes, offset(x) + slope(x) · scenario."""

    problem: TracedProblem
    terms: Terms
    objective: Affine  # in the terms, like the next three. It has no row if the objective is uncertain.
    equalities: Affine
    inequalities: Affine
    offsets: Affine
    slopes: Affine  # in the variables, with a row for each plane and parameter
    signs: Signs  # [planes, parameters]
    entries: np.ndarray  # of each plane
    planes: dict[str, np.ndarray]  # of each loss

    @staticmethod
    def of(problem: TracedProblem, losses: Losses | None, reach: np.ndarray) -> Model | None:
        """Returns None if some value has no such form. `reach` is the most that each parameter can be."""
        lower, upper = problem.variables.lower.numpy(), problem.variables.upper.numpy()
        terms = Terms(len(lower), len(reach))
        # A variable that cannot move is a number, and so may multiply anything.
        free = inputs_of(terms, np.maximum(-lower, upper), uncertain=False)
        plan = free._replace(rows=free.rows * (lower < upper) + np.where(lower < upper, 0.0, lower))
        certain = (
            [problem.certain] if problem.uncertain_objective else [problem.losses[OBJECTIVE], problem.certain]
        )
        graph = side_by_side([*certain, *([losses.function.graph] if losses else [])])
        outputs = expanded(graph, [plan, inputs_of(terms, reach, uncertain=True)], terms)
        at_risk = pieces_of(outputs.pop() if losses else Symbolic.constant([]), terms)
        rows, bulk = _joined(outputs).flat()
        count, size = len(at_risk.rows), len(reach)
        if not (np.isfinite(bulk).all() and at_risk.known.all()) or count * size > _MOST_SLOPES:
            return None

        first = int(not problem.uncertain_objective)
        end = first + sum(
            math.prod(node.shape or ()) for node in problem.certain.outputs[: len(problem.equalities)]
        )
        uncertain = at_risk.rows.within(terms.uncertain)
        columns = uncertain.matrix.indices
        places = uncertain.rows * size + terms.parameter[columns] - 1, terms.variable[columns]
        slopes = Affine(csr_array((uncertain.matrix.data, places), (count * size, 1 + len(lower))))
        entries = losses.entries if losses else {}
        ends = {name: at_risk.entries.searchsorted([own.start, own.stop]) for name, own in entries.items()}
        return Model(
            problem=problem,
            terms=terms,
            objective=rows[:first],
            equalities=rows[first:end],
            inequalities=rows[end:],
            offsets=at_risk.rows.within(~terms.uncertain),
            slopes=slopes,
            signs=Signs(*(flags.reshape(count, size) for flags in _signs(slopes, lower, upper))),
            entries=at_risk.entries,
            planes={name: np.arange(*own) for name, own in ends.items()},
        )

    def slopes_of(self, planes: np.ndarray) -> Affine:
        size = self.terms.parameters
        return self.slopes[(size * planes[:, None] + np.arange(size)).ravel()]

    def slopes_at(self, values: np.ndarray) -> np.ndarray:
        """Returns [planes, parameters] at a plan, which may be followed by other unknowns."""
        return self.slopes.at(values).reshape(self.signs.rising.shape)

    def count_of(self, name: str) -> Count:
        rising, falling = self.signs.take(self.planes[name])
        return Count(int((rising | falling).any(1).sum()), len(rising))

    def signs_of(self, name: str) -> Signs:
        """Returns the signs that any of a loss's planes may have."""
        rising, falling = self.signs.take(self.planes[name])
        return Signs(np.logical_or.reduce(rising), np.logical_or.reduce(falling))

    def variables_read(self) -> csr_array:
        """Returns [planes, variables]: above 0 where a plane's slopes depend on a variable."""
        count, size = self.signs.rising.shape
        return Affine(abs(self.slopes.matrix)).summed(np.arange(count).repeat(size), count).matrix[:, 1:]


def _joined(tensors: list[Symbolic]) -> Symbolic:
    parts = symbolic.pooled([Symbolic.constant([]), *tensors])
    return parts[0].at(np.concatenate([part.places.ravel() for part in parts]))


def _signs(slopes: Affine, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns whether each slope is above 0 somewhere in the plans' box, and whether below."""
    middle, radius = (lower + upper) / 2, (upper - lower) / 2
    central, swing = slopes.at(middle), abs(slopes.matrix) @ np.r_[0.0, radius]
    # A slope that ends at 0, as a holding's does, must not seem to pass it by rounding.
    rounding = _ROUNDING * slopes.terms_at(middle)
    return central + swing > rounding, central - swing < -rounding
