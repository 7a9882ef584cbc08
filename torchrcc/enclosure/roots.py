"""An enclosure of the root of recorded equations, on boxes where it exists and is the only one.

One Newton step on Taylor models predicts the root as a polynomial g. Krawczyk's test then shows that a root
lies within a little of g − C F(g), and what it leaves out falls with the cube of the box's width. On any
other box the root may be NaN, which counts as failing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchrcc.enclosure import krawczyk
from torchrcc.enclosure.budget import Budget
from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure, concatenate
from torchrcc.enclosure.interval import Interval, join
from torchrcc.enclosure.pointwise import UncoveredError
from torchrcc.enclosure.taylor import Taylor, quadratic_length
from torchrcc.enclosure.uniqueness import at_most_one_root
from torchrcc.graph.graph import Graph, Node
from torchrcc.graph.roots import ROOT, SEARCH_ARGUMENTS, equations_named
from torchrcc.graph.structure import name_of

if TYPE_CHECKING:
    from torchrcc.enclosure.program import Program

MOST_UNKNOWNS = 8  # the grid that shows a root to be the only one has two cells on each axis
_JUMPS = ("floor", "ceil", "round", "trunc", "sign", "sgn", "softplus", "root")  # and all that is not real
_OWN_OPERATIONS, _OPERATIONS_IN_A_ROUND = 20, 8  # beside those of the equations
_OPERATIONS_IN_VAIN = 150  # what Newton's method costs where there is no root
# The Jacobian is enclosed within this many Newton steps of the prediction, and a little more.
_STEPS_OF_ROOM, _LEAST_ROOM = 4.0, 1e-9
_MOST_TRIED = 8  # boxes whose uniqueness is tried at once; the others wait for a later batch
_NO_BOUND = 1e100


class RootRule:
    """The rule of one `root` in a program. `known` holds its arguments that are constants, and else None."""

    def __init__(
        self,
        node: Node,
        known: Sequence[Tensor | None],
        build: Callable[[Graph, list[Tensor | None]], Program],
    ) -> None:
        self.equations, self.size = equations_named(node.args[0]), math.prod(node.shape or ())
        self.dtypes = [argument.dtype for argument in node.args[1]]
        self.varies = [value is None for value in known]
        if self.size > MOST_UNKNOWNS:
            raise UncoveredError(f"root with more than {MOST_UNKNOWNS} unknowns")
        for part in self.equations.residual.nodes:
            if part.value is None and (name_of(part) in _JUMPS or part.dtype not in (None, torch.float64)):
                raise UncoveredError(
                    f"root with {name_of(part) or 'an index'} of its unknowns, which may jump"
                )
        given = [None, *known[SEARCH_ARGUMENTS:]]
        self.residual = build(self.equations.residual, given)
        self.linearised = build(self.equations.linearised, given)
        self.operations = 2 * self.residual.operations + self.linearised.operations + _OWN_OPERATIONS
        self.entries = 2 * self.residual.entries + self.linearised.entries + self.size**3
        self.width = max(self.linearised.width, self.size**3)
        self._unique: list[Interval] = []  # ranges of the bounds and parameters, with at most one root

    def __call__(self, cases: Cases, name: str, arguments: list[Enclosure]) -> Enclosure:
        start, lower, upper, *given = arguments
        parameters = [part for part, own in zip(given, self.varies[SEARCH_ARGUMENTS:], strict=True) if own]
        centre, inverse = self._at_middles(name, arguments, cases)
        result, exists = self._existing(centre, inverse, parameters)
        inside = (result.span.lower >= lower.span.upper) & (result.span.upper <= upper.span.lower)
        shown = exists & krawczyk.by_box(inside & ~start.span.unbounded).all(1)
        if shown.any():
            shown = shown & self._only_one([lower, upper, *parameters], centre, shown, cases.budget)
        if shown.all():
            return result
        # Whatever moves the arguments is to blame.
        shares = concatenate([part for part, own in zip(arguments, self.varies, strict=True) if own]).shares()
        nan = Interval.point(torch.full_like(result.span.lower, math.nan))
        flat = Taylor.of(nan)
        model = Taylor(flat.terms, flat.error, max(part.model.variables for part in arguments))
        return result.where(
            shown, Enclosure(nan, model, shares.mean(0).expand(self.size, -1, -1) * _NO_BOUND)
        )

    def _at_middles(self, name: str, arguments: list[Enclosure], cases: Cases) -> tuple[Tensor, Tensor]:
        """The root and its Jacobian's inverse at the middle of each box, in floating point: mere guesses."""
        middles = [
            (krawczyk.by_box(part.model.constant) if part.value is None else part.value[None]).to(dtype)
            for part, dtype in zip(arguments, self.dtypes, strict=True)
        ]
        found = ROOT(name, middles)
        cases.budget.enclose(_OPERATIONS_IN_VAIN * bool(found.isnan().any()), 0, 0)
        centre = found.nan_to_num(0.0).expand(cases.boxes, -1)
        parameters = [part.expand(cases.boxes, *part.shape[1:]) for part in middles[SEARCH_ARGUMENTS:]]
        (table,) = torch.vmap(self.equations.like(self.equations.linearised, centre))(centre, *parameters)
        return centre, krawczyk.inverse_of(table[..., 1:])

    def _existing(
        self, centre: Tensor, inverse: Tensor, parameters: list[Enclosure]
    ) -> tuple[Enclosure, Tensor]:
        """An enclosure of some root, and the boxes on which it holds."""

        def newton_step(point: Enclosure) -> Enclosure:
            return -krawczyk.times(inverse, self.residual.on([point, *parameters], Cases(len(centre), 0)))

        def within(radii: Tensor) -> Enclosure:
            return first.stepped(Interval.of(-krawczyk.as_field(radii), krawczyk.as_field(radii)))

        middle = Enclosure.of_values(krawczyk.as_field(centre))
        first = middle + newton_step(middle)
        polynomial = Taylor(first.model.terms, torch.zeros_like(first.model.error), first.model.variables)
        guess = Enclosure(Interval.of(*polynomial.range()), polynomial, torch.zeros_like(first.blame))
        step = newton_step(guess)
        shifts = krawczyk.by_box(step.span.magnitude)
        sizes = krawczyk.by_box(guess.span.magnitude)
        room = _STEPS_OF_ROOM * shifts + _LEAST_ROOM * (sizes + _LEAST_ROOM * sizes.amax(1, keepdim=True))
        table = self.linearised.on([guess + within(room), *parameters], Cases(len(centre), 0))
        factors = krawczyk.contraction(inverse, krawczyk.value_and_jacobian(table)[1])
        radii, contracts = krawczyk.invariant_radii(factors, shifts)
        defined = ~krawczyk.by_box(table.span.unbounded).flatten(1).any(1)
        exists = defined & contracts & (radii <= room).all(1)
        rest = torch.where(exists[:, None], krawczyk.product_above(factors, radii), 0.0)
        return guess + step + within(rest), exists

    def _only_one(self, arguments: list[Enclosure], centre: Tensor, wanted: Tensor, budget: Budget) -> Tensor:
        """The boxes with at most one root. `arguments` are the bounds, and the parameters that vary."""
        ranges = concatenate(arguments).span.map(lambda end: end.expand(-1, -1, len(centre)))
        pending = (wanted & ~self._is_known(ranges)).nonzero()[:, 0]
        if not len(pending):
            return wanted
        each = ranges.map(lambda end: end[..., pending])
        hull = Interval.of(each.lower.amin(-1, keepdim=True), each.upper.amax(-1, keepdim=True))
        first = each.map(lambda end: end[..., :1])
        point = Interval.point(Taylor.of(first).terms).where(~first.unbounded, first)
        tried = join([point, hull, each.map(lambda end: end[..., : _MOST_TRIED * (len(pending) > 1)])], -1)
        near = centre[torch.cat([pending[:1], pending[:1], pending])[: tried.lower.shape[-1]]]
        shown = self._tried(tried, [part.shape for part in arguments], near, budget)
        if not self._unique and not shown.any():  # not even at one point, so smaller boxes will not help
            raise UncoveredError("a solution that is not shown to be the only one within its bounds")
        self._unique.append(tried.map(lambda end: end[..., shown]))
        return self._is_known(ranges)

    def _is_known(self, ranges: Interval) -> Tensor:
        known = join([ranges.map(lambda end: end[..., :0]), *self._unique], -1).map(lambda end: end.mT)
        return ((known.lower <= ranges.lower) & (ranges.upper <= known.upper) & ~ranges.nan).all(0).any(0)

    def _tried(self, ranges: Interval, shapes: list[tuple[int, ...]], near: Tensor, budget: Budget) -> Tensor:
        def linearised(point: Enclosure, parameters: Sequence[Enclosure]) -> Enclosure:
            cells, program = point.blame.shape[-1], self.linearised
            operations = program.operations + _OPERATIONS_IN_A_ROUND
            budget.enclose(operations, cells * program.entries, quadratic_length(self.size))
            return program.on([point, *parameters], Cases(cells, 0))

        counts = [math.prod(shape) for shape in shapes]
        fields = [end.split(counts) for end in (ranges.lower, ranges.upper, ranges.nan)]
        lower, upper, *parameters = (
            Interval(*(end.reshape(*shape, 1, -1) for end in ends))
            for shape, *ends in zip(shapes, *fields, strict=True)
        )
        bounds = krawczyk.by_box(lower.lower), krawczyk.by_box(upper.upper)
        return at_most_one_root(linearised, parameters, *bounds, near)
