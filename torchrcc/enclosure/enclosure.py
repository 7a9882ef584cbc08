"""A tensor over each box of a batch: an interval and a Taylor model, each tightening the other."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrcc.enclosure.elementary import RECIPROCAL, Smooth
from torchrcc.enclosure.interval import Interval, join
from torchrcc.enclosure.taylor import Taylor, monomials, rounded_up

_HUGE = 1e100  # stands for an infinite error in `blame`


@dataclass(eq=False)
class Enclosure:
    """Each field has the tensor's own axes, then one of its own, then one over the boxes (or of length 1).

    `blame` shares the model's error among the variables, and then again among the open switches (see
    `Cases`). It only guides the splitting of boxes: no bound rests on it.
    """

    span: Interval
    model: Taylor
    blame: Tensor
    value: Tensor | None = None  # of a constant

    @staticmethod
    def constant(value: Tensor) -> Enclosure:
        return replace(Enclosure.of_values(value.double()[..., None, None]), value=value)

    @staticmethod
    def of_values(values: Tensor) -> Enclosure:
        """Numbers that are known exactly, laid out as a field."""
        span = Interval.point(values)
        model = Taylor.exactly(values) if span.lower is span.upper else Taylor.of(span)
        return Enclosure(span, model, torch.zeros_like(values))

    @staticmethod
    def of_boxes(lower: Tensor, upper: Tensor, slots: int = 0) -> Enclosure:
        """The points of boxes (one a row) as middle + radius · t."""
        size = lower.shape[1]
        span = Interval.of(lower.T[:, None].contiguous(), upper.T[:, None].contiguous())
        flat = Taylor.of(span)
        identity = torch.eye(size, dtype=lower.dtype, device=lower.device)[..., None]
        model = Taylor(torch.cat([flat.terms, identity * flat.error], 1), torch.zeros_like(flat.error), size)
        return Enclosure(span, model, lower.new_zeros(size, size + slots, len(lower)))

    @staticmethod
    def of(span: Interval, model: Taylor, causes: Tensor, arguments: Sequence[Enclosure]) -> Enclosure:
        """The result of an operation on `arguments`, whose error is shared in proportion to `causes`."""
        lower, upper = model.range()
        span = span.within(lower, upper)
        flat = Taylor.of(span)
        useful = (model.error < flat.error) & lower.isfinite() & ~span.nan
        if not useful.all():
            model = model.where(useful, flat)
            for argument in arguments:
                causes = causes + argument.shares() * ~useful * (causes.sum(-2, keepdim=True) + 1e-30)
        total = causes[..., : model.variables, :].sum(-2, keepdim=True)
        return Enclosure(span, model, causes / total.clamp(min=1e-200) * model.error.clamp(max=_HUGE))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.span.lower.shape[:-2])

    def lift(self, other: Enclosure | Interval | float) -> Enclosure:
        if isinstance(other, Enclosure):
            return other
        if isinstance(other, Interval):
            span = other.map(lambda end: end.reshape(1, 1))
            return Enclosure(span, Taylor.of(span), torch.zeros_like(span.lower))
        return Enclosure.constant(self.blame.new_tensor(other))

    def shares(self) -> Tensor:
        """The part that each variable and switch plays in the value's variation."""
        model, moves = self.model, self.blame
        if model.length > 1:
            own = model.linear.abs()
            if model.length > 1 + model.variables:
                for factors in monomials(model.variables, own.device):
                    own = own.index_add(-2, factors, model.quadratic.abs(), alpha=0.5)
            padding = (0, 0, 0, moves.shape[-2] - model.variables)
            moves = moves + torch.nn.functional.pad(own.clamp(max=_HUGE), padding)
        return moves / moves[..., : model.variables, :].sum(-2, keepdim=True).clamp(min=1e-200)

    def map(self, rearrange: Callable[[Tensor], Tensor]) -> Enclosure:
        return Enclosure(self.span.map(rearrange), self.model.map(rearrange), rearrange(self.blame))

    def rearranged(self, rearrange: Callable[[Tensor], Tensor]) -> Enclosure:
        """The result of a function that only moves or copies entries."""
        places = torch.arange(math.prod(self.shape), device=self.blame.device).reshape(self.shape)
        return self.take(rearrange(places))

    def take(self, places: Tensor) -> Enclosure:
        return self.map(lambda field: field.reshape(math.prod(self.shape), *field.shape[-2:])[places])

    def where(self, mask: Tensor, other: Enclosure) -> Enclosure:
        blame = torch.where(mask, self.blame, other.blame)
        return Enclosure(self.span.where(mask, other.span), self.model.where(mask, other.model), blame)

    def __neg__(self) -> Enclosure:
        return Enclosure(-self.span, -self.model, self.blame)

    def __add__(self, other: Enclosure | Interval | float) -> Enclosure:
        other = self.lift(other)
        return Enclosure.of(
            self.span + other.span, self.model + other.model, self.blame + other.blame, (self, other)
        )

    def __sub__(self, other: Enclosure | Interval | float) -> Enclosure:
        return self + -other

    def __mul__(self, other: Enclosure | Interval | float) -> Enclosure:
        other = self.lift(other)
        return self._product(other, self.span.square() if other is self else self.span * other.span)

    def __truediv__(self, other: Enclosure | Interval | float) -> Enclosure:
        other = self.lift(other)
        return self._product(other.through(RECIPROCAL), self.span / other.span)

    def _product(self, other: Enclosure, span: Interval) -> Enclosure:
        model = self.model * other.model
        sizes = [part.span.magnitude.clamp(max=_HUGE) for part in (self, other)]
        causes = self.blame * sizes[1] + other.blame * sizes[0]
        if self.model.length > 1 and other.model.length > 1:
            inherited = causes[..., : model.variables, :].sum(-2, keepdim=True)
            fresh = (model.error.nan_to_num(_HUGE, _HUGE) - inherited).clamp(0, _HUGE)
            causes = causes + (self.shares() + other.shares()) * fresh / 2
        return Enclosure.of(span, model, causes, (self, other))

    def through(self, function: Smooth) -> Enclosure:
        """Taylor's theorem about the middle of the span, to the tighter of the first two orders."""
        if self.model.length == 1:
            return self.stepped(function.range(self.span))
        flat = Taylor.of(self.span)
        both = join([Interval.point(flat.terms), self.span], -2)
        values = function.range(both)
        series = (values, *function.derivatives(both, values))
        level, slope, curve = (Taylor.of(_column(term, 0)) for term in series[:3])
        offset = self.model - Taylor.exactly(flat.terms)
        tangent = level + slope * offset
        half = Taylor.exactly(torch.full_like(flat.terms, 0.5))
        reach = flat.error
        squared = rounded_up(reach * reach)
        bend = _column(series[2], 1) * Interval.of(torch.zeros_like(reach), squared / 2)
        first = tangent + Taylor.of(bend)
        second = tangent + curve * half * (offset * offset)
        remainder = rounded_up(squared * reach) * _column(series[3], 1).magnitude / 6
        second = Taylor(second.terms, rounded_up(second.error + remainder), second.variables)
        model = second.where(second.error < first.error, first)
        return Enclosure.of(_column(values, 1), model, self.shares(), ())

    def stepped(self, span: Interval) -> Enclosure:
        """A function of this value of which only the range is known."""
        flat = Taylor.of(span)
        model = Taylor(flat.terms, flat.error, self.model.variables)
        return Enclosure(span, model, self.shares() * flat.error.clamp(max=_HUGE))

    def total(self) -> Enclosure:
        """The sum over the first axis."""
        if self.shape[0] == 0:
            return Enclosure.constant(self.blame.new_zeros(self.shape[1:]))
        return self._combined(self.span.total(), self.model.total(), lambda parts: parts.sum(0))

    def transformed(self, matrix: Tensor) -> Enclosure:
        """The product of a constant matrix with the first axis."""
        weights = matrix.abs().nan_to_num(1.0).clamp(max=_HUGE)
        span, model = self.span.transformed(matrix), self.model.transformed(matrix)
        return self._combined(span, model, lambda parts: torch.tensordot(weights, parts, 1))

    def _combined(self, span: Interval, model: Taylor, combine: Callable[[Tensor], Tensor]) -> Enclosure:
        return Enclosure.of(span, model, combine(self.blame + self.shares() * 1e-30), ())


