"""The parts of one run, which stay the same from its start to its end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torchrcc.ambiguity.certainty import Certainty
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import ProofBudget
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.ambiguity.sets import Demands
from torchrcc.diffusion.engine import Engine
from torchrcc.formulation.traced import TracedProblem
from torchrcc.planning.descent import Descent
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.landscape import PlanSwarm
from torchrcc.planning.master import Candidate, Master
from torchrcc.planning.options import Event, Hooks, Options
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.planning.starts import Starts
from torchrcc.planning.state import State
from torchrcc.results.result import BestPlan, Estimate


class Journal:
    """Keeps the newest state, in case a step is interrupted, and tells the listeners what is new in it."""

    def __init__(self, problem: TracedProblem, listen: Callable[[Event], None] | None) -> None:
        self._problem, self._listen = problem, listen or (lambda event: None)
        self.state: State | None = None

    def note(self, state: State) -> State:
        """Returns the state as it is."""
        before, self.state = self.state, state
        best = state.incumbent
        if best is not None and best.feasible and (before is None or best is not before.incumbent):
            self.note_plan(best)
        if before is not None and len(state.rounds) > len(before.rounds):
            self._listen(state.rounds[-1])
        return state

    def note_step(self, candidate: Candidate) -> None:
        if candidate.feasible:
            self.note_value(candidate.value)

    def note_value(self, loss: float) -> None:
        """Tells of a value that no audit stands behind."""
        self._listen(Estimate(self._problem.sign * loss))

    def note_plan(self, safe: Incumbent) -> None:
        x = self._problem.variables.unpack(safe.audit.plan)
        self._listen(BestPlan(x, self._problem.sign * safe.audit.loss, safe.audit.risks))


@dataclass(frozen=True)
class Run:
    problem: TracedProblem
    options: Options
    hooks: Hooks
    engine: Engine
    space: PlanSpace
    losses: Losses | None  # None if nothing is at risk
    oracle: Oracle
    swarm: PlanSwarm
    proofs: ProofBudget | None  # None if none is to be tried
    journal: Journal
    starts: Starts  # of a solve

    @staticmethod
    def of(problem: TracedProblem, options: Options, hooks: Hooks, engine: Engine) -> Run:
        """Every rank makes one, since that registers the swarms which they share."""
        space = PlanSpace(problem, engine.solving and bool(engine.compile))
        example = space.plan(space.probes[0]), problem.support.centre
        demands = Demands(
            options.proof_required,
            options.method,
            options.start,
            options.tolerance,
            options.presolve,
            bool(options.prove),
        )
        losses: Losses | None = None
        if problem.at_risk:
            losses = Losses(problem.at_risk, example, engine.fallback, problem.deltas, problem.measure)
            oracle = problem.ambiguity.oracle(losses, engine, demands)
        elif problem.support.layout.size:
            unused = problem.ambiguity.oracle(
                Losses(problem.losses, example, engine.fallback), engine, Demands(presolve=options.presolve)
            )
            oracle = Certainty(unused)
        else:
            oracle = Certainty(None)
        return Run(
            problem=problem,
            options=options,
            hooks=hooks,
            engine=engine,
            space=space,
            losses=losses,
            oracle=oracle,
            swarm=PlanSwarm(space, losses, engine),
            proofs=ProofBudget(options.proof_required, options.proof_time_limit) if options.prove else None,
            journal=Journal(problem, hooks.listen),
            starts=Starts.none(space),
        )

    def master(self, state: State) -> Master:
        """Returns the master problem under the valid cuts."""
        return Master(self.space, self.losses, self.engine, state.knowledge.cuts, state.warm)

    def descent(self, state: State) -> Descent:
        return Descent(self.master(state), self.oracle, state.tolerance, self.journal.note_step)
