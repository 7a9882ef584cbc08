"""A deterministic problem, written once for both PyTorch and CasADi."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import torch

from torchrcc import Outcome, Problem, Variable

# What a formula may use beyond arithmetic. `benchmarks.peers.native` has the same for CasADi.
TORCH = SimpleNamespace(
    **{
        name: getattr(torch, name)
        for name in ("sin", "cos", "exp", "log", "sqrt", "abs", "floor", "sum", "prod", "clip", "where")
    },
    entries=torch.unbind,
    constant=lambda numbers: torch.tensor(np.asarray(numbers, float)),
)

EQUALITY_SLACK = 1e-4  # as in CEC 2006
INEQUALITY_SLACK = 1e-6
TOLERANCE = 1e-4  # relative to the optimum, or absolute where that is 0


@dataclass(frozen=True)
class Task:
    """`formula(x, m)` gives the objective and lists of inequalities and equalities; m is the mathematics."""

    formula: Callable
    lower: np.ndarray
    upper: np.ndarray
    optimum: float
    dense: bool = False  # whether it is mostly products of matrices

    @property
    def target(self) -> float:
        return self.optimum + TOLERANCE * (abs(self.optimum) or 1)

    def value(self, x: np.ndarray) -> float:
        """The objective, or infinity if x is not feasible."""
        objective, inequalities, equalities = self.formula(torch.tensor(x), TORCH)
        inside = ((self.lower <= x) & (x <= self.upper)).all()
        met = all((entry <= INEQUALITY_SLACK).all() for entry in inequalities)
        met &= all((entry.abs() <= EQUALITY_SLACK).all() for entry in equalities)
        return objective.item() if inside and met else np.inf

    def problem(self) -> Problem:
        return _TaskProblem(self)

    def point(self, problem: Problem, plan: dict[str, torch.Tensor]) -> np.ndarray:
        """A plan of `problem`, in the formula's variables."""
        return plan["x"].numpy()


class _TaskProblem(Problem):
    def __init__(self, task: Task) -> None:
        super().__init__({"x": Variable(task.lower, task.upper)})
        self.formula = task.formula

    def forward(self, x, w):
        objective, inequalities, equalities = self.formula(x["x"], TORCH)
        return Outcome(
            objective,
            {f"h{index}": entry for index, entry in enumerate(equalities, 1)},
            {f"g{index}": entry for index, entry in enumerate(inequalities, 1)},
        )


def task(lower, upper, optimum: float) -> Callable[[Callable], Task]:
    """Turn a formula into a Task. A bound that is one number serves every variable."""
    lower, upper = (np.array(bound, float) for bound in np.broadcast_arrays(lower, upper))
    return lambda formula: Task(formula, lower, upper, optimum)