def _column(interval: Interval, index: int) -> Interval:
    """One of two intervals that were joined on the model's own axis, or a constant that stands for both."""
    return interval.map(lambda end: end[..., index : index + 1, :] if end.dim() else end.reshape(1, 1))


def concatenate(parts: Sequence[Enclosure]) -> Enclosure:
    """All the entries of the parts, as one vector."""
    length = max(part.model.length for part in parts)
    boxes = max(
        field.shape[-1] for part in parts for field in (part.blame, part.span.lower, part.model.error)
    )

    def joined(fields: list[Tensor]) -> Tensor:
        width = max(field.shape[-2] for field in fields)
        return torch.cat(
            [
                field.expand(*part.shape, width, boxes).reshape(math.prod(part.shape), width, boxes)
                for part, field in zip(parts, fields, strict=True)
            ]
        )

    span = Interval(
        *(joined([getattr(part.span, name) for part in parts]) for name in ("lower", "upper", "nan"))
    )
    model = Taylor(
        joined([part.model.padded(length) for part in parts]),
        joined([part.model.error for part in parts]),
        max(part.model.variables for part in parts),
    )
    return Enclosure(span, model, joined([part.blame for part in parts]))


def scenario_at(scenario: Enclosure, t: Tensor) -> Tensor:
    """The points (one a row) of `Enclosure.of_boxes` at `t`, kept inside their boxes."""
    middle, radius = scenario.model.constant[:, 0].T, scenario.model.linear.sum(1).T
    return (middle + radius * t).clamp(scenario.span.lower[:, 0].T, scenario.span.upper[:, 0].T)
