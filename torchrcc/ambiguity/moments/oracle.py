"""The oracle of a moment set."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit, greatest_safe
from torchrcc.ambiguity.cuts import Cut, evaluator, owner, size_of_terms, values_of
from torchrcc.ambiguity.linear.closed_forms import Derivatives
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import (
    Audited,
    Hope,
    Knowledge,
    Neighbour,
    PricedCut,
    Proof,
    ProofBudget,
    Proposal,
    Query,
    Separation,
)
from torchrcc.ambiguity.moments.auditor import PROOF_ROOM, SEARCH_ROOM, Auditor, Finding
from torchrcc.ambiguity.moments.derivatives import derivatives_in_the_set
from torchrcc.ambiguity.moments.memory import Memory, restored_fields, upgraded
from torchrcc.ambiguity.moments.proof.attempts import Prover
from torchrcc.ambiguity.moments.reallocation import reallocations
from torchrcc.ambiguity.moments.separation import Separator
from torchrcc.ambiguity.moments.subproblem.functions import SetFunctions
from torchrcc.ambiguity.moments.subproblem.landscape import SCENARIO_JOB, ScenarioSwarm
from torchrcc.ambiguity.moments.subproblem.programme import likeliest
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.ambiguity.moments.wording import notes_on_the_ranges
from torchrcc.ambiguity.oracle import LEAST_MARGIN, Oracle
from torchrcc.diffusion.engine import Engine
from torchrcc.errors import InputError, Interrupted
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Result, Risk

_MOST_HINTS = 16  # cuts of one loss whose scenarios start its audit


class _Searches:
    """What every search of one run shares. A run whose losses all have closed forms never makes any of it."""

    def __init__(self, system: MomentSystem, losses: Losses, engine: Engine) -> None:
        self._system, self._losses, self._engine = system, losses, engine
        # Another rank learns only from its first order that the swarm is needed.
        engine.jobs[SCENARIO_JOB] = lambda *arguments: self.swarm.own_share(*arguments)

    @cached_property
    def swarm(self) -> ScenarioSwarm:
        engine = self._engine
        return ScenarioSwarm(self._losses, SetFunctions(self._system, engine.device, engine.fallback), engine)

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.swarm, self._losses.example[0])


class MomentOracle(Oracle):
    has_derivatives = True

    def __init__(self, system: MomentSystem, losses: Losses, engine: Engine, proof_required: bool) -> None:
        self.system, self.losses, self.engine = system, losses, engine
        self.names: Sequence[str] = list(losses.entries)  # of the losses that it follows in a descent
        # A proof that is only tried makes do with the search's room, so the plan is the same as without it.
        self.room = PROOF_ROOM if proof_required else SEARCH_ROOM
        self._searches = _Searches(system, losses, engine)

    def following(self, names: Sequence[str]) -> MomentOracle:
        """Returns the oracle that follows only these losses. It can still audit any."""
        other = copy.copy(self)
        other.names = names
        vars(other).pop("separator", None)
        return other

    @property
    def swarm(self) -> ScenarioSwarm:
        return self._searches.swarm

    @property
    def subproblem(self) -> Subproblem:
        return self._searches.subproblem

    @cached_property
    def auditor(self) -> Auditor:
        return Auditor(self.subproblem, self.room)

    @cached_property
    def separator(self) -> Separator:
        return Separator(self.auditor, self.names)

    def check(self) -> None:
        """Making the subproblem finds one member of the set, without which there is no answer at all."""
        try:
            with self.engine.finishing():
                self.subproblem  # noqa: B018
        except Interrupted:
            raise InputError(
                "time_limit, or a signal, ended the run before it had found one distribution with the "
                f"{len(self.system.names):,} moments of the uncertainty. Without one there is no answer. "
                "Raise time_limit, or state fewer moments."
            ) from None

    def blank(self) -> Knowledge:
        count, none = self.losses.count, np.zeros((0, self.system.layout.size))
        return Knowledge((), Memory(none, scales=np.ones(count), doubts=np.zeros(count)))

    def start(self) -> Knowledge:
        """The mean scenario is the first cut of each loss for which it can carry δ."""
        subproblem, knowledge = self.subproblem, self.blank()
        at = subproblem.at(self.losses.example[0])
        z = np.vstack([np.zeros(subproblem.space.size), subproblem.member.atoms.z])
        (pool,) = at.points([at.question([0], 0.0, 0.0)], [z])
        heaviest = likeliest(subproblem.space, pool, np.arange(len(pool.z)) == 0)
        mean = subproblem.scenarios(pool.z[:1]).numpy()[0]
        for name in self.names:
            share = self.losses.share(name)
            mass = share if self.losses.is_mean(name) else greatest_safe(share)
            cuts = [Cut.at(mean, entry) for entry in self.losses.entries[name]]
            if name in self.separator.single.names or (heaviest is not None and heaviest.value >= mass):
                knowledge = knowledge.with_cuts(cuts)
            elif name == OBJECTIVE:
                knowledge = knowledge._replace(memory=replace(knowledge.memory, guess=cuts[0]))
        return knowledge

    def separate(self, query: Query) -> Separation:
        return self.separator.separate(query)

    def audit(
        self,
        plan: Tensor,
        knowledge: Knowledge,
        level: float | None = None,
        hope: Hope | None = None,
        names: Collection[str] | None = None,
    ) -> Audited:
        """`names` chooses among the losses."""
        starts = self.starts(plan, knowledge)
        if hope is None:
            return Audited(self.auditor.audit(plan, starts, level, names=names)[0], knowledge)
        # A guess says nothing of what to hope for, and any distribution of the objective is better than it.
        guessed = knowledge.memory.guess is not None
        hoped = math.inf if guessed else hope.value + hope.tolerance
        audit, findings = self.auditor.audit(plan, starts, level, deciding=True, hoped=hoped, names=names)
        unforeseen = [
            each for each in findings if each.tracked.name != OBJECTIVE or guessed or each.loss > hoped
        ]
        for finding in unforeseen:
            knowledge = self._learnt(knowledge, finding)
        return Audited(audit, knowledge, taught=bool(unforeseen))

    def starts(self, plan: Tensor, knowledge: Knowledge) -> dict[str, np.ndarray]:
        """Returns, for each loss, the scenarios from which its audit starts.

        They are the counter-examples and the atoms of its highest cuts and its tracked distribution, since
        optimising a plan tends to push a narrow failure region just off the scenarios that are known.
        """
        memory: Memory = knowledge.memory
        cuts = [*knowledge.cuts, *filter(None, [memory.guess])]
        highest: dict[str, list[np.ndarray]] = {name: [] for name in self.losses.entries}
        for index in np.argsort(-values_of(cuts, self.losses, plan), kind="stable"):
            own = highest[owner(cuts[index], self.losses)]
            if len(own) < _MOST_HINTS:
                own.append(cuts[index].scenarios)
        for name, tracked in memory.tracked.items():
            worst = tracked.worst_case
            highest[name].append(self.subproblem.scenarios(worst.atoms.z[worst.tail]).numpy())
        return {name: np.vstack([memory.counterexamples, *own]) for name, own in highest.items()}

    def _learnt(self, knowledge: Knowledge, finding: Finding) -> Knowledge:
        """A finding that Newton's method can move is tracked.

        Any other is a valid cut, and so is any with one atom, or where the risk has steps.
        """
        memory: Memory = knowledge.memory
        tracked, single = finding.tracked, self.separator.single
        name, question = tracked.name, tracked.question
        z, entries, _ = tracked.tail()
        scales, doubts = memory.scales.copy(), memory.doubts.copy()
        scales[question.entries] = question.scales
        doubts[question.entries] = np.maximum(doubts[question.entries], 2 * finding.doubt * question.scales)
        replaces_guess = name == OBJECTIVE and memory.guess is not None
        memory = replace(memory, scales=scales, doubts=doubts, guess=None if replaces_guess else memory.guess)
        is_smooth = finding.movable and not self.subproblem.functions.has_steps
        if replaces_guess or tracked.is_mean or len(z) == 1 or not is_smooth:
            knowledge = knowledge.with_cuts([tracked.valid_cut(self.subproblem)])
        if len(z) == 1 and memory.atoms is not None and name in single.names:
            memory = replace(memory, atoms=np.where((single.entries == entries[0])[:, None], z, memory.atoms))
        elif finding.movable:
            joined = tracked.beside(memory.tracked[name]) if name in memory.tracked else tracked
            memory = replace(memory, tracked=memory.tracked | {name: joined})
        return knowledge._replace(memory=memory)

    def risk(self, plan: Tensor, name: str, level: float, knowledge: Knowledge) -> Risk:
        return self.auditor.risk(plan, name, level, knowledge.memory.counterexamples)

    def prove(self, audit: Audit, knowledge: Knowledge, budget: ProofBudget, level: float | None) -> Proof:
        prover = Prover(self.subproblem, budget, knowledge.memory.counterexamples)
        audit = prover.prove(audit, level)
        memory = knowledge.memory.with_counterexamples(prover.counterexamples)
        return Proof(audit, knowledge._replace(memory=memory), prover.refuted)

    def explained(self, result: Result, knowledge: Knowledge) -> Result:
        return replace(result, notes=(*result.notes, *notes_on_the_ranges(self.system, result)))

    def guides(
        self, knowledge: Knowledge, best: Tensor | None, local: Sequence[Cut], afresh: bool
    ) -> list[Cut]:
        return [] if knowledge.memory.guess is None else [knowledge.memory.guess]

    @property
    def is_cautious(self) -> bool:
        """Only the ranges matter at a δ of 0, and those are never widened."""
        return bool(self.system.wider_note) and any(self.losses.share(name) for name in self.names)

    def cost_of_room(self, proposal: Proposal) -> float:
        """An atom's depth below the mean scenario grows no faster than 1 / δ."""
        if not proposal.binding:
            return 0.0
        cuts, multipliers = zip(*proposal.binding, strict=True)
        at_mean = [cut._replace(scenarios=0 * cut.scenarios + self.system.centre.numpy()) for cut in cuts]
        own, central = (evaluator(each, self.losses)(proposal.plan)[0] for each in (cuts, at_mean))
        return self.room.risk * float(np.nan_to_num(np.abs(own - central)) @ multipliers)

    def settle(self, query: Query) -> tuple[Knowledge, None]:
        return self.separator.settled(query), None

    def margins(self, query: Query) -> np.ndarray | None:
        """An entry that is identically 0, such as that of a product which is not made, gets none."""
        if not self.losses.chance:
            return None
        plan, knowledge = query.proposal.plan, query.knowledge
        rounding = LEAST_MARGIN * size_of_terms(knowledge.cuts, self.losses, plan)
        spreads = self.subproblem.at(plan).statistics[1]
        margins = np.maximum(knowledge.memory.doubts, rounding) + self.room.loss * spreads
        margins[self.losses.entries.get(OBJECTIVE, range(0))] = 0
        return margins

    def neighbours(self, query: Query) -> list[Neighbour]:
        return reallocations(self.subproblem, query)

    def derivatives(self, audit: Audit, binding: Sequence[PricedCut]) -> Derivatives:
        return derivatives_in_the_set(self.subproblem, audit, binding)

    def stored(self, memory: Memory) -> dict[str, Any]:
        return dict(vars(memory))

    def restored(self, stored: dict[str, Any]) -> Memory:
        return self._own(Memory(**restored_fields(stored)))

    def upgraded(self, checkpoint: dict[str, Any]) -> Knowledge:
        knowledge = upgraded(checkpoint, self.start(), self.losses)
        return knowledge._replace(memory=self._own(knowledge.memory))

    def _own(self, memory: Memory) -> Memory:
        """Returns a memory without the losses that it does not follow, as the run that stored it may have."""
        tracked = {name: each for name, each in memory.tracked.items() if name in self.names}
        fits = (
            memory.atoms is not None
            and self.names
            and len(memory.atoms) == len(self.separator.single.entries)
        )
        guess = memory.guess if OBJECTIVE in self.names else None
        return replace(memory, tracked=tracked, atoms=memory.atoms if fits else None, guess=guess)
