"""Solve a problem exactly where it is convex, and say how much of the search that settles.

1. Each plane is held on its own region, for its loss's whole δ. If no constraint is joint, that optimum is
   safe.
2. If that plan is not safe, each δ is divided among its loss's planes, which always is.
3. If every region is necessary, the first optimum is also a bound on all safe plans. If not, the regions that
   are in doubt give way to scenarios that a member of the set was seen to have, and that optimum is the
   bound.

Where the safe plan meets the bound, nothing is left to search. Otherwise both go to the search.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.algebra.convexity import NotConvex
from torchrcc.ambiguity.linear.regions import Region
from torchrcc.ambiguity.messages import Knowledge
from torchrcc.errors import Interrupted
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.convex.backing_off import backed_off, plan_of
from torchrcc.planning.convex.counterpart import Counterpart
from torchrcc.planning.convex.duals import sensitivities
from torchrcc.planning.convex.model import Model
from torchrcc.planning.incumbent import Incumbent
from torchrcc.planning.judging import audited, with_certain_loss
from torchrcc.planning.run import Run
from torchrcc.planning.state import Presolved
from torchrcc.solvers.conic import Answer, ConeProgramme
from torchrcc.solvers.programmes import Failure

_BINDING = 1e-4  # of a plane's rise to its peak: one that is nearer to 0 is worth a costly member
_RESOLUTION = 1e-6  # of the objective's terms: a gap that the margins alone may leave
_CAUTIOUS = (
    "The set is too large to search, so the plan rests on closed forms alone. They are safe, but here not "
    "known to be exact: a better plan may exist."
)


class _Solved(NamedTuple):
    counterpart: Counterpart
    optimum: Answer
    plan: Incumbent  # near the optimum, and audited


def presolve(run: Run, knowledge: Knowledge) -> Presolved | None:
    """Returns None if the problem is not seen to be convex, or if the run was stopped too soon."""
    forms = run.oracle.closed_forms
    if not run.options.presolve or (run.losses is not None and forms is None):
        return None
    if forms is not None and run.losses is not None and not all(map(forms.region, run.losses.entries)):
        return None
    reach = forms.reach if forms else np.ones(run.problem.support.layout.size)
    model = Model.of(run.problem, run.losses, reach)
    with suppress(NotConvex, Interrupted):
        return model and _Presolver(run, model, knowledge).run()
    return None


class _Presolver:
    def __init__(self, run: Run, model: Model, knowledge: Knowledge) -> None:
        self._run, self.model, self._knowledge, self.forms = run, model, knowledge, run.oracle.closed_forms
        self.apart: dict[str, Region] = {}
        self.divided: dict[str, Region] = {}
        self.necessary: dict[str, Region] = {}
        for name in model.planes:
            assert self.forms is not None
            count, signs = model.count_of(name), model.signs_of(name)
            apart, divided = self.forms.region(name), self.forms.region(name, count)
            assert apart is not None and divided is not None
            self.apart[name], self.divided[name] = apart, divided
            if self.forms.is_necessary(name, count, signs):
                self.necessary[name] = apart

    def run(self) -> Presolved | None:
        first = self._solved(divided=False)
        if isinstance(first, Failure):
            return self._without_a_plan() if first is Failure.INFEASIBLE else None
        bound = self._bound(first.counterpart, first.optimum)
        bound = bound if bound is not None and math.isfinite(bound) else None
        best = first
        if self.divided != self.apart and not self._meets(first, bound):
            with suppress(Interrupted):
                if not isinstance(second := self._solved(divided=True), Failure):
                    best = min(first, second, key=lambda solved: solved.plan.rank)
        if not best.plan.feasible:
            return Presolved(None, bound)

        # Where branch and bound has met its limit on the exact counterpart, a search could not do better.
        has_integers = bool(self.model.problem.variables.integer.any())
        is_settled = self._meets(best, bound) or (
            has_integers and self.necessary == self.apart == self.divided
        )
        is_cautious = not is_settled and self.forms is not None and self.forms.is_last_resort
        route, slopes = _route(best.counterpart.programme()), None
        if self._run.oracle.has_derivatives:
            with suppress(Interrupted), self._run.engine.finishing():
                slopes = sensitivities(best.counterpart, best.optimum, self._run.losses, self.forms)
        return Presolved(
            best.plan, bound, is_settled or is_cautious, route, slopes, (_CAUTIOUS,) * is_cautious
        )

    def _meets(self, solved: _Solved, bound: float | None) -> bool:
        """Returns whether a plan is safe, and as good as the bound."""
        loss, terms = solved.plan.audit.loss, solved.counterpart.draft.cost.terms_at(solved.optimum.values)[0]
        allowed = self._run.options.tolerance * abs(loss) + _RESOLUTION * terms
        return solved.plan.feasible and bound is not None and loss - bound <= allowed

    def _optimum(self, counterpart: Counterpart) -> Answer | Failure:
        """After a stop it may take half of the grace, which leaves the rest for making its plan safe."""
        engine = self._run.engine
        with engine.finishing(engine.grace / 2):
            return counterpart.solve(self._run.options.tolerance / 2)

    def _solved(self, divided: bool) -> _Solved | Failure:
        regions = self.divided if divided else self.apart
        counterpart = Counterpart(self.model, regions)
        if isinstance(optimum := self._optimum(counterpart), Failure):
            return optimum
        self._run.journal.note_value(optimum.value)
        plan = plan_of(counterpart, optimum)
        if self.forms is not None and regions.keys() - {OBJECTIVE}:
            excess = partial(self.forms.excess, divided=divided)
            # Its solves add rows to the programme, and the optimum has no duals for those.
            with self._run.engine.finishing():
                plan = backed_off(counterpart.copy(), optimum, excess, self._run.options.tolerance / 2)
        return _Solved(counterpart, optimum, self._audited(plan))

    def _audited(self, plan: Tensor, in_full: bool = False) -> Incumbent:
        run = self._run
        audit = self.forms.audit(plan) if self.forms and not in_full else None
        audit = audited(run, plan, self._knowledge).audit if audit is None else with_certain_loss(run, audit)
        return Incumbent.of(audit, run.space, run.options.feasibility_tolerance)

    def _bound(self, counterpart: Counterpart, optimum: Answer, elastic: bool = False) -> float | None:
        """Returns a bound on every safe plan's loss, which is infinite if there is no such plan.

        The `optimum` is that of the regions apart or, if they leave no plan, of their `elastic` counterpart.
        """
        if self.necessary == self.apart:
            return math.inf if elastic else optimum.bound
        assert self.forms is not None
        model, slopes = self.model, self.model.slopes_at(optimum.values)
        central, highest = counterpart.heights(optimum.values)
        binds = highest >= -_BINDING * (highest - central)
        # A plane that does not bind here may yet bind at other integers.
        wanted = binds | model.problem.variables.integer.any().item()
        found = {}
        for name in model.planes.keys() - self.necessary.keys():
            for plane in model.planes[name][wanted[model.planes[name]]].tolist():
                if (scenario := self.forms.necessary_scenario(name, slopes[plane], binds[plane])) is not None:
                    found[plane] = scenario
        relaxation = Counterpart(model, self.necessary)
        planes = np.array(sorted(found), dtype=int)
        relaxation.cuts(planes, np.array([found[plane] for plane in planes]))
        with suppress(Interrupted):
            relaxed = relaxation.solve(self._run.options.tolerance / 2)
            if isinstance(relaxed, Answer):
                return relaxed.bound
            return math.inf if relaxed is Failure.INFEASIBLE else None
        return None

    def _without_a_plan(self) -> Presolved | None:
        """Returns the plan that breaks the constraints least, if no safe one can exist."""
        counterpart = Counterpart(self.model, self.apart, elastic=True)
        nearest = self._optimum(counterpart)
        if isinstance(nearest, Failure) or self._bound(counterpart, nearest, elastic=True) != math.inf:
            return None
        plan = self._audited(plan_of(counterpart, nearest), in_full=True)
        # A plan that passes shows the solver's verdict to have been its tolerance.
        return Presolved(plan, None, not plan.feasible, _route(counterpart.programme()))


def _route(programme: ConeProgramme) -> str:
    kind = "linear" if programme.is_linear else "cone" if len(programme.cones) else "quadratic"
    if programme.integer.any():
        solvers = "HiGHS" if programme.is_linear else "HiGHS and Clarabel"
        return f"The plan came from a {kind} programme with integers, by {solvers}."
    return f"The plan came from a {kind} programme, by {'HiGHS' if programme.is_linear else 'Clarabel'}."
