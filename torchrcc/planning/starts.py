"""What a solve is given to begin with: the user's plan, and the problem's own hints."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.errors import InputError
from torchrcc.formulation.problem import Hints
from torchrcc.planning.plan_space import PlanSpace


class Starts(NamedTuple):
    x0: Tensor | None  # within its bounds, and whole where it must be
    points: np.ndarray  # of the unit box: x0, and then the hints
    bound: float | None  # on the loss

    @property
    def hints(self) -> np.ndarray:
        return self.points[self.x0 is not None :]

    @staticmethod
    def none(space: PlanSpace) -> Starts:
        return Starts(None, np.zeros((0, space.size)), None)

    @staticmethod
    def of(space: PlanSpace) -> Starts:
        problem, hints = space.problem, space.problem.hints()
        if not isinstance(hints, Hints):
            raise InputError(f"solver_hints must return Hints(starts=..., bound=...), not {hints!r}.")
        if not (hints.bound is None or isinstance(hints.bound, numbers.Real | Tensor)) or math.isnan(
            hints.bound or 0
        ):
            raise InputError(f"The bound of solver_hints is {hints.bound!r}; give a number, or None.")
        try:
            plans = [problem.variables.pack(start) for start in hints.starts]
        except InputError as error:
            raise InputError(f"A start of solver_hints is not a plan. {error}") from None
        plans = [
            torch.where(problem.variables.integer, plan.round(), plan).clamp(space.lower, space.upper)
            for plan in ([] if problem.x0 is None else [problem.x0]) + plans
        ]
        bounded = hints.bound is not None and math.isfinite(hints.bound)
        return Starts(
            None if problem.x0 is None else plans[0],
            np.array([space.point(plan) for plan in plans]).reshape(len(plans), space.size),
            problem.sign * float(hints.bound or 0) if bounded else None,
        )
