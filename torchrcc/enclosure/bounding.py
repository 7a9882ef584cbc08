"""A lower bound of the dual function q on each box of a batch, and where to divide those that fall short."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from enum import Enum, auto
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchrcc.enclosure.budget import Budget, boxes_worth_a_batch
from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure, concatenate, scenario_at
from torchrcc.enclosure.program import Program
from torchrcc.enclosure.relaxation import relax
from torchrcc.enclosure.taylor import Taylor, quadratic_length
from torchrcc.graph.graph import Graph

_SLOTS = 12  # a box is divided into cases only if it has at most this many open switches
_MOST_CONSTRAINTS = 24
_MOST_DECISIONS = 12
_USABLE = 1e90  # larger models are left to their intervals
_OWN_OPERATIONS = 6  # for q and the constraints, beside those of the recorded functions


class Region(Enum):
    """What is bounded from below, and where."""

    SUPPORT = auto()  # q, on the support
    FAILING = auto()  # q, on the part of the support where an entry of the loss fails
    OVER_LOSS = auto()  # q − (loss − level), on the support


@dataclass(frozen=True)
class Boxes:
    """One a row. Each stands for its points in the support that fit `signs`, and at which `entry` fails."""

    lower: Tensor
    upper: Tensor
    entry: Tensor
    signs: Tensor
    bound: Tensor  # of q, from below

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, rows: Tensor) -> Boxes:
        return Boxes(*(getattr(self, field.name)[rows] for field in fields(self)))

    def with_switches(self, count: int) -> Boxes:
        return replace(self, signs=torch.nn.functional.pad(self.signs, (0, count - self.signs.shape[1])))

    def __add__(self, other: Boxes) -> Boxes:
        return Boxes(
            *(torch.cat([getattr(self, field.name), getattr(other, field.name)]) for field in fields(self))
        )


@dataclass(frozen=True)
class Assessment:
    """`bound` has a row for every box; the rest, only for those whose bound is below the target."""

    bound: Tensor
    suspects: Tensor  # scenarios at which q may be below the target
    scores: Tensor  # [box, variable]: what halving each is worth
    switch: Tensor  # the switch to decide instead, or −1


class Dual(Protocol):
    @property
    def custom(self) -> Program | None:
        """The recorded function that it runs, if any."""

    def __call__(self, scenario: Enclosure, cases: Cases) -> Enclosure: ...


class Subject(NamedTuple):
    """The loss whose failures are sought, and the scenarios among which they are."""

    names: list[str]  # of the parameters
    support: Graph  # scenario ↦ entries that are all ≤ 0 where a scenario counts
    loss: Graph  # (plan, scenario) ↦ entries
    plan: Tensor
    level: float  # an entry above it fails


class Bounder:
    """Bounds the function q, which is `dual`, on one `Region`.

    `unit` is q's usual size; it only guides the splitting of boxes.
    """

    def __init__(
        self,
        subject: Subject,
        dual: Dual,
        region: Region,
        device: torch.device,
        budget: Budget | None = None,
        unit: float = 1.0,
    ) -> None:
        self.region, self.budget, self.unit = region, budget or Budget(), unit
        self.variables = len(subject.names)
        self.names = subject.names
        self.level = subject.level
        self.dual = dual
        self.support = Program(subject.support, (), device)
        self.loss = Program(subject.loss, (subject.plan,), device) if region is not Region.SUPPORT else None
        self.entries = math.prod(self.loss.output.shape or ()) if self.loss else 1
        self.switches: int | None = None
        self.programs = [part for part in (self.support, self.loss, self.dual.custom) if part]
        width = max(self.variables, *(part.width for part in self.programs))
        # About how many numbers the largest tensor holds for each box.
        self.cost = max(width * quadratic_length(self.variables), (self.variables + 4) ** 3)
        self.operations = _OWN_OPERATIONS + sum(part.operations for part in self.programs)
        self.box_entries = _OWN_OPERATIONS * self.variables + sum(part.entries for part in self.programs)
        # So many boxes cost little more than one.
        self.few = boxes_worth_a_batch(self.operations, self.box_entries, quadratic_length(self.variables))

    def charge(self, boxes: int) -> None:
        """Count the work of enclosing so many boxes."""
        self.budget.enclose(self.operations, boxes * self.box_entries, quadratic_length(self.variables))

    def _enclose(
        self, scenario: Enclosure, entry: Tensor, cases: Cases
    ) -> tuple[Enclosure, Enclosure, Tensor]:
        """q, the constraints (≤ 0 at every point that counts), and the boxes that hold no such point."""
        constraints = [self.support(scenario, cases), scenario.lift(-1.0)]
        dual = self.dual(scenario, cases)
        safe = torch.zeros_like(entry, dtype=torch.bool)
        if self.loss is not None:
            loss = _picked(self.loss(scenario, cases), entry[None])
            if self.region is Region.FAILING:
                safe = loss.span.upper[0, 0] <= self.level
                constraints.insert(0, -loss + self.level)
            else:  # a loss that may be NaN has infinite ends, and so leaves no bound
                dual = dual + (-loss + self.level).map(lambda field: field[0])
        limits = concatenate(constraints + cases.constraints)
        return dual, limits, safe | (limits.span.lower[:, 0] > 0).any(0)

    def assess(self, boxes: Boxes, target: float, expired: Callable[[], bool]) -> Assessment:
        """The first call counts the switches, and its boxes have no signs."""
        slots = _SLOTS if self.switches is None else min(_SLOTS, self.switches)
        cases = Cases(len(boxes), slots, None if self.switches is None else boxes.signs.T, self.budget)
        scenario = Enclosure.of_boxes(boxes.lower, boxes.upper, slots)
        dual, limits, empty = self._enclose(scenario, boxes.entry, cases)
        assert self.switches in (None, cases.count)
        self.switches = cases.count
        bound = torch.where(empty, math.inf, dual.span.lower[0].maximum(boxes.bound))
        rows = (bound < target).nonzero()[:, 0]
        if not len(rows):
            return Assessment(bound, boxes.lower[:0], boxes.lower[:0], rows)

        def among(part: Enclosure, kept: Tensor) -> Enclosure:
            return part.map(lambda field: field.expand(*field.shape[:-1], cases.boxes)[..., kept])

        scenario, dual, limits = (among(part, rows) for part in (scenario, dual, limits))
        # Dropping a constraint is always safe. Those that hold all over the box go first.
        binding = limits.span.upper[:, 0] >= 0
        count = binding.sum(0)
        order = (~binding).byte().argsort(dim=0, stable=True)[: int(count.max().clamp(1, _MOST_CONSTRAINTS))]
        limits = _picked(limits, order)
        known = _usable(dual.model)
        usable = _usable(limits.model) & (limits.span.upper >= 0)

        def after_step(unsettled: int) -> bool:
            self.budget.relax(unsettled * (1 + self.variables + len(order)) * (1 + self.variables) ** 2)
            return expired()

        relaxed = relax(
            dual.model.where(known, dual.lift(0.0).model),
            limits.model.where(usable, dual.lift(-1.0).model),
            target,
            self.variables,
            after_step,
        )
        counts = known[0] | (relaxed.bound == math.inf)
        bound[rows] = bound[rows].maximum(torch.where(counts, relaxed.bound, -math.inf))

        shortfall = (target - bound[rows]).clamp(max=self.unit)
        scores = _scores(dual, limits, relaxed.multipliers.T[:, None] * usable, shortfall)
        scores = torch.nn.functional.pad(scores, (0, self.variables + slots - scores.shape[1]))
        by_variable = scores[:, : self.variables] + relaxed.looseness.nan_to_num(0.0).minimum(
            shortfall[:, None]
        )
        switch = torch.full_like(rows, -1)
        if cases.count:
            undecided = torch.cat(cases.open)[:, rows]
            worth, slot = scores[:, self.variables :].max(1)
            few = (undecided.sum(0) <= slots) & (count <= _MOST_DECISIONS)
            chosen = undecided & (undecided.cumsum(0) - 1 == slot)
            helps = few & chosen.any(0) & (worth > 0.1 * by_variable.sum(1))
            switch = torch.where(helps, chosen.byte().argmax(0), -1)
        short = bound[rows] < target
        suspects = torch.cat([scenario_at(scenario, relaxed.point * part)[short] for part in (1.0, 0.8, 0.0)])
        return Assessment(bound, suspects, by_variable[short], switch[short])


def _picked(vector: Enclosure, entries: Tensor) -> Enclosure:
    """For each box, its own entries of a vector. `entries` is [count, box]."""

    def pick(field: Tensor) -> Tensor:
        index = entries[:, None].expand(-1, field.shape[1], -1)
        return field.expand(-1, -1, entries.shape[1]).gather(0, index)

    return vector.map(pick)


def _usable(model: Taylor) -> Tensor:
    return model.sizes[2] + model.error < _USABLE


def _scores(dual: Enclosure, limits: Enclosure, multipliers: Tensor, shortfall: Tensor) -> Tensor:
    """How much of each box's shortfall is due to each variable and switch, roughly."""
    variables = dual.model.variables
    error = limits.model.error.clamp(max=_USABLE)
    moving = limits.model.sizes[0] + limits.model.sizes[1]
    # A constraint can be so loose that it has no multiplier. Then its error is all the more to blame.
    vagueness = error / (error + moving).clamp(min=1e-200)
    weight = (multipliers.nan_to_num(0.0) * error).maximum(vagueness * shortfall).minimum(4 * shortfall)
    total = limits.blame[:, :variables].sum(1, keepdim=True).clamp(min=1e-200)
    parts = (limits.blame / total * weight + 1e-3 * shortfall * limits.shares()) * (limits.span.upper >= 0)
    own = dual.blame * (4 * shortfall / dual.model.error.clamp(1e-200, 1e100)).clamp(max=1)
    return (parts.sum(0) + own + 1e-3 * shortfall * dual.shares()).nan_to_num(0.0).T
