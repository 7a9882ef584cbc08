"""After a small change in the data, a solve from the last plan beside a cold one."""

import copy
import json
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchrcc
from benchmarks.harness import begin, duration, header, parser_for, row
from benchmarks.suites.engineering import MODELS
from benchmarks.suites.mixed_integer import CASES
from benchmarks.suites.series_networks import series_network, uncertain
from torchrcc.problems.pooling import Pooling

SHIFT = 0.05  # of a standard deviation: the most that a mean moves
ALLOWED_LOSS = 4e-5  # of the objective: each of the two solves has a tolerance of 2e-5


def network(index):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "network.json")
        file.write_text(json.dumps(uncertain(series_network(index))), encoding="utf-8")
        return torchrcc.NetworkProblem(file)


PROBLEMS = (
    {"pooling": Pooling, "tutorial": partial(torchrcc.NetworkProblem, "examples/plant.yaml")}
    | {name: model.make for name, model in MODELS.items()}
    | {f"series{index}": partial(network, index) for index in (0, 2, 3)}
    | {name: lambda name=name: CASES[name]().problem() for name in ("vessel", "few_assets", "depots")}
)


def changed(problem, random):
    """With each stated mean moved a little, and each δ changed by up to 2% of itself."""
    other, known = copy.copy(problem), problem.uncertainty
    parameters = dict(known.parameters)
    for name, parameter in parameters.items():
        if any(isinstance(part, torchrcc.Between) for part in (parameter.mean, parameter.variance)):
            continue
        if parameter.mean is not None and parameter.variance is not None:
            mean, variance = (torch.as_tensor(part).double() for part in (parameter.mean, parameter.variance))
            step = torch.tensor(random.uniform(-SHIFT, SHIFT, mean.shape)) * variance.sqrt()
            parameters[name] = replace(parameter, mean=mean + step)
    other.uncertainty = torchrcc.MomentSet(parameters, known.covariance, known.moments, known.support)
    factor, delta = random.uniform(0.98, 1.02), problem.delta
    other.delta = (
        {name: factor * delta[name] for name in delta} if isinstance(delta, dict) else factor * delta
    )
    return other


def solved(problem, **options):
    start = time.process_time()
    return torchrcc.solve(problem, **options), time.process_time() - start


def main() -> int:
    arguments = parser_for(__doc__, problems=PROBLEMS, seeds=1).parse_args()
    options, short = begin(arguments), False
    header("Problem", "Seed", "The last plan", "Cold", "From the last plan", "As good as both")
    for name in arguments.problems:
        problem = PROBLEMS[name]()
        last, sign = torchrcc.solve(problem, **options), -1 if problem.maximize else 1
        for seed in range(arguments.seeds):
            today = changed(problem, np.random.default_rng(seed))
            kept = torchrcc.audit(today, last, **options)
            cold, warm = (solved(today, seed=seed, x0=x0, **options) for x0 in (None, last))
            rivals = [each.objective for each in (kept, cold[0]) if each.status == "solved"]
            good = warm[0].status == "solved" and all(
                sign * (warm[0].objective - rival) <= ALLOWED_LOSS * abs(rival) for rival in rivals
            )
            row(
                *(name, seed, f"{kept.objective:.7g}" if kept.status == "solved" else "unsafe"),
                *(f"{result.objective:.7g}, {duration(seconds)}" for result, seconds in (cold, warm)),
                "yes" if good else "no",
            )
            short |= not good
    return int(short)


if __name__ == "__main__":
    raise SystemExit(main())
