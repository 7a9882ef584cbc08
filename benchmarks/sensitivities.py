"""`Result.sensitivities` against central differences of whole solves, for the largest slope of each group."""

import copy
from dataclasses import replace

import torch

import torchrcc
from benchmarks.harness import begin, header, parser_for, row
from benchmarks.suites.engineering import MODELS
from torchrcc.problems.pooling import Pooling

PROBLEMS = {"pooling": Pooling} | {name: model.make for name, model in MODELS.items()}
GROUPS = "delta", "mean", "variance", "constraint"
GAIN = 1e-3  # of the objective, that a step should make: fifty times the solve's tolerance
MOST_STEP = 0.05  # of a δ or a variance
ALLOWED_ERROR = 0.02


def changed(problem, result, group, name, step):
    """The problem with one item raised by `step`, a tensor of that item's shape."""
    other, known = copy.copy(problem), problem.uncertainty
    if group == "delta":
        other.delta = {each: risk.delta for each, risk in result.risks.items()}
        other.delta[name] += float(step)
    elif group == "constraint":

        def forward(x, w):
            outcome = problem(x, w)
            for part in ("equalities", "inequalities", "chance"):
                if name in (rows := getattr(outcome, part)):
                    raised = rows[name] - step.reshape(rows[name].shape)
                    outcome = replace(outcome, **{part: {**rows, name: raised}})
            return outcome

        other.forward = forward
    else:
        parameter = known.parameters[name]
        value = torch.as_tensor(getattr(parameter, group), dtype=torch.float64) + step
        parameters = known.parameters | {name: replace(parameter, **{group: value})}
        other.uncertainty = torchrcc.MomentSet(parameters, known.covariance, known.moments, known.support)
    return other


def size_of(problem, result, group, name):
    """What a slope is multiplied by, to compare it with the others of its group."""
    if group == "delta":
        return torch.tensor(result.risks[name].delta)
    if group == "constraint":
        return torch.tensor(1.0)
    variance = problem.uncertainty.parameters[name].variance
    variance = torch.as_tensor(0 if variance is None else variance, dtype=torch.float64)
    return variance if group == "variance" else variance.sqrt()


def main() -> int:
    arguments = parser_for(__doc__, problems=PROBLEMS).parse_args()
    options, short = begin(arguments) | {"prove": False}, False
    header("Problem", "Item", "Slope", "Central difference", "Error")
    for title in arguments.problems:
        problem = PROBLEMS[title]()
        result = torchrcc.solve(problem, **options)
        for group in GROUPS:
            slopes = result.sensitivities.get(group, {})
            sizes = {name: size_of(problem, result, group, name) for name in slopes}
            effects = {
                name: abs(slopes[name] * sizes[name]) for name in slopes if (group, name) not in result.kinks
            }
            name = max(effects, key=lambda each: effects[each].max(), default=None)
            if name is None or effects[name].max() < 1e-5 * abs(result.objective):
                continue
            chosen = torch.zeros_like(effects[name], dtype=torch.float64)
            chosen.view(-1)[effects[name].argmax()] = 1
            slope, size = (float((chosen * part).sum()) for part in (slopes[name], sizes[name]))
            step = GAIN * abs(result.objective / slope)
            step = step if group == "constraint" else min(step, MOST_STEP * size)
            up, down = (
                torchrcc.solve(
                    changed(problem, result, group, name, sign * step * chosen), **options
                ).objective
                for sign in (1, -1)
            )
            difference = (up - down) / (2 * step)
            error = abs(difference / slope - 1)
            row(title, f"{group}, {name}", f"{slope:.5g}", f"{difference:.5g}", f"{error:.2%}")
            short |= error > ALLOWED_ERROR
    return int(short)


if __name__ == "__main__":
    raise SystemExit(main())
