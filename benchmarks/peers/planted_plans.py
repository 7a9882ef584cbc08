"""The best plan that SLSQP finds for a problem of `benchmarks/random_plans.py`, without torchrcc's solver.

Each limit either holds in every scenario or takes some of the risk, and every such choice is tried from
several starts, with Cantelli's and Boole's inequalities. The best plan is then refined against the
semidefinite bound. On a budget the first stage is exact: a limit that can fail at all has a risk of at
least a half. Elsewhere the bounds may be loose, so the plan is safe but another may be better.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from tests.reference.checks import evaluate
from tests.reference.models import cantelli
from tests.reference.random_plans import PlanCase
from tests.reference.referee import Standardised

STARTS = 8  # The ripple gives each of at most four variables two basins, and the limits close most of them.
PATIENCE = 2  # starts that end unsafe rule a choice out, since its limits are convex or nearly so
SEARCH = {"ftol": 1e-10, "maxiter": 30}  # SLSQP needs about 10 iterations, unless a kink makes it zigzag.
REFINEMENT = {"ftol": 1e-5, "maxiter": 10, "eps": 1e-3}  # All are coarse, or it chases the bound's own error.
ROOM = 1e-7  # in deviations, which SLSQP is asked to leave, since it ends just outside a constraint
RISK_ROOM = 4e-5  # as a share of δ, which covers the refinement's tolerance and the semidefinite bound's gap
BINDING = 1e-4  # A slack below this could improve the cost by far less than the 1e-3 that is tested.

Slack = Callable[[np.ndarray], np.ndarray]


class PlantedPlans:
    """A case as arrays. Each limit is affine in the plan y, in the unit box, and in the scenario z."""

    def __init__(self, case: PlanCase) -> None:
        self.case, self.problem, self.delta = case, case.problem, case.problem.delta * (1 - RISK_ROOM)
        known = self.problem.uncertainty
        item = known.parameters["w"]
        self.lengths = np.asarray(self.problem.variables["x"].upper, float)
        mean = np.asarray(item.mean, float)
        self.centre = {"w": torch.tensor(mean)}
        self.names = list(self.problem.formula(self.plan(0 * self.lengths), self.centre).chance)
        self.moments = None if known.support else Standardised(known, None)
        self.budget = -float(known.support(self.centre)) if known.support else None
        unit = self.moments.deviation if self.moments else np.asarray(item.upper) - mean
        scenarios = {"w": mean + unit * np.eye(len(mean) + 1, len(mean), -1)}

        def rows_at(y: np.ndarray) -> np.ndarray:
            values = evaluate(
                lambda w: torch.cat([*self.problem.formula(self.plan(y), w).chance.values()]), scenarios
            )
            return np.c_[values[0], (values[1:] - values[0]).T]

        origin, *ends = map(rows_at, np.eye(len(self.lengths) + 1, len(self.lengths), -1))
        self.terms = np.stack([origin, *(end - origin for end in ends)], axis=-1)
        self.terms /= np.linalg.norm(origin[:, 1:], axis=1)[:, None, None]
        self.groups = np.split(np.arange(len(origin)), len(self.names))

    def plan(self, y: np.ndarray) -> dict[str, torch.Tensor]:
        return {"x": torch.tensor(y * self.lengths)}

    def cost(self, y: np.ndarray) -> float:
        return float(self.problem.formula(self.plan(y), self.centre).objective)

    def rows(self, y: np.ndarray) -> np.ndarray:
        """A row h for each limit, which fails where h · (1, z) is above 0."""
        return self.terms @ np.r_[1, y]

    def peaks(self, rows: np.ndarray) -> np.ndarray:
        constants, slopes = rows[:, 0], rows[:, 1:]
        if self.moments:
            return constants + np.maximum(slopes * self.moments.lower, slopes * self.moments.upper).sum(1)
        shares = (self.budget - np.arange(slopes.shape[1])).clip(0, 1)
        return constants + np.sort(np.abs(slopes))[:, ::-1] @ shares

    def closed_slack(self, y: np.ndarray, risky: np.ndarray) -> np.ndarray:
        rows = self.rows(y)
        if not risky.any():
            return -self.peaks(rows)
        margins, slopes = -rows[:, 0], rows[:, 1:]
        if self.moments.known.all():
            variances = (slopes @ self.moments.second_moments[1:, 1:] * slopes).sum(1)
        else:
            variances = np.abs(slopes).sum(1) ** 2
        alone = np.where(risky, margins - cantelli(self.delta) * np.sqrt(variances), -self.peaks(rows))
        risks = risky * variances / (variances + margins.clip(0) ** 2)
        shared = [self._unused(risks[group].sum()) for group in self.groups if risky[group].sum() > 1]
        return np.r_[alone, shared]

    def _unused(self, risk: float) -> float:
        """It is positive where the risk is within δ. The root makes it nearly linear in the margins."""
        return np.sqrt(self.delta / risk) - 1

    def semidefinite_slack(self, y: np.ndarray, risky: np.ndarray) -> np.ndarray:
        rows = self.rows(y)
        taking = [group[risky[group]] for group in self.groups if risky[group].any()]
        unused = [self._unused(self.moments.bound(rows[group])[1]) for group in taking]
        return np.r_[-self.peaks(rows)[~risky], unused]

    def descend(self, slack: Slack, start: np.ndarray, options: dict[str, float]) -> np.ndarray:
        limits = {"type": "ineq", "fun": lambda y: slack(y) - ROOM}
        found = minimize(
            self.cost, start, method="SLSQP", bounds=Bounds(0, 1), constraints=limits, options=options
        )
        return found.x.clip(0, 1)

    def is_safe(self, y: np.ndarray) -> bool:
        return all(self.case.risk(self.plan(y), name) <= self.problem.delta for name in self.names)


def best_objective(case: PlanCase) -> float | None:
    """The cost of the best plan found that the case's own referee shows to be safe, if there is one."""
    model = PlantedPlans(case)
    starts = np.random.default_rng(0).uniform(size=(STARTS, len(model.lengths)))
    found = []
    for choice in product((False, True) if model.moments else (False,), repeat=len(model.terms)):
        risky = np.array(choice)
        slack = partial(model.closed_slack, risky=risky)
        safe = []
        for tried, start in enumerate(starts, 1):
            if slack(y := model.descend(slack, start, SEARCH)).min() >= 0:
                safe.append(y)
            if tried == PATIENCE and not safe:
                break
        if safe:
            found.append((min(safe, key=model.cost), risky))
    found.sort(key=lambda pair: model.cost(pair[0]))
    plans = [y for y, _ in found]
    if found:
        y, risky = found[0]
        slack = partial(model.semidefinite_slack, risky=risky)
        # A refinement takes dozens of semidefinite programmes, and gains nothing if the same limits bind.
        if (slack(y) < BINDING).sum() < (model.closed_slack(y, risky) < BINDING).sum():
            plans.append(model.descend(slack, y, REFINEMENT))
    return next((model.cost(y) for y in sorted(plans, key=model.cost) if model.is_safe(y)), None)
