"""Before an answer is returned, run the user's own model where the answer makes its claims."""

from __future__ import annotations

import math

import torch

from torchrcc.model.traced import TracedProblem
from torchrcc.results.result import Distribution, Result, Risk


def verify_answer(problem: TracedProblem, answer: Result | Risk) -> None:
    """Raises an InputError if the recording is not the model, at the plan and the reported atoms."""
    layout = problem.moments.layout
    reported: list[Risk | Distribution]
    if isinstance(answer, Risk):
        plan, reported = problem.variables.lower, [answer]  # an event has no variables
    else:
        plan = problem.variables.pack(answer.x)
        reported = [*answer.risks.values(), *filter(None, [answer.distribution])]
    scenarios = [plan.new_zeros(0, layout.size)]
    for each in reported if layout.size else ():
        rows = len(each.weights)
        columns = [each.atoms[name].reshape(rows, math.prod(shape)) for name, shape in layout.shapes.items()]
        scenarios.append(torch.cat(columns, 1))
    problem.verify(plan, torch.cat(scenarios))
