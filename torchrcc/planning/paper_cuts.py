"""What each of the paper's methods adds to D_k, and the scenarios that D_k starts from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.graph import Graph
from torchrcc.planning.auditor import Auditor
from torchrcc.planning.cuts import Cut
from torchrcc.worst_case.programme import WeightProgramme

SAMPLE_SIZE = 20
_MOST_ENTRIES = 16


def first_scenarios(auditor: Auditor, start: str, seed: int) -> np.ndarray:
    """Ω₀, one scenario a row: the mean, or an independent sample of one member of the set."""
    space, (pool, weights) = auditor.space, auditor.member
    if start == "sample":
        random, drawn = np.random.default_rng([seed, 4]), []
        programme = WeightProgramme(pool.features, space.lower, space.upper)
        # One extreme member may have nearly all its mass at the mean. A mixture of many is a member too.
        for _ in range(SAMPLE_SIZE):
            extreme = programme.maximise(random.standard_normal(len(weights)))
            chances = weights if extreme is None else extreme[0]
            drawn.append(random.choice(len(chances), p=chances / chances.sum()))
        return np.unique(space.scenarios(pool.z[drawn]).numpy(), axis=0)
    # A support with a hole may not hold its mean; the nearest scenario known stands in.
    z = np.vstack([space.points(np.zeros((1, space.size)))[0].z, space.cloud.z, pool.z])
    return space.scenarios(z[None, (z**2).sum(1).argmin()]).numpy()


def plain_cuts(graph: Graph, plan: Tensor, scenarios: np.ndarray) -> list[Cut]:
    """The loss must stay within its level at each scenario. Of a long joint constraint, the worst entries."""
    cuts = []
    for scenario in scenarios:
        losses = graph(plan, torch.from_numpy(scenario.copy()))[0].nan_to_num(torch.inf, torch.inf).numpy()
        entries = np.argsort(-losses, kind="stable")[:_MOST_ENTRIES]
        cuts += [Cut(scenario[None], np.array([entry]), np.ones(1)) for entry in entries]
    return cuts


def indicator_cut(failing: Cut) -> Cut:
    """Σ hⱼ ρⱼ ≤ δ, for failing atoms that only just carry δ between them.

    It holds exactly when some hⱼ is 0, that is, when the least of their losses is within the level. So it
    needs no binary variable: it is the cut on those atoms at its fullest softness.
    """
    count = len(failing.weights)
    return replace(
        failing, weights=np.full(count, 1 / count), provisional=False, softness=failing.fullest_softness
    )
