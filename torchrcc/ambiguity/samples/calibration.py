"""The radius chosen by a test: plans are made for ever smaller balls, until one fails on held-out rows.

The radii are fixed in advance, and no plan depends on a held-out row. So a false pass needs the first unsafe
plan to pass its own test, and the tests need no correction for their number. The objective's level is chosen
among the plans, so each plan's level gets only its share of the error rate.
"""

from __future__ import annotations

from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.messages import Knowledge, ProofBudget
from torchrcc.ambiguity.oracle import Calibration, Trial
from torchrcc.ambiguity.samples.auditor import above_rounding, finite_level
from torchrcc.ambiguity.samples.ball import Loss
from torchrcc.ambiguity.samples.binomial import level_of, most_failures, rows_needed
from torchrcc.ambiguity.samples.held_out import check_testable, too_few_rows
from torchrcc.ambiguity.samples.oracle import BallOracle
from torchrcc.ambiguity.samples.prover import marked
from torchrcc.ambiguity.samples.rows import Samples
from torchrcc.ambiguity.samples.swarm import MoveSwarm
from torchrcc.ambiguity.undefined import as_worst
from torchrcc.errors import InputError
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.formatting import number
from torchrcc.results.result import Distribution, Result, Status
from torchrcc.results.sample_use import SampleUse

# The sum of the distances moved, in standard units. The room that a test needs is about √(δN) rows, each
# 1 / √(δN) from the limit, so the sum at which it starts to fail is of order 1, whatever δ and N are.
_BUDGETS = 128, 32, 16, 8, 4, 2, 1, 0.25, 0
# The first ball can move a whole tail at least this far, in case the later rows have drifted.
_FIRST_SHIFT = 2


class HeldOutTest(Calibration):
    roughness = 25  # that makes 0.05% by default, and the rows' own noise is far greater
    oracles: list[BallOracle]

    def __init__(self, samples: Samples, swarm: MoveSwarm) -> None:
        self.samples, self.swarm, self.table, self.losses = samples, swarm, swarm.table, swarm.table.losses
        self.scenarios = torch.from_numpy(samples.held_out)
        radii = [budget / len(samples.rows) for budget in _BUDGETS]
        radii[0] = max(radii[0], _FIRST_SHIFT * max(self.losses.deltas.values(), default=0.0))
        # What the searches miss at one radius they miss at all, so enclosures look for it at the first.
        self.oracles = [
            BallOracle(samples, swarm, radius, exact=False, refutes=index == 0)
            for index, radius in enumerate(radii)
        ]

    def _error(self, name: str) -> float:
        """Returns a risk's share of the error rate. Tests and levels have half each, if there are both."""
        error = (1 - self.samples.confidence) / (2 if self.losses.chance and self.losses.has_objective else 1)
        return error / len(self.oracles) if name == OBJECTIVE else error

    def _allowed(self) -> dict[str, int]:
        """Returns the most held-out rows that may fail, for each risk."""
        count = len(self.samples.held_out)
        return {
            name: most_failures(count, delta, self._error(name)) for name, delta in self.losses.deltas.items()
        }

    def check(self, has_x0: bool) -> None:
        check_testable(self.losses)
        if has_x0:
            raise InputError(
                "x0 cannot be used with a SampleSet that has no radius: it may have been fitted to the rows "
                "that are held out. Leave it out, or give a radius."
            )
        if min(self._allowed().values()) >= 0:
            return
        samples, deltas = self.samples, self.losses.deltas
        needed, name = max((2 * rows_needed(deltas[each], self._error(each)) - 1, each) for each in deltas)
        told = too_few_rows(
            name, deltas[name], samples.confidence, needed, len(samples.rows) + len(samples.held_out)
        )
        raise InputError(
            f"{told} Half of them are held out. Add rows, allow a larger delta, or give a radius."
        )

    def _held_out(self, name: str, plan: Tensor) -> np.ndarray:
        return as_worst(Loss(self.table, name, plan).as_given(self.samples.held_out)).max(1)

    def _use(self, index: int) -> SampleUse:
        samples = self.samples
        return SampleUse(
            self.oracles[index].radius, len(samples.rows), len(samples.held_out), samples.confidence
        )

    def test(self, index: int, audit: Audit) -> Trial:
        allowed, level = self._allowed(), audit.loss
        failures = {name: int((self._held_out(name, audit.plan) > 0).sum()) for name in self.losses.chance}
        passed = all(count <= allowed[name] for name, count in failures.items())
        if self.losses.has_objective:
            # The worse of the two levels, so that it holds for the ball as well as for data like these.
            losses = self._held_out(OBJECTIVE, audit.plan)
            tested = level_of(losses, allowed[OBJECTIVE])
            level = max(level, above_rounding(tested, Loss(self.table, OBJECTIVE, audit.plan)))
            failures = {OBJECTIVE: int((losses > level).sum())} | failures
        use = replace(self._use(index), passed=passed, failures=failures, allowed=allowed)
        return Trial(passed, level, asdict(use))

    def chosen(self, audit: Audit, trial: Trial, knowledge: Knowledge, budget: ProofBudget | None) -> Audit:
        radius = trial.figures["radius"]
        if trial.loss > audit.loss:
            oracle, own = BallOracle(self.samples, self.swarm, radius), audit.risks[OBJECTIVE]
            risk = oracle.risk(audit.plan, OBJECTIVE, finite_level(trial.loss), knowledge)
            # A higher level is missed no more often, so the first bound stands if this search was cut short.
            risk = replace(risk, delta=own.delta, upper=max(min(risk.upper, own.upper), risk.lower))
            worst = Distribution(risk.atoms, risk.weights)
            audit = replace(audit, loss=trial.loss, risks=audit.risks | {OBJECTIVE: risk}, distribution=worst)
        return audit if budget is None else marked(audit, radius, budget.required)

    def explained(self, result: Result, index: int, trial: Trial | None) -> Result:
        use, notes = self._use(index) if trial is None else SampleUse(**trial.figures), []
        if result.status is Status.INFEASIBLE and trial is None:
            notes.append("No plan meets the constraints, even on the rows themselves.")
        elif result.status is Status.INFEASIBLE and not use.passed:
            notes.append(
                f"No plan passed the test on the held-out rows: even the most cautious one, for the radius "
                f"{number(use.radius, 4)}, failed too often there. Add rows, allow a larger delta, "
                "or check whether the later rows differ from the earlier."
            )
        return self.samples.explained(replace(result, notes=(*result.notes, *notes)), use, self.table)
