"""The paper's three rules for making cuts (its section 2.2). Every plan still gets the exact audit.

M_k and (2.3) are solved with the largest ε at which a mass δ still fails. With a small ε their scenarios
would lie just past the level, and a round would gain about ε; the stopping rule is the same either way.

These methods have no descent. They take all their cuts for valid, which not all of them are.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import Audited, Hope, Knowledge, Query
from torchrcc.ambiguity.moments.auditor import Finding
from torchrcc.ambiguity.moments.memory import Memory, restored_fields
from torchrcc.ambiguity.moments.oracle import MomentOracle
from torchrcc.ambiguity.moments.paper.notes import assumption_notes, sample_note, unsettled_note
from torchrcc.ambiguity.moments.paper.scenarios import first_scenarios, plain_cuts
from torchrcc.ambiguity.moments.paper.single_atom import worst_single_atom
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.ambiguity.moments.tracked import Tracked
from torchrcc.ambiguity.sets import Demands
from torchrcc.diffusion.engine import Engine
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Result, Risk, Status

_RESOLUTION = 1e-5  # of a loss's scale: M_k and (2.3) cannot be told apart by less
_WIDEST_MARGIN = 1e-2  # of a loss's scale
_MARGIN_GROWTH = 4  # each time that a plan still fails by less than the tolerance
_CLAIM_ROOM = 1e-7, 1e-13  # of the objective's spread, and of its size


@dataclass(frozen=True)
class PaperMemory(Memory):
    rounds: int = 0
    # By loss, in its scale. They make the paper's g < 0 strict.
    margins: dict[str, float] = field(default_factory=dict)
    failures: dict[str, int] = field(default_factory=dict)  # the round in which Assumption 2.1 first failed
    unsettled: Sequence[str] = ()  # the losses for which M_k's bounds did not meet


class PaperOracle(MomentOracle):
    def __init__(self, system: MomentSystem, losses: Losses, engine: Engine, demands: Demands) -> None:
        super().__init__(system, losses, engine, demands.proof_required)
        self.demands = demands

    @cached_property
    def _first(self) -> np.ndarray:
        return first_scenarios(self.subproblem, self.demands.start, self.engine.seed)

    def start(self) -> Knowledge:
        cuts = plain_cuts(self._first, range(self.losses.count))
        return Knowledge(tuple(cuts), PaperMemory(**vars(self.blank().memory)))

    def audit(
        self,
        plan: Tensor,
        knowledge: Knowledge,
        level: float | None = None,
        hope: Hope | None = None,
        names: Collection[str] | None = None,
    ) -> Audited:
        """It is always in full. With D_k's value as the `hope`, it is a round, and adds the method's cuts."""
        starts = dict.fromkeys(self.losses.entries, knowledge.memory.counterexamples)
        audit, findings = self.auditor.audit(plan, starts, level, explaining=hope is not None)
        if hope is None:
            return Audited(audit, knowledge)
        memory = replace(knowledge.memory, rounds=knowledge.memory.rounds + 1)
        if self.demands.method == "one_atom":  # only the last M_k decides where this loop stops
            memory = replace(memory, unsettled=())
        knowledge, taught = knowledge._replace(memory=memory), False
        for finding in findings:
            knowledge, changed = self._answered(knowledge, finding, plan, hope)
            taught |= changed
        return Audited(audit, knowledge, taught)

    def _answered(
        self, knowledge: Knowledge, finding: Finding, plan: Tensor, hope: Hope
    ) -> tuple[Knowledge, bool]:
        """Returns the knowledge with the answer to one worst distribution, and whether D_k has changed."""
        worst, memory = finding.tracked, knowledge.memory
        question, reached = worst.question, worst.worst_case.value
        level, tolerance = 0.0, self.demands.tolerance
        if worst.name == OBJECTIVE:
            level, tolerance = hope.value, hope.tolerance / question.scales[0]
        level = (level - question.levels[0]) / question.scales[0]  # as an excess
        if reached > level + tolerance:
            cuts, memory = self._cuts(worst, plan, memory, level, tolerance)
            return knowledge.with_cuts(cuts)._replace(memory=memory), bool(cuts)
        if worst.name == OBJECTIVE:
            return knowledge, False
        # The plans close in on a chance constraint from outside, and would never quite meet it.
        margin = memory.margins.get(worst.name, 0.0)
        wider = max(_MARGIN_GROWTH * margin, 2 * max(reached - level, finding.doubt, self.room.loss))
        memory = replace(memory, margins=memory.margins | {worst.name: wider})
        return knowledge._replace(memory=memory), margin < _WIDEST_MARGIN

    def _cuts(
        self, worst: Tracked, plan: Tensor, memory: PaperMemory, level: float, tolerance: float
    ) -> tuple[list[Cut], PaperMemory]:
        """Returns the cuts for a worst distribution that fails at `level`, if the method can see it."""
        subproblem, method, name = self.subproblem, self.demands.method, worst.name
        entries, indicator = self.losses.entries[name], worst.valid_cut(subproblem)
        every_atom = plain_cuts(indicator.scenarios, entries)
        if len(indicator.scenarios) == 1:  # (2.3) itself fails at one atom, so the methods agree
            return every_atom, memory
        if method == "one_atom" or name not in memory.failures:
            atom, settled = worst_single_atom(subproblem, subproblem.at(plan), worst)
            reached = atom.excess.max(initial=-math.inf)
            as_deep = reached > worst.worst_case.value - max(_RESOLUTION, tolerance / 2)
            if as_deep or (reached > level + tolerance / 2 and method != "all_atoms"):
                return plain_cuts(subproblem.scenarios(atom.z).numpy(), entries), memory
            if settled:
                memory = replace(
                    memory, failures=memory.failures | {name: memory.failures.get(name, memory.rounds)}
                )
            elif name not in memory.unsettled:
                memory = replace(memory, unsettled=(*memory.unsettled, name))
        return {"one_atom": [], "all_atoms": every_atom, "indicator": [indicator]}[method], memory

    def margins(self, query: Query) -> np.ndarray | None:
        """A constraint that is identically 0, as for a product not made, has no spread and so no margin."""
        if not query.knowledge.memory.margins:
            return None
        shares = np.zeros(self.losses.count)
        for name, share in query.knowledge.memory.margins.items():
            shares[self.losses.entries[name]] = share
        return shares * self.subproblem.at(query.proposal.plan).statistics[1]

    def risk(self, plan: Tensor, name: str, level: float, knowledge: Knowledge) -> Risk:
        """It is asked of D_k's claim.

        The loss is often flat there, so rounding must not count as missing it.
        """
        spread = self.subproblem.at(plan).statistics[1, self.losses.entries[name][0]]
        room = _CLAIM_ROOM[0] * spread + _CLAIM_ROOM[1] * abs(level)
        return super().risk(plan, name, level + room, knowledge)

    def explained(self, result: Result, knowledge: Knowledge) -> Result:
        memory, method, status = knowledge.memory, self.demands.method, result.status
        notes = [*assumption_notes(method, memory.failures)]
        notes += [unsettled_note(name) for name in memory.unsettled if name not in memory.failures]
        if self.demands.start == "sample":
            notes.append(sample_note(len(self._first)))
        if method == "one_atom" and memory.unsettled and status in (Status.SOLVED, Status.UNPROVED):
            status = Status.STOPPED  # its own rule for stopping was not seen to hold
        return super().explained(replace(result, status=status, notes=(*result.notes, *notes)), knowledge)

    def restored(self, stored: dict[str, Any]) -> PaperMemory:
        return PaperMemory(**restored_fields(stored))

    def upgraded(self, checkpoint: dict[str, Any]) -> Knowledge:
        knowledge, own = super().upgraded(checkpoint), checkpoint["memory"]
        rounds = len(checkpoint.get("progress", checkpoint)["rounds"])
        memory = replace(
            knowledge.memory, rounds=rounds, failures=own["failures"], unsettled=own["unsettled"]
        )
        if "valid cuts" in checkpoint:
            return knowledge._replace(memory=replace(memory, margins=own["margins"]))
        cuts = [
            Cut(
                cut["scenarios"],
                entries.start + cut["entries"],
                np.ones(1) if len(cut["entries"]) == 1 else None,
            )
            for name, entries in self.losses.entries.items()
            for cut in checkpoint["cuts"][name]["cuts"]
        ]
        return knowledge.with_cuts(cuts)._replace(memory=memory)
