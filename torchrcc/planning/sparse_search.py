"""D_k for a problem on a tape: its refinement, and its global search."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.events import SwarmProgress
from torchrcc.planning.scaling import Scaled
from torchrcc.planning.sparse_model import SparseModel
from torchrcc.solvers.hopping import MOST_FREE, Hopping
from torchrcc.solvers.local_problem import Refined
from torchrcc.solvers.successive import Effort, Structure, SuccessiveProgrammes

# Steps, and the precision as a share of the objective's size.
_ROUGH, _THOROUGH = (30, 1e-5), (100, 1e-8)
_WORK = 3_000_000_000  # of one search, in simplex iterations times non-zeros: about 8 s on one core
_MOST_EFFORT = 2  # a longer search would only delay the audit of what it has found
# A search has settled after so many hops with no gain, for each pair of variables of nonlinear terms.
_PATIENCE = 0.1
_RETURNS = 30  # or after so many, if the hops keep coming back to one optimum
_CLOSED = 1e-6  # of the objective's size: a gap to the bound that is only rounding


class SparseSearch:
    def __init__(
        self, model: SparseModel, problem: Scaled, structure: Structure, start: np.ndarray, engine: Engine
    ) -> None:
        self.model, self.problem, self.engine = model, problem, engine
        rows = problem(start)
        self.solver = SuccessiveProgrammes(problem, rows, structure, engine.check)
        self.start = Refined(start, rows, np.zeros(len(rows.values)))
        self.settled = False

    def refine(self, start: Refined, held: np.ndarray, thorough: bool) -> Refined:
        steps, precision = _THOROUGH if thorough else _ROUGH
        effort = Effort(steps, precision * self.problem.magnitude(start.rows))
        return self.solver.refine(start, ~held & (self.model.width > 0), effort)

    def hops(
        self, others: Sequence[np.ndarray], held: np.ndarray, effort: float, bound: float
    ) -> Iterator[Refined]:
        """Each better point, from the start and `others` on. No plan has a loss below `bound`."""
        problem, solver, free = self.problem, self.solver, ~held & (self.model.width > 0)
        hopping = Hopping(
            solver, self.model.sparsity.products, solver.structure.pattern, free, self.engine.random
        )
        best, self.settled = self.start, not hopping.count
        starts = [best, *(solver.at(np.where(held, best.point, each)) for each in others)]
        for done, found in enumerate(hopping.search(starts, problem.magnitude) if hopping.count else ()):
            if not done or found is not best:
                yield (best := found)
            self._report(best)
            gap = (problem.loss(best.rows) - bound) / problem.scales[0]
            closed = not best.rank[0] and gap <= _CLOSED * problem.magnitude(best.rows)
            patience = _PATIENCE * hopping.count**2 if hopping.rugged else _RETURNS
            self.settled = closed or hopping.stalls >= patience
            # What has been gained is audited soon, and a first look ends with its starts.
            paused = max(hopping.count // 2, _RETURNS) < hopping.stalls < done
            spent = (
                done >= len(starts) if effort < 1 else solver.steps.work > _WORK * min(effort, _MOST_EFFORT)
            )
            if self.settled or paused or (done and spent):
                break
        if hopping.count <= MOST_FREE:
            yield self.refine(best, held, thorough=True)

    def _report(self, best: Refined) -> None:
        engine, loss = self.engine, self.problem.loss(best.rows)
        engine.steps_taken["plan"] += 1
        if engine.listen is not None:
            engine.listen(
                SwarmProgress(
                    search="plan",
                    step=engine.steps_taken["plan"],
                    temperature=0.0,
                    best_value=loss,
                    violation=best.rank[0],
                    positions=torch.tensor(best.point[None]),
                    values=torch.tensor([loss]),
                )
            )
