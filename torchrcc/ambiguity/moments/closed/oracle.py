"""The oracle of a moment set that computes what is known, and leaves the rest to the general one.

In a descent each loss belongs to one of the two. It is the closed forms' if its region is both safe and
necessary at every plan, or if the set is too large to search. An audit always begins with the closed forms,
and searches each loss whose bounds they do not settle.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.cuts import Cut, owner
from torchrcc.ambiguity.linear.closed_forms import Derivatives, PricedPlane
from torchrcc.ambiguity.linear.regions import Signs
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
from torchrcc.ambiguity.moments.closed.auditor import is_settled
from torchrcc.ambiguity.moments.closed.cutting import Cautious, Cutter
from torchrcc.ambiguity.moments.closed.forms import MomentForms
from torchrcc.ambiguity.moments.closed.merging import merged
from torchrcc.ambiguity.moments.closed.wording import with_route, without_proofs
from torchrcc.ambiguity.moments.oracle import MomentOracle
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.errors import Interrupted
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Result, Risk


class SplitOracle(Oracle):
    has_derivatives = True
    closed_forms: MomentForms

    def __init__(self, forms: MomentForms, general: MomentOracle, proving: bool) -> None:
        """Unless the run is `proving`, its result claims no proof, though the closed forms are one."""
        self.closed_forms, self.losses, self._proving = forms, forms.losses, proving
        self._whole, self._engine = general, general.engine
        self._linear = forms.linear.counts.keys()
        self._curved = self.losses.entries.keys() - self._linear

    @cached_property
    def _necessary(self) -> set[str]:
        """The losses whose planes every safe plan holds on their regions."""
        forms, names = self.closed_forms, set()
        for name, count in forms.linear.counts.items():
            reads = forms.linear.reads(name)
            names |= {name} if forms.is_necessary(name, count, Signs(reads, reads)) else set()
        return names

    @cached_property
    def _exact(self) -> set[str]:
        """Those of them for which that is also enough."""
        forms = self.closed_forms
        return {
            name
            for name in self._necessary
            if forms.region(name, forms.linear.counts[name]) is forms.region(name)
        }

    @cached_property
    def _relaxer(self) -> Cutter:
        """It gives the one-atom cuts of the joint constraints that the general oracle follows."""
        return Cutter(self.closed_forms, self._necessary - set(self._cutter.names), divided=False)

    @cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self.closed_forms, self._linear if self.closed_forms.is_last_resort else self._exact)

    @cached_property
    def _cautious(self) -> Cutter:
        return Cutter(self.closed_forms, self._linear)

    @cached_property
    def _general(self) -> MomentOracle:
        """It follows only the losses that the closed forms do not."""
        return self._whole.following([name for name in self.losses.entries if name not in self._cutter.names])

    def check(self) -> None:
        """A member in closed form shows that the set is not empty."""
        forms = self.closed_forms
        if self._curved or (forms.cases.member is None and not forms.is_last_resort):
            self._whole.check()

    def blank(self) -> Knowledge:
        return self._whole.blank()

    def start(self) -> Knowledge:
        try:
            knowledge = self._general.start() if self._general.names else self.blank()
        except Interrupted:  # the run will end at once, and needs only cuts for a safe plan
            return self.blank().with_cuts(self._cautious.first())
        return knowledge.with_cuts([*self._cutter.first(), *self._relaxer.first()])

    # Steering.

    def separate(self, query: Query) -> Separation:
        if isinstance(query.allocation, Cautious):
            return self._cautious.cautiously(query)
        found = Separation(query.knowledge)
        for part in (self._cutter, self._relaxer, self._general):
            if part.names:
                own = part.separate(query._replace(knowledge=found.knowledge))
                found = own._replace(
                    violated=own.violated or found.violated,
                    sliding={**found.sliding, **own.sliding},
                    excluded=own.excluded or found.excluded,
                )
        return found

    def safe_allocation(self) -> Cautious:
        return Cautious()

    def settle(self, query: Query) -> tuple[Knowledge, None]:
        knowledge = self._general.settle(query)[0] if self._general.names else query.knowledge
        for cutter in (self._cutter, self._relaxer):
            knowledge = knowledge.with_cuts(cutter.sliding(query.proposal.plan).values())
        return knowledge, None

    def margins(self, query: Query) -> np.ndarray | None:
        if not self.losses.chance:
            return None
        if isinstance(query.allocation, Cautious):
            return self._cautious.margins(query.proposal.plan)
        own = self._cutter.margins(query.proposal.plan)
        other = self._general.margins(query) if self._general.names else None
        return own if other is None else np.where(self._cutter.owns, own, other)

    def neighbours(self, query: Query) -> list[Neighbour]:
        return self._general.neighbours(query) if self._general.names else []

    def guides(
        self, knowledge: Knowledge, best: Tensor | None, local: Sequence[Cut], afresh: bool
    ) -> list[Cut]:
        return self._whole.guides(knowledge, best, local, afresh)

    @property
    def is_cautious(self) -> bool:
        return set(self._cutter.names) != self._exact or self._general.is_cautious

    def cost_of_room(self, proposal: Proposal) -> float:
        searched = [(cut, price) for cut, price in proposal.binding if not self._cutter.owns[cut.entries[0]]]
        return self._whole.cost_of_room(replace(proposal, binding=searched))

    def derivatives(self, audit: Audit, binding: Sequence[PricedCut]) -> Derivatives:
        planes, searched = [], []
        for priced in binding:
            cut, plan, multipliers = priced
            if not self._cutter.owns[cut.entries[0]]:
                searched.append(priced)
                continue
            own = self.closed_forms.linear.at(plan)
            own = own.take(own.entries == cut.entries[0])
            highest = int((own.offsets + own.slopes @ cut.scenarios[0]).argmax())
            planes.append(PricedPlane(owner(cut, self.losses), own.slope(highest), multipliers))
        found = self.closed_forms.derivatives(planes)
        other = self._searched_derivatives(audit, searched) if searched else {}
        return {
            group: {name: slopes + other.get(group, {}).get(name, 0.0) for name, slopes in own.items()}
            for group, own in found.items()
        }

    def _searched_derivatives(self, audit: Audit, binding: Sequence[PricedCut]) -> Derivatives:
        """They come from the dual functions of a search, which a risk in closed form does not have."""
        names = {owner(cut, self.losses) for cut, _, _ in binding} & audit.risks.keys()
        if lacking := {
            name for name in names if self.closed_forms.is_certified(name, audit.risks[name].certificate)
        }:
            searched = self._whole.audit(
                audit.plan, self.blank().with_cuts(each.cut for each in binding), names=lacking
            )
            audit = replace(audit, risks=audit.risks | searched.audit.risks)
        return self._general.derivatives(audit, binding)

    # Judging.

    def audit(
        self, plan: Tensor, knowledge: Knowledge, level: float | None = None, hope: Hope | None = None
    ) -> Audited:
        audit, unsettled = self.closed_forms.auditor.audit(plan, level)
        waiting = self._curved | (set() if self.closed_forms.is_last_resort else unsettled)
        taught = False
        if hope is not None:
            hoped = hope.value + hope.tolerance
            if audit.excess_risk > 0 or (OBJECTIVE in self._cutter.names and audit.loss > hoped):
                cuts = self._cutter.violated(plan, knowledge.cuts, hoped)
                knowledge, taught = knowledge.with_cuts(cuts), bool(cuts)
            if steering := self._in_doubt(audit, waiting, knowledge, hoped):
                searched, knowledge, learnt = self._general.audit(plan, knowledge, level, hope, steering)
                audit = merged(audit, searched, steering, self.losses.entries)
                waiting, taught = waiting - steering, taught or learnt
        if waiting and audit.complete:
            audit = self._searched(audit, knowledge, level, waiting)
        return Audited(audit, knowledge, taught)

    def _in_doubt(
        self, closed: Audit, waiting: Collection[str], knowledge: Knowledge, hoped: float
    ) -> set[str]:
        """Returns the general oracle's losses from whose audit it may have something to learn."""
        names = set()
        for name in self._general.names:
            if name in self._curved:
                is_in_doubt = True
            elif name == OBJECTIVE:
                is_in_doubt = name in waiting or closed.loss > hoped or knowledge.memory.guess is not None
            else:
                is_in_doubt = closed.risks[name].upper > self.losses.deltas[name]
            names |= {name} if is_in_doubt else set()
        return names

    def _searched(
        self, audit: Audit, knowledge: Knowledge, level: float | None, names: Collection[str]
    ) -> Audit:
        """Returns the audit with a search of some losses, unless the run ends before that can begin."""
        with suppress(Interrupted), self._engine.finishing():
            searched = self._whole.audit(audit.plan, knowledge, level, None, names).audit
            return merged(audit, searched, names, self.losses.entries)
        return replace(audit, cut_short=True)

    def risk(self, plan: Tensor, name: str, level: float, knowledge: Knowledge) -> Risk:
        closed = self.closed_forms.auditor.risks(plan, {name: level})[name]
        audit = Audit(plan, risks={name: replace(closed, delta=None)})
        if not is_settled(audit.risks[name]) and not self.closed_forms.is_last_resort:
            with suppress(Interrupted), self._engine.finishing():
                searched = Audit(plan, risks={name: self._whole.risk(plan, name, level, knowledge)})
                audit = merged(audit, searched, [name], [name])
        return audit.risks[name]

    def prove(self, audit: Audit, knowledge: Knowledge, budget: ProofBudget, level: float | None) -> Proof:
        """What the closed forms have bounded is proved already."""
        risks = {name: risk for name, risk in audit.risks.items() if not risk.proved}
        certificate = None if audit.objective_proved else audit.certificate
        if not risks and certificate is None:
            return Proof(audit, knowledge)
        proof = self._whole.prove(
            replace(audit, risks=risks, certificate=certificate), knowledge, budget, level
        )
        certificate = proof.audit.certificate or audit.certificate
        return proof._replace(
            audit=replace(proof.audit, risks=audit.risks | proof.audit.risks, certificate=certificate)
        )

    def explained(self, result: Result, knowledge: Knowledge) -> Result:
        result = with_route(self._whole.explained(result, knowledge), self.closed_forms)
        if self._proving:
            return result
        risks = {name: without_proofs(risk) for name, risk in result.risks.items()}
        return replace(result, risks=risks, objective_proved=False)

    def explained_risk(self, risk: Risk) -> Risk:
        if any(self.closed_forms.is_certified(name, risk.certificate) for name in self._linear):
            risk = replace(
                risk, notes=tuple(note for note in risk.notes if note != self._whole.system.wider_note)
            )
        return risk if self._proving else without_proofs(risk)

    # Checkpoints.

    def stored(self, memory: Any) -> Any:
        return self._whole.stored(memory)

    def restored(self, stored: Any) -> Any:
        return self._general.restored(stored)

    def upgraded(self, checkpoint: dict[str, Any]) -> Knowledge:
        knowledge = self._general.upgraded(checkpoint)
        return knowledge.with_cuts(self._cutter.first())
