"""The paper's own outer loops (its section 2.2), for those who study it. Every plan gets the exact audit.

M_k and (2.3) are solved with the largest ε at which a mass δ still fails. With a small ε their scenarios
would lie just past the level, and a round would gain about ε; the stopping rule is the same either way.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, field, replace

import numpy as np

from torchrcc.diffusion.engine import Engine
from torchrcc.errors import InputError
from torchrcc.model.problem import OBJECTIVE
from torchrcc.model.traced import TracedProblem
from torchrcc.planning import paper_notes
from torchrcc.planning.auditor import Audit, Reading
from torchrcc.planning.cuts import Cut
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.loop import Loop
from torchrcc.planning.master import Candidate
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.paper_atom import SingleAtomSearch
from torchrcc.planning.paper_cuts import first_scenarios, indicator_cut, plain_cuts
from torchrcc.planning.risks import risk_of
from torchrcc.planning.runs import running
from torchrcc.results.result import Result, Risk, Status
from torchrcc.worst_case.questions import Probability, Quantile

_CONFIRMATIONS = 3  # searches of one D_k, when its particles do not agree
_RESOLUTION = 1e-5  # of a loss's scale: M_k and (2.3) cannot be told apart by less


def run_paper_method(problem: TracedProblem, options: Options, hooks: Hooks) -> Result:
    if problem.measure != "var":
        raise InputError(
            f"method is {options.method!r}, which needs measure='var', but the problem's measure is "
            f"{problem.measure!r}. Use method='exact'."
        )
    with running(options, hooks, solving=True) as engine:
        return PaperLoop(problem, options, hooks, engine).solve()


@dataclass
class _Memory:
    """What a checkpoint keeps of the loop, beside its cuts, rounds and best plan."""

    spread: float = 0.0  # of the objective over the box
    quiet: int = 0  # rounds on end that added nothing
    claim: float = math.inf  # D_k's value for the best plan
    margins: dict[str, float] = field(default_factory=dict)  # make the paper's g < 0 strict
    failures: dict[str, int] = field(default_factory=dict)  # the round in which Assumption 2.1 first failed
    unsettled: list[str] = field(default_factory=list)  # losses for which M_k's bounds did not meet


class PaperLoop(Loop):
    def __init__(self, problem: TracedProblem, options: Options, hooks: Hooks, engine: Engine) -> None:
        super().__init__(problem, options, hooks, engine)
        self.memory: _Memory = _Memory()
        self._latest: Candidate | None = None
        self._searches: dict[str, SingleAtomSearch] = {}
        self._first = centre = problem.moments.centre.numpy()[None]
        if self.auditor.adversaries:
            self._first = first_scenarios(self.auditor, options.start, options.seed)
        for name, cuts in self.master.cut_sets.items():
            cuts.capacity = sys.maxsize  # Ω_k never forgets
            scenarios = self._first if name in self.auditor.adversaries else centre
            cuts.begin(plain_cuts(problem.losses[name], self.space.plan(self.space.probes[0]), scenarios))

    def _stopped(self, note: str) -> Result:
        if self.best is None:
            self._audited(self._latest or self.master.polish(self.space.probes[0], thorough=False))
        assert self.best is not None
        return self._result(self.best, self.memory.claim, Status.STOPPED, note)

    def _round(self) -> Result | None:
        """Solve D_k, audit its plan, and add what the method adds. Returns the result once there is one."""
        memory = self.memory
        survey = self.master.survey(2**memory.quiet)
        memory.spread = memory.spread or survey.spread
        self._latest = top = self._backed_off(survey.candidates[0])
        audited = self._audited(top)
        self._record(top.value, self._risk_bounds(top, audited.audit))
        if self.options.method == "one_atom":
            memory.unsettled.clear()  # only the last M_k decides where this loop stops
        readings = audited.audit.readings if top.feasible else {}
        added = [self._answer(name, reading, top, audited.audit) for name, reading in readings.items()]
        memory.quiet = 0 if any(added) else memory.quiet + 1
        if memory.quiet < (1 if survey.agreed else _CONFIRMATIONS):
            return None
        return self._conclude(top, audited)

    def _backed_off(self, candidate: Candidate) -> Candidate:
        if not self.memory.margins or not candidate.feasible:
            return candidate
        # A constraint that is identically 0, as for a product that is not made, has no room for a margin.
        tightened = self.master.polish(candidate.point, margins=self.memory.margins)
        return tightened if tightened.feasible else candidate

    def _audited(self, candidate: Candidate) -> Incumbent:
        audit = self.auditor.audit(self.space.plan(candidate.point))
        new = Incumbent.of(audit, self.space, self.options.feasibility_tolerance)
        if self.best is None or new.rank < self.best.rank:
            self.best, self.memory.claim = new, candidate.value
        self.engine.check()  # an audit that was cut short must not pass for convergence
        return new

    def _answer(self, name: str, reading: Reading, top: Candidate, audit: Audit) -> bool:
        """Give D_k the method's answer to one loss's worst distribution. Returns whether D_k has changed."""
        level = top.value if name == OBJECTIVE else 0.0
        tolerance = self._tolerance(level) if name == OBJECTIVE else self.options.tolerance * reading.scale
        if reading.value > level + tolerance:
            cuts = self._cuts(name, reading, level, tolerance, audit)
        elif name == OBJECTIVE:
            return False
        else:  # the plans close in on a chance constraint from outside, and would never quite meet it
            margin = self.memory.margins.get(name, 0.0)
            least = 2 * max(reading.value, audit.doubts[name], 1e-7 * reading.spread)
            self.memory.margins[name] = max(4 * margin, least)
            return margin < 1e-2 * reading.scale
        if cuts:
            # The swarm sees only the last cuts, so the highest here go last.
            cut_set = self.master.cut_sets[name]
            order = np.argsort(cut_set.rows(top.point)[0], kind="stable")
            cut_set.replace([cut_set.cuts[at] for at in order] + cuts)
        return bool(cuts)

    def _cuts(self, name: str, reading: Reading, level: float, tolerance: float, audit: Audit) -> list[Cut]:
        """The cuts for a worst distribution that fails at `level`. Empty if the method is blind to it."""
        method, memory, failing = self.options.method, self.memory, reading.cuts[0]
        graph = self.problem.losses[name]
        every_atom = plain_cuts(graph, audit.plan, failing.scenarios)
        if len(failing.scenarios) == 1:  # (2.3) itself fails at one atom, so the methods agree
            return every_atom
        if method == "one_atom" or name not in memory.failures:
            # Adding every atom needs M_k only to tell whether one atom would have done as much.
            least = reading.value - tolerance / 2 if method == "all_atoms" else level + tolerance / 2
            atom, bound = self._search(name).worst(least, tolerance / 8, self.auditor.random)
            reached = atom.losses.max(initial=-math.inf)
            if reached > least and method != "all_atoms":
                return plain_cuts(graph, audit.plan, self.auditor.space.scenarios(atom.z).numpy())
            if reached > min(least, reading.value - _RESOLUTION * reading.scale):
                return every_atom
            if bound < reading.value - tolerance / 4:
                memory.failures.setdefault(name, len(self.rounds))
            elif name not in memory.unsettled:
                memory.unsettled.append(name)
        return {"one_atom": [], "all_atoms": every_atom, "indicator": [indicator_cut(failing)]}[method]

    def _search(self, name: str) -> SingleAtomSearch:
        if name not in self._searches:
            question = self.auditor.question(name)
            assert isinstance(question, Quantile)
            self._searches[name] = SingleAtomSearch(question, self.auditor.member, self.engine)
        return self._searches[name]

    def _conclude(self, top: Candidate, audited: Incumbent) -> Result | None:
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
        if self.options.prove:
            audit, learnt = self.prover.prove(audit)
            if learnt:
                self.best, self.memory.quiet = None, 0
                self._audited(top)
                return None
        unproved = self.options.prove and not all(risk.proved for risk in audit.risks.values())
        status = Status.UNPROVED if unproved else Status.SOLVED
        return self._result(replace(audited, audit=audit), top.value, status)

    def _risk_of_claim(self, claim: float, audit: Audit, precision: float) -> Risk:
        """The loss is often flat at D_k's value, so rounding alone must not count as missing it."""
        self.auditor.set_plan(audit.plan)
        adversary = self.auditor.adversaries[OBJECTIVE]
        level = claim + 1e-7 * adversary.loss.spread + 1e-13 * abs(claim)
        question = Probability(adversary.loss, level, precision)
        return risk_of(question, adversary.answer(question, self.auditor.random), None)

    def _risk_bounds(self, top: Candidate, audit: Audit) -> dict[str, tuple[float, float]]:
        risks = dict(audit.risks)
        if risks.pop(OBJECTIVE, None) and math.isfinite(top.value):
            risks = {OBJECTIVE: self._risk_of_claim(top.value, audit, 1e-2)} | risks
        return {name: (risk.lower, risk.upper) for name, risk in risks.items()}

    def _result(self, audited: Incumbent, claim: float, status: Status, *notes: str) -> Result:
        method, memory, audit, risk = self.options.method, self.memory, audited.audit, None
        if OBJECTIVE in audit.risks and math.isfinite(claim):
            with self.engine.uninterrupted():
                risk = self._risk_of_claim(claim, audit, 3e-4)
        notes += (
            *paper_notes.claim_notes(self.problem, method, claim, risk, audit, self._tolerance(claim)),
            *paper_notes.assumption_notes(method, memory.failures),
            *(paper_notes.unsettled_note(name) for name in memory.unsettled if name not in memory.failures),
        )
        if self.options.start == "sample" and self.auditor.adversaries:
            notes += (paper_notes.sample_note(len(self._first)),)
        return audited.result(self.space, status, notes, tuple(self.rounds))
