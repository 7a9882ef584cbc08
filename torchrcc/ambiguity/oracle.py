"""The oracle: all that the planner asks about the uncertainty. It is the paper's subproblem M_k.

The master problem proposes plans, and the oracle answers with cuts. `separate` does so cheaply, at every step
of a descent. `audit` bounds every risk of a plan, and a result rests on that alone: a poor cut can cost a
better plan, but never safety.

A new kind of set writes those two and `start`. Every other method has a default.

An oracle keeps nothing from one call to the next. What it learns goes into the `Knowledge` that it returns.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.cuts import Cut, size_of_terms
from torchrcc.ambiguity.linear.closed_forms import ClosedForms, Derivatives
from torchrcc.ambiguity.losses import Losses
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
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Result, Risk

LEAST_MARGIN = 1e-9  # of a loss's terms: ten times the tolerance of the linear programmes


def by_name(columns: np.ndarray, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """Returns the columns of a table, split among named arrays in their order."""
    ends = np.cumsum([0, *map(math.prod, shapes.values())])
    return {
        name: columns[:, start:end].reshape(len(columns), *shape)
        for (name, shape), start, end in zip(shapes.items(), ends, ends[1:], strict=False)
    }


class Oracle(ABC):
    losses: Losses
    # Whether the worst case has many local optima in the plan even where the model is convex. The planner
    # then searches for longer, and tries the neighbours of each round's best optimum, even a poor one.
    rugged = False
    has_derivatives = False  # whether the multipliers of its cuts are those of the true optimum
    calibration: Calibration | None = None  # if a solve is to choose the set's size by a test
    closed_forms: ClosedForms | None = None  # if it has any, for losses that are linear in the scenario

    # The three that every oracle has.

    @abstractmethod
    def start(self) -> Knowledge:
        """Returns what is known before any plan. With the `guides`, its cuts must bound the objective."""

    @abstractmethod
    def separate(self, query: Query) -> Separation:
        """Returns cuts against the proposed plan. It may miss failures that only an audit finds."""

    @abstractmethod
    def audit(
        self, plan: Tensor, knowledge: Knowledge, level: float | None = None, hope: Hope | None = None
    ) -> Audited:
        """Returns bounds on every risk, and what the objective is guaranteed to be.

        With a `level`, a value at risk is not sought: the objective's risk is that of exceeding the level.
        With a `hope`, the audit may end as soon as the plan is seen to be unsafe, or worse than hoped.
        It must return even if the run is stopped, with bounds that are as wide as they need be.
        """

    # Judging a plan.

    def blank(self) -> Knowledge:
        """Returns what an audit alone needs. It spares the work of `start`."""
        return Knowledge()

    def check(self) -> None:  # noqa: B027
        """Raises an InputError if the set is empty. It is the only call if no loss is at risk."""

    def risk(self, plan: Tensor, name: str, level: float, knowledge: Knowledge) -> Risk:
        """Returns the risk that one loss is above `level`, which is 0 for a chance constraint.

        The `Risk` has no δ.
        """
        audit = self.audit(plan, knowledge, level if name == OBJECTIVE else None).audit
        return replace(audit.risks[name], delta=None)

    def prove(self, audit: Audit, knowledge: Knowledge, budget: ProofBudget, level: float | None) -> Proof:
        """Returns the audit with what can be proved of it. A mean that is within `level` stays within it."""
        return Proof(audit, knowledge)

    def explained(self, result: Result, knowledge: Knowledge) -> Result:
        """Returns the result with the set's own wording and notes."""
        return result

    def explained_risk(self, risk: Risk) -> Risk:
        """Returns the worst-case probability of an event, with the set's own notes."""
        return risk

    # Steering the global search.

    def guides(
        self, knowledge: Knowledge, best: Tensor | None, local: Sequence[Cut], afresh: bool
    ) -> list[Cut]:
        """Returns cuts that steer the global search where valid ones are lacking. They bound nothing.

        `local` are the local cuts of the `best` plan so far. `afresh` says that the last round found nothing
        new, so that guides which lead elsewhere are wanted.
        """
        return []

    @property
    def is_cautious(self) -> bool:
        """Whether its cuts may exclude a safe plan. Then they bound nothing, and show no infeasibility."""
        return False

    def cost_of_room(self, proposal: Proposal) -> float:
        """Returns what an optimum of the valid cuts has paid because they were made for a little under δ."""
        return 0.0

    # Steering a descent.

    def allocations(self, first_round: bool) -> list[Any]:
        """Returns the allocations with which to descend from a new candidate. The best end is kept."""
        return [None]

    def safe_allocation(self) -> Any:
        """Returns an allocation that gives a safe plan in a few steps, at some cost, if there is one."""
        return None

    def settle(self, query: Query) -> tuple[Knowledge, Any]:
        """A descent has settled. Returns what is worth keeping of it, and a better allocation or None."""
        return query.knowledge, None

    def margins(self, query: Query) -> np.ndarray | None:
        """Returns how much room to leave on each entry, so that an audit can pass, or None for no room."""
        if not self.losses.chance:
            return None
        margins = LEAST_MARGIN * size_of_terms(query.knowledge.cuts, self.losses, query.proposal.plan)
        margins[self.losses.entries.get(OBJECTIVE, range(0))] = 0
        return margins

    def neighbours(self, query: Query) -> list[Neighbour]:
        """Returns other allocations to try from a local optimum."""
        return []

    def derivatives(self, audit: Audit, binding: Sequence[PricedCut]) -> Derivatives:
        """Returns the best objective's derivatives in δ and in the set's figures, if it `has_derivatives`."""
        return {}

    # Checkpoints.

    def stored(self, memory: Any) -> Any:
        """Returns a memory as dicts, lists and tuples of arrays, numbers and strings."""
        return memory

    def restored(self, stored: Any) -> Any:
        """Returns the memory that was stored."""
        return stored

    def upgraded(self, checkpoint: dict[str, Any]) -> Knowledge:
        """Returns the knowledge in a checkpoint of format 4 or earlier, which had no place for a memory."""
        return self.start()


class Trial(NamedTuple):
    """How a plan fared in a calibration's test."""

    passed: bool
    loss: float  # that the test shows it to guarantee
    figures: dict[str, Any]  # the calibration's own, of numbers and strings


class Calibration(ABC):
    """Sets that were fixed in advance, and a test of their plans on data that shaped none of them."""

    oracles: Sequence[Oracle]  # the most cautious first
    roughness: float  # how many times the usual tolerance suffices for a plan that is to be tested
    scenarios: Tensor  # of the test, one a row

    @abstractmethod
    def check(self, has_x0: bool) -> None:
        """Raises an InputError if the test could show nothing."""

    @abstractmethod
    def test(self, index: int, audit: Audit) -> Trial:
        """Returns how the plan for one of the sets fares."""

    @abstractmethod
    def chosen(self, audit: Audit, trial: Trial, knowledge: Knowledge, budget: ProofBudget | None) -> Audit:
        """Returns the chosen plan's audit, for the loss that its trial shows.

        With no `budget`, nothing is proved.
        """

    @abstractmethod
    def explained(self, result: Result, index: int, trial: Trial | None) -> Result:
        """Returns the result with the test's figures.

        With no `trial`, its plan is for set `index`, untested.
        """
