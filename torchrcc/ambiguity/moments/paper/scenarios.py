"""The scenarios that the paper's loops start from, and the cuts that hold a plan to a scenario."""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.subproblem.programme import WeightProgramme
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem

SAMPLE_SIZE = 20


def first_scenarios(subproblem: Subproblem, start: str, seed: int) -> np.ndarray:
    """Ω₀, one scenario a row: the mean, or an independent sample of one member of the set."""
    space, member = subproblem.space, subproblem.member
    z = np.vstack([np.zeros(space.size), member.atoms.z, space.cloud.cpu().numpy()])
    features, inside = (part.cpu().numpy() for part in space.features(space.tensor(z)))
    z, features = z[inside], features[inside]
    if start == "mean":  # a support with a hole may not hold its mean; the nearest scenario known stands in
        return subproblem.scenarios(z[None, (z**2).sum(1).argmin()]).numpy()
    count = len(member.weights) + 64 + 5 * features.shape[1]
    random, drawn = np.random.default_rng([seed, 4]), []
    programme = WeightProgramme(features[:count], space.lower, space.upper)
    # One extreme member may have nearly all its mass at the mean. A mixture of many is a member too.
    for _ in range(SAMPLE_SIZE):
        extreme = programme.maximise(random.standard_normal(len(features[:count])))
        atoms, chances = (member.atoms.z, member.weights) if extreme is None else (z, extreme[0])
        drawn.append(atoms[random.choice(len(chances), p=chances / chances.sum())])
    return np.unique(subproblem.scenarios(np.array(drawn)).numpy(), axis=0)


def plain_cuts(scenarios: np.ndarray, entries: range) -> list[Cut]:
    """Every entry of the loss must stay within its level at each scenario."""
    return [Cut.at(scenario, entry) for scenario in scenarios for entry in entries]
