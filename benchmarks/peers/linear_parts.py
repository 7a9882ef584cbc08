"""What the cvxpy counterparts of the linear models share.

Where no range binds, a + b·w ≤ 0 holds with probability 1 − δ under every distribution of mean 0 and
covariance L Lᵀ exactly if a + k ‖Lᵀ b‖ ≤ 0, with Cantelli's multiplier k. If only the variances are known,
the parameters move together in the worst case, and each lies k deviations from its mean.
"""

import math
from types import SimpleNamespace

import cvxpy as cp
import torch

from torchrcc import Problem

OPTIONS = {"HIGHS": {"mip_rel_gap": 1e-6}}  # Its default gap is as wide as the benchmark's tolerance.


def multiplier(problem: Problem) -> float:
    return math.sqrt((1 - problem.delta) / problem.delta)


def arrays(holder: Problem | tuple) -> SimpleNamespace:
    """Returns the tensors of a problem or a named tuple as NumPy arrays, under the same names."""
    fields = holder._asdict() if isinstance(holder, tuple) else vars(holder)
    tensors = {name: value for name, value in fields.items() if isinstance(value, torch.Tensor)}
    return SimpleNamespace(**{name: value.numpy() for name, value in tensors.items()})


def minimum(cost: cp.Expression, constraints: list[cp.Constraint], solver: str) -> float:
    programme = cp.Problem(cp.Minimize(cost), constraints)
    programme.solve(solver, **OPTIONS.get(solver, {}))
    if programme.status != cp.OPTIMAL:
        raise RuntimeError(f"{solver} ended with the status {programme.status}.")
    return float(programme.value)
