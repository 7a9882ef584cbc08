"""What the oracle of a moment set has learnt, beside its valid cuts, and how a checkpoint holds that."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import Knowledge
from torchrcc.ambiguity.moments.subproblem.questions import Points, Question, WorstCase
from torchrcc.ambiguity.moments.tracked import Tracked
from torchrcc.model.declarations import OBJECTIVE

_MOST_HANDED_OVER = 64  # scenarios of each loss in a checkpoint of format 1 or 2, the newest


@dataclass(frozen=True)
class Memory:
    counterexamples: np.ndarray  # scenarios that a search had missed and a proof found, one a row
    scales: np.ndarray  # of each entry, at its last audit
    doubts: np.ndarray  # of each entry: by how much its audits were unsure
    atoms: np.ndarray | None = None  # the z of each single atom, once they have been searched for
    tracked: dict[str, Tracked] = field(default_factory=dict)  # by loss
    # The objective in the mean scenario, where that is not a valid cut. It stands in until the first audit.
    guess: Cut | None = None

    def with_counterexamples(self, scenarios: np.ndarray) -> Memory:
        return replace(self, counterexamples=np.unique(np.vstack([self.counterexamples, scenarios]), axis=0))


def restored_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns a memory's fields, from the plain tuples that a checkpoint has made of them."""
    tracked = {name: _tracked(each) for name, each in stored["tracked"].items()}
    return stored | {"tracked": tracked, "guess": stored["guess"] and Cut(*stored["guess"])}


def _tracked(stored: Any) -> Tracked:
    name, is_mean, question, (atoms, *rest) = stored
    return Tracked(name, is_mean, Question(*question), WorstCase(Points(*atoms), *rest))


def upgraded(checkpoint: dict[str, Any], first: Knowledge, losses: Losses) -> Knowledge:
    """Returns the knowledge in a checkpoint of format 1 to 4. `first` is that of a new run."""
    if "valid cuts" not in checkpoint:
        # Not all the cuts of formats 1 and 2 were valid, so only their scenarios are kept.
        newest = [cut for own in checkpoint["cuts"].values() for cut in own["cuts"][-_MOST_HANDED_OVER:]]
        scenarios = np.vstack([first.memory.counterexamples, *(cut["scenarios"] for cut in newest)])
        return first._replace(memory=first.memory.with_counterexamples(scenarios))
    cuts = tuple(Cut(*cut) for cut in checkpoint["valid cuts"])
    memory = replace(first.memory, counterexamples=checkpoint["counterexamples"])
    if not checkpoint.get("descent"):  # the paper's methods have none
        return Knowledge(cuts, memory)
    atoms, doubts, guessed, scales, tracked = checkpoint["descent"]
    by_name = {each.name: each for each in map(_tracked, tracked)}
    memory = replace(memory, atoms=atoms, doubts=doubts, scales=scales, tracked=by_name)
    if guessed:  # those formats kept the guess among the valid cuts
        return Knowledge(
            tuple(cut for cut in cuts if cut.entries[0] not in losses.entries[OBJECTIVE]), memory
        )
    return Knowledge(cuts, replace(memory, guess=None))
