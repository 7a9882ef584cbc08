"""What one plan guarantees, in closed form. Each upper bound allows for rounding, and so is its own proof."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.audit import Audit, holds_objective, notes_on_risk, rounded_to_delta
from torchrcc.ambiguity.linear.planes import Count, LinearLosses, Planes
from torchrcc.ambiguity.linear.regions import Points
from torchrcc.ambiguity.moments.closed.worst_cases import Member, PlaneRisk, WorstCases
from torchrcc.ambiguity.moments.risks import no_distribution
from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.interval import Interval
from torchrcc.enclosure.pointwise import UncoveredError
from torchrcc.enclosure.program import Program
from torchrcc.enclosure.taylor import Taylor
from torchrcc.graph.structure import joined
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Certificate, Distribution, Risk

_HAIR = 1e-8  # of a plane's spread: a failing atom is so far above 0, which is far more than a solver's error
_ROUNDING = 1e-12  # relative, in a risk
# The objective's guarantee is taken for this much less than δ, relatively, so that it is confirmed even where
# that needs a solver.
_ROOM = 1e-7
_MET = 1e-5  # relative: bounds that are this near leave a search nothing to add
_HAIRLINE = 1e-7  # of a plane's bulk: the tolerance of the local solvers
_PRESSING = 0.5  # of δ: for a lesser risk, no great effort goes into the distribution that reaches it


class Closed(NamedTuple):
    audit: Audit
    unsettled: frozenset[str]  # the losses whose bounds have not met


def mass_for_each(share: float, count: Count, is_mean: bool) -> float:
    """Returns a probability for each plane's region, which makes the highest of the planes safe.

    Risks add, by Bonferroni's inequality. The mean of a maximum is bounded only by the support.
    """
    if is_mean:
        return share if count.total == 1 else 0.0
    return share / max(count.uncertain, 1)


class ClosedAuditor:
    def __init__(self, linear: LinearLosses, cases: WorstCases, insists: bool) -> None:
        """If it `insists`, it spares no effort on the distribution of any risk."""
        self.linear, self.losses, self.cases, self._insists = linear, linear.losses, cases, insists
        self._latest: dict[tuple[bytes, float | None], Closed] = {}

    def audit(self, plan: Tensor, level: float | None = None) -> Closed:
        """Returns the audit of the linear losses. With a `level`, a value at risk is not sought."""
        key = plan.numpy().tobytes(), level
        if key not in self._latest:
            self._latest = {key: self._audit(plan, level)}
        return self._latest[key]

    def _audit(self, plan: Tensor, level: float | None) -> Closed:
        losses, planes = self.losses, self.linear.at(plan)
        levels = {name: 0.0 for name in self.linear.counts if name != OBJECTIVE}
        audit, unsettled = Audit(plan), set()
        if OBJECTIVE in self.linear.counts:
            if level is not None and losses.measure == "var":
                audit = Audit(plan, level)
            else:
                audit, is_reached = self._guarantee(
                    plan, planes.take(planes.of_entries(losses.entries[OBJECTIVE]))
                )
                unsettled |= set() if is_reached else {OBJECTIVE}
            if losses.measure == "var":
                levels = {OBJECTIVE: audit.loss} | levels
        risks = self.risks(plan, levels)
        unsettled |= {
            name
            for name, risk in risks.items()
            if not is_settled(risk) or self._may_be_rounding(planes, name, risk)
        }
        proved = holds_objective(risks[OBJECTIVE]) if OBJECTIVE in risks else audit.certificate is not None
        return Closed(
            Audit(
                plan,
                audit.loss,
                risks,
                audit.distribution,
                certificate=audit.certificate,
                objective_proved=proved,
            ),
            frozenset(unsettled),
        )

    def _may_be_rounding(self, planes: Planes, name: str, risk: Risk) -> bool:
        """Returns whether a loss is unsafe only by so little that a search should look at the cause."""
        if risk.delta is None or risk.lower <= risk.delta or name == OBJECTIVE:
            return False
        own = planes.take(planes.of_entries(self.losses.entries[name]))
        return bool((own.offsets + self.cases.support.peaks(own.slopes) <= _HAIRLINE * own.bulk).all())

    def spreads(self, planes: Planes) -> np.ndarray:
        """Returns about how much each plane varies with the scenario."""
        return abs(planes.slopes) @ self.cases.marginals.deviations

    def loss(self, planes: Planes, checking: bool = False) -> tuple[float, int]:
        """Returns the objective's guarantee and its highest plane.

        Unless `checking`, it leaves a check room.
        """
        losses, share = self.losses, self.losses.share(OBJECTIVE)
        mass = mass_for_each(share, _count(planes), losses.is_mean(OBJECTIVE))
        region = self.cases.region(mass if checking or mass == 1 else mass * (1 - _ROOM))
        peaks = planes.offsets + region.peaks(planes.slopes) + (1 if checking else 2) * planes.errors
        return float(peaks.max()), int(peaks.argmax())

    def _guarantee(self, plan: Tensor, planes: Planes) -> tuple[Audit, bool]:
        """Returns the objective's guarantee with its worst distribution, and whether that reaches it."""
        cases, share = self.cases, self.losses.share(OBJECTIVE)
        loss, highest = self.loss(planes)
        if not math.isfinite(loss):
            return Audit(plan), False
        slope = planes.slope(highest)
        scenario = cases.region(share).worst(slope)
        member = cases.reaching(scenario, share, slope, insist=True)
        shortfall = loss - (planes.offsets + planes.slopes @ scenario).max()
        is_reached = (
            member is not None
            and shortfall <= _MET * min(self.spreads(planes).max(), abs(loss)) + 4 * planes.errors.max()
        )
        atoms, weights = self._shown(member or cases.member)
        certificate = None if self.losses.measure == "var" else Certificate(loss, 0.0, ())
        return Audit(plan, loss, distribution=Distribution(atoms, weights), certificate=certificate), bool(
            is_reached
        )

    def risks(self, plan: Tensor, levels: Mapping[str, float]) -> dict[str, Risk]:
        """Returns the risk that each of these losses is above its level."""
        planes, failures = self.failures(plan, levels)
        risks = {}
        for name, level in levels.items():
            own = planes.of_entries(self.losses.entries[name])
            risks[name] = self._risk(name, level, planes, own, failures)
        return risks

    def failures(self, plan: Tensor, levels: Mapping[str, float]) -> tuple[Planes, list[PlaneRisk]]:
        """Returns the planes of these losses, less their levels, and how likely each is to be above 0."""
        of_entries = np.full(self.losses.count, np.nan)
        for name, level in levels.items():
            of_entries[self.losses.entries[name]] = level
        planes = self.linear.at(plan)
        planes = planes.take(~np.isnan(of_entries[planes.entries]))
        with np.errstate(invalid="ignore"):
            offsets = np.nan_to_num(
                planes.offsets - of_entries[planes.entries], nan=np.inf, posinf=np.inf, neginf=-np.inf
            )
        planes = planes._replace(offsets=offsets)
        peaks = offsets + self.cases.support.peaks(planes.slopes, -offsets - planes.errors)
        never = peaks + planes.errors <= 0
        doubtful = ~never & (peaks - planes.errors <= 0)
        if doubtful.any():
            names = {self.losses.owners[entry] for entry in planes.entries[doubtful]}
            never |= (self._tops_by_intervals(plan, names) <= of_entries)[planes.entries]
        failures = [PlaneRisk(0.0 if safe else 1.0) for safe in never]
        rest = np.flatnonzero(~never & np.isfinite(offsets))
        if len(rest):
            hairs = np.minimum(_HAIR * self.spreads(planes), peaks / 2) + 2 * planes.errors
            for index, failure in zip(rest, self.cases.failures(planes.take(rest), hairs[rest]), strict=True):
                failures[index] = failure
        return planes, failures

    def upper(self, name: str, planes: Planes, failures: Sequence[PlaneRisk]) -> float:
        """Returns a bound on the risk that any of a loss's planes fails.

        They are among those of `failures`.
        """
        own, delta = planes.of_entries(self.losses.entries[name]), self.losses.deltas.get(name, 0.0)
        # Rounding is bounded only within the box that is searched, so no risk is known to be below the rest.
        tails, covariance = self.cases.system.tails, self.cases.covariance
        least = tails.mass if tails else 0.0
        upper = min(math.fsum(max(each.upper, least) for each in failures[own]) * (1 + _ROUNDING), 1.0)
        upper = rounded_to_delta(upper, delta)
        if upper > delta > 0 and covariance is not None and not covariance.is_tight:
            # A bound that is not tight depends on how it was sought, so the way of the plan's own is tried
            # too.
            planes = planes.take(own)
            mass = mass_for_each(delta, _count(planes), is_mean=False)
            for region in map(self.cases.region, (mass * (1 - _ROOM), mass)):
                if (planes.offsets + planes.errors + region.peaks(planes.slopes) <= 0).all():
                    return delta
        return upper

    def _tops_by_intervals(self, plan: Tensor, names: Collection[str]) -> np.ndarray:
        """Returns a bound on each entry of some losses, which allows for rounding only where there is any.

        So it can show that a limit which is met exactly, such as x = 3 against w ≤ 3, always holds.
        """
        support, ranges = self.cases.support, self.cases.ranges
        ends = (
            [support.scenarios] * 2
            if isinstance(support, Points)
            else [ranges.bottom[None], ranges.top[None]]
        )
        span = Interval.of(*(torch.tensor(end).T[:, None].contiguous() for end in ends))
        tops, chosen = (
            np.full(self.losses.count, np.inf),
            [name for name in self.losses.entries if name in names],
        )
        with suppress(UncoveredError):
            program = Program(joined([self.losses.graphs[name] for name in chosen]), [plan], plan.device)
            values = program(
                Enclosure(span, Taylor.of(span), torch.zeros_like(span.lower)), Cases(len(ends[0]), 0)
            )
            entries = [entry for name in chosen for entry in self.losses.entries[name]]
            tops[entries] = values.span.upper.flatten(1).amax(1).numpy()
        return tops

    def _risk(self, name: str, level: float, planes: Planes, own: slice, failures: list[PlaneRisk]) -> Risk:
        upper, delta = self.upper(name, planes, failures), self.losses.deltas.get(name)
        likeliest = max(range(own.start, own.stop), key=lambda index: failures[index].mass)
        (_, scenario, mass), member = failures[likeliest], None
        if scenario is not None:
            insist = self._insists or upper > _PRESSING * (delta or 0.0)
            member = self.cases.carrying(scenario, mass, planes.slope(likeliest), insist)
        member = member or self.cases.member
        atoms, weights = self._shown(member)
        failing = torch.zeros(len(weights), dtype=torch.bool)
        if member is not None and any(each.upper for each in failures[own]):
            values = planes.slopes[own] @ member.table.T + (planes.offsets - planes.errors)[own, None]
            failing = torch.from_numpy(((values > 0) & np.isfinite(values)).any(0))
        lower = min(rounded_to_delta(float(weights[failing].sum()), delta), upper)
        certificate, notes = Certificate(level, 0.0, ()), notes_on_risk(lower, upper, meets_nan=False)
        return Risk(lower, upper, True, atoms, weights, failing, delta, certificate, upper, notes)

    def _shown(self, member: Member | None) -> tuple[Mapping[str, Tensor], Tensor]:
        """Returns a member's atoms and weights, which are empty if there is none."""
        if member is not None:
            return member.atoms, torch.from_numpy(member.weights)
        empty = no_distribution(self.cases.system.layout)
        return empty.atoms, empty.weights


def _count(planes: Planes) -> Count:
    return Count(int((np.diff(planes.slopes.indptr) > 0).sum()), len(planes.offsets))


def is_settled(risk: Risk) -> bool:
    """Returns whether a risk has a distribution, and bounds that have met on one side of its δ."""
    delta = math.inf if risk.delta is None else risk.delta
    has_met = risk.upper - risk.lower <= _MET * (risk.upper + _MET) or risk.upper <= _MET * min(delta, 0.1)
    return bool(len(risk.weights)) and has_met and not risk.lower <= delta < risk.upper
