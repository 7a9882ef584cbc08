"""What every outer loop shares: its parts, its limits, and its checkpoints."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchrcc.diffusion.engine import Engine, Interrupted
from torchrcc.model.traced import TracedProblem
from torchrcc.planning.auditor import Auditor
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.master import Master
from torchrcc.planning.options import Hooks, Options
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.planning.proofs import Prover
from torchrcc.results.result import Result, Round


class Loop(ABC):
    memory: Any  # a dataclass of the loop's own counts, which a checkpoint keeps

    def __init__(self, problem: TracedProblem, options: Options, hooks: Hooks, engine: Engine) -> None:
        self.problem, self.options, self.hooks, self.engine = problem, options, hooks, engine
        self.space = PlanSpace(problem, engine.compiles_polish)
        self.master = Master(self.space, engine)
        with engine.uninterrupted():
            self.auditor = Auditor(problem, engine, options.prove)
        self.prover = Prover(self.auditor, options, engine)
        self.rounds: list[Round] = []
        self.best: Incumbent | None = None

    @abstractmethod
    def _round(self) -> Result | None:
        """One global search of D_k and all that follows from it. Returns the result once there is one."""

    @abstractmethod
    def _stopped(self, note: str) -> Result:
        """The best that there is, when a limit ends the run."""

    def solve(self) -> Result:
        stored = self.hooks.store.load() if self.hooks.store else None
        if stored is not None:
            self._restore(stored)
        try:
            while len(self.rounds) < self.options.max_rounds:
                self.engine.reseed(len(self.rounds) + 1)
                self.auditor.random = np.random.default_rng([self.engine.seed, 3, len(self.rounds) + 1])
                if (result := self._round()) is not None:
                    return result
                if self.hooks.store:
                    self.hooks.store.save(self._state())
            note = f"The limit of {self.options.max_rounds} rounds was reached."
        except Interrupted:
            note = "The time limit or a signal ended the run."
        with self.engine.uninterrupted():
            return self._stopped(note)

    def _tolerance(self, value: float) -> float:
        spread = self.memory.spread
        return self.options.tolerance * min(abs(value), spread) + 1e-9 * spread

    def _record(self, model_loss: float, bounds: dict[str, tuple[float, float]]) -> None:
        sign, best = self.problem.sign, self.best
        guaranteed = sign * best.audit.loss if best is not None and best.feasible else None
        self.rounds.append(Round(len(self.rounds) + 1, sign * model_loss, guaranteed, bounds))
        if self.hooks.listen:
            self.hooks.listen(self.rounds[-1])

    def _state(self) -> dict[str, Any]:
        assert self.best is not None
        return {
            "memory": asdict(self.memory),
            "rounds": [asdict(each) for each in self.rounds],
            "best": self.best.state(),
            "warm": torch.from_numpy(self.master.warm.copy()),
            "cuts": {name: cuts.state() for name, cuts in self.master.cut_sets.items()},
            "adversaries": {name: adversary.state() for name, adversary in self.auditor.adversaries.items()},
            "steps": dict(self.engine.steps_taken),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.memory = type(self.memory)(**state["memory"])
        self.rounds = [Round(**fields) for fields in state["rounds"]]
        self.best, self.master.warm = Incumbent.restored(state["best"]), state["warm"].numpy()
        for name, cuts in self.master.cut_sets.items():
            cuts.restore(state["cuts"][name])
        for name, adversary in self.auditor.adversaries.items():
            adversary.restore(state["adversaries"][name])
        self.engine.steps_taken.clear()
        self.engine.steps_taken.update(state["steps"])
