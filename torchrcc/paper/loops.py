"""The paper's own outer loops (its section 2.2), for those who study it. Every plan gets the exact audit.

M_k and (2.3) are solved with the largest ε at which a mass δ still fails. With a small ε their scenarios
would lie just past the level, and a round would gain about ε; the stopping rule is the same either way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.auditor import Audit, Finding
from torchrcc.ambiguity.moments.paper.scenarios import first_scenarios, plain_cuts
from torchrcc.ambiguity.moments.paper.single_atom import worst_single_atom
from torchrcc.errors import InputError
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.paper import notes as paper_notes
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.loop import Loop
from torchrcc.planning.master import Candidate
from torchrcc.planning.parts import Parts
from torchrcc.results.result import Result, Risk, Status

_CONFIRMATIONS = 3  # searches of one D_k, when its particles do not agree
_RESOLUTION = 1e-5  # of a loss's scale: M_k and (2.3) cannot be told apart by less
_WIDEST_MARGIN = 1e-2  # of a loss's scale


@dataclass
class _Memory:
    """What a checkpoint keeps of the loop, beside its cuts, rounds and best plan."""

    spread: float = 0.0  # of the objective over the box
    quiet: int = 0  # rounds on end that added nothing
    claim: float = math.inf  # D_k's value for the best plan
    margins: dict[str, float] = field(
        default_factory=dict
    )  # in each loss's scale; they make the paper's g < 0 strict
    failures: dict[str, int] = field(default_factory=dict)  # the round in which Assumption 2.1 first failed
    unsettled: list[str] = field(default_factory=list)  # losses for which M_k's bounds did not meet


class PaperLoop(Loop):
    memory: _Memory

    def __init__(self, parts: Parts) -> None:
        problem, options = parts.problem, parts.options
        if problem.measure != "var":
            raise InputError(
                f"method is {options.method!r}, which needs measure='var', but the problem's measure is "
                f"{problem.measure!r}. Use method='exact'."
            )
        if problem.x0 is not None:
            raise InputError(
                f"method is {options.method!r}, which returns its own plan, so it takes no x0. "
                "Use method='exact'."
            )
        super().__init__(parts, _Memory())
        self._top: Candidate | None = None
        self.subproblem = self.auditor.subproblem if self.auditor.masses else None
        self._first = np.zeros((0, 0))
        if self.subproblem:
            self._first = first_scenarios(self.subproblem, options.start, options.seed)
            self.master.cuts = plain_cuts(self._first, range(self.subproblem.losses.count))

    def _stopped(self, note: str) -> Result:
        if self.best is None:
            self.latest = self._top.point if self._top else None
            self._settle_for_latest()
            self.memory.claim = self._top.value if self._top else math.inf
        assert self.best is not None
        return self._result(self.best, self.memory.claim, Status.STOPPED, note)

    def _round(self) -> Result | None:
        """Solve D_k, audit its plan, and add what the method adds. Returns the result once there is one."""
        memory = self.memory
        survey = self.master.survey(2**memory.quiet)
        memory.spread = memory.spread or survey.spread
        self._top = top = self._backed_off(survey.candidates[0])
        audited = self._audited(top)
        risks = dict(audited.audit.risks)
        if risks.pop(OBJECTIVE, None) and math.isfinite(top.value):
            risks = {OBJECTIVE: self._risk_of_claim(top.value, audited.audit)} | risks
        self._record(top.value, risks)
        if self.options.method == "one_atom":
            memory.unsettled.clear()  # only the last M_k decides where this loop stops
        added = [self._answer(finding, top) for finding in audited.audit.findings if top.feasible]
        memory.quiet = 0 if any(added) else memory.quiet + 1
        if memory.quiet < (1 if survey.agreed else _CONFIRMATIONS):
            return None
        return self._ended(top, audited)

    def _backed_off(self, candidate: Candidate) -> Candidate:
        if not self.memory.margins or not candidate.feasible or self.subproblem is None:
            return candidate
        # A constraint that is identically 0, as for a product that is not made, has no spread and no margin.
        margins = np.zeros(self.subproblem.losses.count)
        for name, margin in self.memory.margins.items():
            margins[self.subproblem.losses.entries[name]] = margin
        margins *= self.subproblem.at(self.space.plan(candidate.point)).statistics[1]
        tightened = self.master.refine(candidate.point, margins=margins)
        return tightened if tightened.feasible else candidate

    def _audited(self, candidate: Candidate) -> Incumbent:
        new = self._consider(candidate.point, explaining=True)
        if new is self.best:
            self.memory.claim = candidate.value
        self.engine.check()  # an audit that was cut short must not pass for convergence
        return new

    def _answer(self, finding: Finding, top: Candidate) -> bool:
        """Give D_k the method's answer to one loss's worst distribution. Returns whether D_k has changed."""
        name, question, reached = (
            finding.branch.name,
            finding.branch.question,
            finding.branch.worst_case.value,
        )
        level, tolerance = 0.0, self.options.tolerance
        if name == OBJECTIVE:
            level, tolerance = top.value, self._tolerance(top.value) / question.scales[0]
        level = (level - question.levels[0]) / question.scales[0]  # as an excess
        if reached > level + tolerance:
            cuts = self._cuts(finding, top, level, tolerance)
            self.master.cuts += cuts
            return bool(cuts)
        if name == OBJECTIVE:
            return False
        # The plans close in on a chance constraint from outside, and would never quite meet it.
        margin = self.memory.margins.get(name, 0.0)
        self.memory.margins[name] = max(
            4 * margin, 2 * max(reached - level, finding.doubt, self.auditor.room.loss)
        )
        return margin < _WIDEST_MARGIN

    def _cuts(self, finding: Finding, top: Candidate, level: float, tolerance: float) -> list[Cut]:
        """The cuts for a worst distribution that fails at `level`. Empty if the method is blind to it."""
        subproblem, method, memory, worst = self.subproblem, self.options.method, self.memory, finding.branch
        assert subproblem is not None
        name, entries, indicator = (
            worst.name,
            subproblem.losses.entries[worst.name],
            worst.valid_cut(subproblem),
        )
        every_atom = plain_cuts(indicator.scenarios, entries)
        if len(indicator.scenarios) == 1:  # (2.3) itself fails at one atom, so the methods agree
            return every_atom
        if method == "one_atom" or name not in memory.failures:
            atom, settled = worst_single_atom(subproblem, subproblem.at(self.space.plan(top.point)), worst)
            reached = atom.excess.max(initial=-math.inf)
            as_deep = reached > worst.worst_case.value - max(_RESOLUTION, tolerance / 2)
            if as_deep or (reached > level + tolerance / 2 and method != "all_atoms"):
                return plain_cuts(subproblem.scenarios(atom.z).numpy(), entries)
            if settled:
                memory.failures.setdefault(name, len(self.rounds))
            elif name not in memory.unsettled:
                memory.unsettled.append(name)
        return {"one_atom": [], "all_atoms": every_atom, "indicator": [indicator]}[method]

    def _ended(self, top: Candidate, audited: Incumbent) -> Result | None:
        """The loop has stopped at this plan. A proof may still find what it missed, and then it goes on."""
        audit = audited.audit
        if not audited.feasible:
            notes = () if top.feasible else ("No plan was found that meets every scenario of the loop.",)
            refuted = any(risk.lower > self.problem.deltas[name] for name, risk in audit.risks.items())
            certain = refuted or audited.breaches or audit.loss == math.inf
            return self._result(audited, top.value, Status.INFEASIBLE if certain else Status.STOPPED, *notes)
        if not top.feasible:
            note = (
                "No plan was found that meets every scenario of the loop, but the nearest passes the audit."
            )
            return self._result(audited, top.value, Status.STOPPED, note)
        if self.options.method == "one_atom" and self.memory.unsettled:
            return self._result(audited, top.value, Status.STOPPED)
        audit, learnt = self.prover.prove(audit)
        if learnt:
            self.best, self.memory.quiet = None, 0
            self._audited(top)
            return None
        return self._result(replace(audited, audit=audit), top.value, self.prover.status(audit))

    def _risk_of_claim(self, claim: float, audit: Audit) -> Risk:
        """The loss is often flat at D_k's value, so rounding alone must not count as missing it."""
        assert self.subproblem is not None
        spread = self.subproblem.at(audit.plan).statistics[1, 0]
        return self.auditor.risk(audit.plan, OBJECTIVE, claim + 1e-7 * spread + 1e-13 * abs(claim))

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        if "valid cuts" not in state and self.subproblem:  # an earlier format
            self.memory = _Memory(**state["memory"] | {"margins": {}})
            for name, entries in self.subproblem.losses.entries.items():
                for cut in state["cuts"][name]["cuts"]:
                    own = entries.start + cut["entries"].numpy()
                    self.master.cuts.append(
                        Cut(cut["scenarios"].numpy(), own, np.ones(1) if len(own) == 1 else None)
                    )

    def _result(self, audited: Incumbent, claim: float, status: Status, *notes: str) -> Result:
        method, memory, audit, risk = self.options.method, self.memory, audited.audit, None
        if OBJECTIVE in audit.risks and math.isfinite(claim):
            risk = self._risk_of_claim(claim, audit)
        notes += (
            *paper_notes.claim_notes(self.problem, method, claim, risk, audit, self._tolerance(claim)),
            *paper_notes.assumption_notes(method, memory.failures),
            *(paper_notes.unsettled_note(name) for name in memory.unsettled if name not in memory.failures),
        )
        if self.options.start == "sample" and self.subproblem:
            notes += (paper_notes.sample_note(len(self._first)),)
        return audited.result(self.space, status, notes, tuple(self.rounds))
