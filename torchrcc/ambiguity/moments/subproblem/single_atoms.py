"""The paper's M_k: for every entry of every loss at once, the worst scenario that can carry δ alone."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch

from torchrcc.ambiguity.moments.subproblem.capacity import capacity
from torchrcc.ambiguity.moments.subproblem.goal import Goal, Role
from torchrcc.ambiguity.moments.subproblem.local_search import Starts
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Sample
from torchrcc.ambiguity.moments.subproblem.search import USUAL
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem

_SLACK = 1e-9  # on q ≤ 0
_FIRST_SAMPLE = 64  # points of the cloud, for each entry


class SingleAtoms:
    """Covers the losses whose `capacity` has a closed form. Rows follow `entries`."""

    def __init__(self, subproblem: Subproblem, masses: Mapping[str, float]) -> None:
        self.subproblem, self.space = subproblem, subproblem.space
        sets = {mass: capacity(self.space, mass) for mass in set(masses.values())}
        self.names = [name for name, mass in masses.items() if sets[mass] is not None]
        rows = [
            (entry, sets[masses[name]]) for name in self.names for entry in subproblem.losses.entries[name]
        ]
        self.entries = np.array([entry for entry, _ in rows], dtype=int)
        self._tables = [
            self.space.tensor(np.array(column)) for column in zip(*(own for _, own in rows), strict=True)
        ]

    def _goal(self, at: AtPlan) -> Goal:
        questions = [at.question([entry], at.statistics[0, entry], 0.0) for entry in self.entries]
        low, high, duals = self._tables
        return Goal(at.batch(questions), duals, low, high, (Role.GREATEST_LOSS,))

    def search(self, at: AtPlan, last: np.ndarray | None) -> np.ndarray:
        """The worst z of each row, by the diffusion. `last` is an earlier answer."""
        goal = self._goal(at)
        z = self.space.cloud[None, :_FIRST_SAMPLE].clamp(goal.low[:, None], goal.high[:, None])
        known = [at.sample(goal.batch, z)]
        if last is not None:
            known.append(at.sample(goal.batch, self.space.tensor(last)[:, None]))
        return self._worst(goal, self.subproblem.search.run(at, goal, known, USUAL))

    def climb(self, at: AtPlan, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The local maximum near each row's z, and whether it slides smoothly as the plan changes."""
        goal, start = self._goal(at), self.space.tensor(z)[:, None]
        places = torch.zeros_like(start[..., 0], dtype=torch.long)
        ends = self.subproblem.search.local.run(goal, Starts(start, places, [Role.GREATEST_LOSS]))
        worst = self._worst(goal, at.sample(goal.batch, torch.cat([start, ends.z], 1)))
        curved = goal.duals[:, 1:].any(1) | (
            not at.losses.linear_in_scenario or self.space.functions.side_count > 0
        )
        return worst, ((ends.settled & ~ends.cornered)[:, 0] & curved).cpu().numpy()

    def _worst(self, goal: Goal, sample: Sample) -> np.ndarray:
        best = goal.scores(sample, Role.GREATEST_LOSS, _SLACK).argmin(1, keepdim=True)
        return sample.take(best).z[:, 0].cpu().numpy()
