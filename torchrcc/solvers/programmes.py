"""Linear and integer programmes as plain data: how one is to be solved, and what comes of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

Bounds = tuple[np.ndarray, np.ndarray]  # the lower and the upper ones, which may be infinite


class Solution(NamedTuple):
    """An optimum or, of an integer programme, the best point found. The latter's duals mean nothing."""

    columns: np.ndarray
    row_duals: np.ndarray  # the slope of the optimum in each row's bound
    column_duals: np.ndarray  # likewise in each column's: above 0 at a lower bound, and below 0 at an upper


class Failure(Enum):
    """Why a programme has no solution."""

    INFEASIBLE = auto()
    UNBOUNDED = auto()
    INFEASIBLE_OR_UNBOUNDED = auto()  # of an integer programme whose relaxation is unbounded
    REFUSED = auto()  # it has no column, or holds NaN or a number too large to work with
    NUMERICAL_TROUBLE = auto()  # the method has cycled, or cannot meet its tolerances
    LIMIT = auto()  # it has used up its nodes, its seconds or the memory


@dataclass(frozen=True)
class Settings:
    """How a programme is solved. The defaults are HiGHS's own."""

    # The interior-point method is the quicker on large networks, but it cannot start from a basis.
    method: Literal["choose", "simplex", "ipm"] = "choose"
    # Presolving pays on a large programme that is solved once, and only delays a small one.
    presolve: bool = True
    # Equilibrating rows and columns helps with poor scales, but spoils those that the caller has chosen.
    equilibrate: bool = True
    # Devex prices cost nothing to set up, where exact steepest edges are computed afresh for each matrix.
    devex: bool = False
    # The violation that counts as none, in a row or a bound, and then in the dual.
    primal_tolerance: float = 1e-7
    dual_tolerance: float = 1e-7
    # A smaller entry of the matrix is taken for 0, so it must be negligible beside the tolerances.
    smallest_entry: float = 1e-9
    # The violation that counts as none in an integer programme, in a row or in being an integer.
    integer_tolerance: float = 1e-6
    # Branch and bound ends this near to its bound, or within this share of it. HiGHS's own share is not 0.
    gap: float = 1e-6
    relative_gap: float = 0.0
    # Branch and bound is limited by counted work, so that a seed repeats. The default is no limit.
    most_nodes: int = 2**31 - 1
    # Only for a programme that may be solved outside a run, where nothing else would end it.
    most_seconds: float = math.inf

    @cached_property
    def options(self) -> dict[str, str | float]:
        """The settings in HiGHS's own names and codes."""
        return {
            "solver": self.method,
            "presolve": "choose" if self.presolve else "off",
            "simplex_scale_strategy": 2 if self.equilibrate else 0,
            "simplex_dual_edge_weight_strategy": 1 if self.devex else -1,
            "primal_feasibility_tolerance": self.primal_tolerance,
            "dual_feasibility_tolerance": self.dual_tolerance,
            "small_matrix_value": self.smallest_entry,
            "mip_feasibility_tolerance": self.integer_tolerance,
            "mip_abs_gap": self.gap,
            "mip_rel_gap": self.relative_gap,
            "mip_max_nodes": self.most_nodes,
            "time_limit": float(self.most_seconds),
        }
