"""The oracle of a Wasserstein ball. All its cuts are local, so it bounds nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.cuts import Cut, owner, values_of
from torchrcc.ambiguity.messages import (
    Audited,
    Hope,
    Knowledge,
    Neighbour,
    Proof,
    ProofBudget,
    Query,
    Separation,
)
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.ambiguity.samples.allocation import Allocation, RowChoice
from torchrcc.ambiguity.samples.auditor import BallAuditor, Memory
from torchrcc.ambiguity.samples.ball import Loss, Moves, least
from torchrcc.ambiguity.samples.closed_forms import BallForms
from torchrcc.ambiguity.samples.prover import marked, missed_scenarios
from torchrcc.ambiguity.samples.rows import Samples
from torchrcc.ambiguity.samples.search import Trail
from torchrcc.ambiguity.samples.separation import Separator
from torchrcc.ambiguity.samples.swarm import MoveSwarm
from torchrcc.ambiguity.samples.tangents import thinned
from torchrcc.ambiguity.undefined import LOWEST
from torchrcc.results.result import Result, Risk
from torchrcc.results.sample_use import SampleUse

_FEW_ROWS = 3  # plans that are made for so few rows at random differ widely, and are still sensible
_SWARM_ATOMS = 4  # in a cut that the swarm carries, since each costs an evaluation for every particle


class BallOracle(Oracle):
    closed_forms: BallForms | None = None

    def __init__(
        self, samples: Samples, swarm: MoveSwarm, radius: float, exact: bool = True, refutes: bool = True
    ) -> None:
        """Unless it is `exact`, it leaves gains that would only fit the rows' noise.

        If it `refutes`, a proof looks for scenarios that the searches have missed.
        """
        self.samples, self.swarm, self.radius = samples, swarm, radius
        self.exact, self.refutes = exact, refutes
        self.table, self.losses = swarm.table, swarm.table.losses
        self.choice = RowChoice(self.table, radius)
        self.rugged = exact and self.choice.is_open

    @cached_property
    def _units(self) -> dict[str, np.ndarray]:
        """Those of a joint constraint's entries stay fixed, so that its cuts can be compared."""
        plan = self.losses.example[0]
        return {name: Loss(self.table, name, plan).balanced().units for name in self.losses.entries}

    def _auditor(self, knowledge: Knowledge) -> BallAuditor:
        return BallAuditor(self.swarm, self.radius, knowledge.memory)

    def _separator(self, query: Query) -> Separator:
        return Separator(self._auditor(query.knowledge), self.choice, self._units, self.exact, query)

    def blank(self) -> Knowledge:
        return Knowledge((), Memory(self.table.rows[:0], {}))

    def start(self) -> Knowledge:
        return self.blank()

    def separate(self, query: Query) -> Separation:
        return self._separator(query).separate()

    def audit(
        self, plan: Tensor, knowledge: Knowledge, level: float | None = None, hope: Hope | None = None
    ) -> Audited:
        """It is always in full. What its thorough searches find stays in the memory, for the quick ones."""
        auditor = self._auditor(knowledge)
        audit = auditor.audit(plan, level)
        worse = hope is not None and self.losses.has_objective and audit.loss > hope.value + hope.tolerance
        return Audited(
            audit, knowledge._replace(memory=auditor.memory), taught=worse or audit.excess_risk > 0
        )

    def risk(self, plan: Tensor, name: str, level: float, knowledge: Knowledge) -> Risk:
        return self._auditor(knowledge).risk(Loss(self.table, name, plan), level, None)

    def prove(self, audit: Audit, knowledge: Knowledge, budget: ProofBudget, level: float | None) -> Proof:
        memory: Memory = knowledge.memory
        if self.closed_forms is not None and self.radius:
            proved = self.closed_forms.proved(audit)
            audit = audit if level is not None and audit.loss <= level < proved.loss else proved
        found = self.table.rows[:0]
        if self.refutes and self.radius:
            found = missed_scenarios(self._auditor(knowledge), audit, budget.seconds)
        memory = memory._replace(counterexamples=np.vstack([memory.counterexamples, found]))
        return Proof(
            marked(audit, self.radius, budget.required), knowledge._replace(memory=memory), bool(len(found))
        )

    def explained(self, result: Result, knowledge: Knowledge) -> Result:
        return self.samples.explained(result, SampleUse(self.radius, self.table.count), self.table)

    def explained_risk(self, risk: Risk) -> Risk:
        undefined = self.samples.notes_on_undefined(self.table, self.losses.example[0])
        return replace(
            risk, notes=(*risk.notes, *undefined, *self.samples.notes_on(SampleUse(self.radius, 0)))
        )

    def guides(
        self, knowledge: Knowledge, best: Tensor | None, local: Sequence[Cut], afresh: bool
    ) -> list[Cut]:
        """They are the best plan's cuts or, until there is one, the mean scenario's."""
        if afresh:
            scenarios = self.table.rows[self.table.engine.random.integers(self.table.count, size=_FEW_ROWS)]
        elif best is None or not local:
            scenarios = self.table.centre[None]
        else:
            return self._for_the_swarm(local, best)
        return [Cut.at(scenario, entry) for scenario in scenarios for entry in range(self.losses.count)]

    def _for_the_swarm(self, cuts: Sequence[Cut], plan: Tensor) -> list[Cut]:
        """Returns each loss's highest cuts at a plan, as many as make a vertex, with few atoms in each."""
        values = values_of(cuts, self.losses, plan)
        owners = np.array([owner(cut, self.losses) for cut in cuts])
        chosen = []
        for name in self.losses.entries:
            own = np.flatnonzero(owners == name)
            chosen += own[least(-values[own], len(plan) + 1)].tolist()
        thin = [thinned(cuts[index], _SWARM_ATOMS) for index in chosen]
        heights = np.stack([values[chosen], values_of(thin, self.losses, plan)])
        whole, thinner = np.where(((heights > LOWEST) & (heights < np.inf)).all(0), heights, 0.0)
        shifts = whole - thinner
        return [cut.raised(shift) for cut, shift in zip(thin, shifts, strict=True)]

    def allocations(self, first_round: bool) -> list[Any]:
        """One gives up the rows that fail at the start. The other gives up none at first."""
        return [None, Allocation(self.choice.none())] if first_round and self.choice.is_open else [None]

    def settle(self, query: Query) -> tuple[Knowledge, Allocation | None]:
        """Even with no row to give up, a cut that was thinned may be too high, and must be lowered."""
        separator = self._separator(query)
        allocation = separator.reallocated()
        return separator.knowledge, allocation

    def margins(self, query: Query) -> np.ndarray | None:
        """With no chance constraint they are 0, and the steps to safety only make the objective exact."""
        return self._separator(query).margins() if self.losses.chance or self.exact else None

    def neighbours(self, query: Query) -> list[Neighbour]:
        return self.choice.exchanges(query.allocation, query.proposal.binding) if self.rugged else []

    def stored(self, memory: Memory) -> Any:
        trails = {name: (each.landmarks, each.moves, each.missed) for name, each in memory.trails.items()}
        return memory.counterexamples, trails

    def restored(self, stored: Any) -> Memory:
        counterexamples, trails = stored
        return Memory(
            counterexamples,
            {
                name: Trail(landmarks, moves and Moves(*moves), missed and Moves(*missed))
                for name, (landmarks, moves, missed) in trails.items()
            },
        )

    def upgraded(self, checkpoint: dict[str, Any]) -> Knowledge:
        """What format 4 kept as valid cuts were only guides."""
        return Knowledge((), Memory(checkpoint["counterexamples"], {}))
