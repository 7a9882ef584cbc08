"""What every outer loop shares: its best plan, its limits, its proof and its checkpoints."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.moments.proof.attempts import Prover
from torchrcc.diffusion.engine import Interrupted
from torchrcc.enclosure.budget import Budget
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.master import Candidate, Master
from torchrcc.planning.parts import Parts
from torchrcc.planning.starts import Starts
from torchrcc.planning.stored import cuts_from, handed_over, plain
from torchrcc.results.result import BestPlan, Result, Risk, Round, Status


class Loop(ABC):
    def __init__(self, parts: Parts, memory: Any) -> None:
        """`memory` is a dataclass of the loop's own counts, which a checkpoint keeps."""
        self.problem, self.options, self.hooks, self.engine = (
            parts.problem,
            parts.options,
            parts.hooks,
            parts.engine,
        )
        self.space, self.master, self.auditor = parts.space, Master(parts.plan_swarm), parts.auditor
        self.prover = Prover(self.auditor, self.options)
        self.memory = memory
        self.rounds: list[Round] = []
        self.best: Incumbent | None = None
        self.latest: np.ndarray | None = None  # the plan that was being worked on
        self.starts = Starts.of(self.space)
        self.master.bound = -np.inf if self.starts.bound is None else self.starts.bound
        if not self.auditor.masses:  # with nothing at risk an audit costs one evaluation
            self.master.offer = self._consider
        # The user's plan does not steer the search as a best plan would. It only competes at the end.
        self.fallback: Incumbent | None = None

    @abstractmethod
    def _round(self) -> Result | None:
        """One global search of D_k and all that follows from it. Returns the result once there is one."""

    @abstractmethod
    def _stopped(self, note: str) -> Result:
        """The best that there is, when a limit ends the run."""

    def hints(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """For the audit of a plan."""
        return {}

    def solve(self) -> Result:
        stored = self.hooks.store.load() if self.hooks.store else None
        if stored is not None:
            self._restore(stored)
            self._announce_best()
        else:
            self.master.warm = np.vstack([self.starts.points, self.master.warm])
        if self.starts.x0 is not None:
            self.fallback = self._judged(self.starts.x0)
        try:
            while len(self.rounds) < self.options.max_rounds:
                self.engine.reseed(len(self.rounds) + 1)
                if (result := self._round()) is not None:
                    return result
                if self.hooks.store:
                    self.hooks.store.save(plain(self._state()))
            note = f"The limit of {self.options.max_rounds} rounds was reached."
        except Interrupted:
            note = "The time limit or a signal ended the run."
        return self._stopped(note)

    def _tolerance(self, value: float) -> float:
        spread = self.memory.spread
        return self.options.tolerance * min(abs(value), spread) + 1e-9 * spread

    def _cutoff(self) -> float:
        """The value that a plan must be below, to be clearly the best."""
        best = self.best
        return best.audit.loss - self._tolerance(best.audit.loss) if best and best.feasible else math.inf

    def _may_win(self, candidate: Candidate) -> bool:
        return self._cutoff() == math.inf or (candidate.feasible and candidate.value < self._cutoff())

    def _judged(
        self, plan: Tensor, deciding: bool = False, explaining: bool = False, hoped: float = np.inf
    ) -> Incumbent:
        audit = self.auditor.audit(
            plan, None, self.hints(self.space.point(plan)), deciding, explaining, hoped
        )
        return Incumbent.of(audit, self.space, self.options.feasibility_tolerance)

    def _take_fallback(self) -> None:
        fallback, self.fallback = self.fallback, None
        if fallback and fallback.feasible and (self.best is None or fallback.rank < self.best.rank):
            self.best = fallback

    def _consider(
        self, point: np.ndarray, deciding: bool = False, explaining: bool = False, hoped: float = np.inf
    ) -> Incumbent:
        """Audit a plan, and keep it if it is the best."""
        new = self._judged(self.space.plan(point), deciding, explaining, hoped)
        if self.best is None or new.rank < self.best.rank:
            self.best = new
            self.master.warm = np.vstack([point, self.master.warm])
            self._announce_best()
        return new

    def _announce_best(self) -> None:
        if self.hooks.listen and self.best is not None and self.best.feasible:
            audit = self.best.audit
            x = self.problem.variables.unpack(audit.plan)
            self.hooks.listen(BestPlan(x, self.problem.sign * audit.loss, audit.risks))

    def _fully_audited(self) -> Incumbent:
        assert self.best is not None
        if not self.best.audit.complete:
            point, self.best = self.space.point(self.best.audit.plan), None
            return self._consider(point)
        return self.best

    def _settle_for_latest(self) -> None:
        """With no safe plan in hand, audit the one that was being worked on."""
        self._take_fallback()
        if self.latest is None and self.best is None:
            self.latest = self.space.probes[0]
            with self.engine.finishing(), suppress(Interrupted):
                self.latest = self.master.refine(self.latest, thorough=False).point
        if self.latest is not None and (self.best is None or not self.best.feasible):
            self.best = self.best if self.best and self.best.audit.complete else None
            self._consider(self.latest)

    def _conclude(self) -> Status | None:
        """The search has converged. A proof may still find what it missed, and then it goes on."""
        self._take_fallback()
        best = latest = self._fully_audited()
        self.engine.check()  # an audit that was cut short must not pass for convergence
        if not best.feasible:
            return Status.INFEASIBLE
        # A counter-example may show only that a certificate was rough. Then the plan stands.
        while not best.clearly_beats(latest, self._tolerance):
            audit, learnt = self.prover.prove(latest.audit)
            if not learnt:
                self.best = replace(latest, audit=audit)
                return self.prover.status(audit)
            self.best = None
            latest = self._consider(self.space.point(audit.plan))
            self.engine.check()
        return None

    def _record(self, model_loss: float, risks: Mapping[str, Risk]) -> None:
        sign, best = self.problem.sign, self.best
        guaranteed = sign * best.audit.loss if best is not None and best.feasible else None
        bounds = {name: (risk.lower, risk.upper) for name, risk in risks.items()}
        self.rounds.append(Round(len(self.rounds) + 1, sign * model_loss, guaranteed, bounds))
        if self.hooks.listen:
            self.hooks.listen(self.rounds[-1])

    def _state(self) -> dict[str, Any]:
        assert self.best is not None
        return {
            "memory": asdict(self.memory),
            "rounds": [asdict(each) for each in self.rounds],
            "best": self.best.state(),
            "warm": self.master.warm,
            "valid cuts": self.master.cuts,
            "counterexamples": self.auditor.counterexamples,
            "steps": dict(self.engine.steps_taken),
            "proof's work left": self.prover.budget and self.prover.budget.work,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.master.warm = state["warm"].numpy()
        self.rounds = [Round(**fields) for fields in state.get("progress", state)["rounds"]]
        if "valid cuts" not in state:
            plan, self.auditor.counterexamples = handed_over(state, self.auditor.counterexamples)
            self._consider(self.space.point(plan))
            return
        self.memory = type(self.memory)(**state["memory"])
        self.best, self.master.cuts = Incumbent.restored(state["best"]), cuts_from(state["valid cuts"])
        self.auditor.counterexamples = state["counterexamples"].numpy()
        self.engine.steps_taken.clear()
        self.engine.steps_taken.update(state["steps"])
        if (work := state.get("proof's work left")) is not None and not self.prover.required:
            self.prover.budget = Budget(work)
