"""The operations in 300-bit arithmetic, and the check that an enclosure holds their values."""

import itertools
import math

import mpmath
import numpy as np
import torch

from torchrcc.enclosure.cases import Cases
from torchrcc.enclosure.enclosure import Enclosure
from torchrcc.enclosure.program import Program
from torchrcc.model.recording import record

mp = mpmath.mp.clone()
mp.prec = 300
_NOISE = mp.mpf(2) ** -250  # of the reference itself, relative


class Undefined(Exception):
    """A pole, or an argument outside a function's domain."""


def real(function):
    """`function`, raising `Undefined` where it has no real value that a float could hold."""

    def checked(*arguments):
        try:
            value = function(*arguments)
        except ZeroDivisionError:
            raise Undefined from None
        if isinstance(value, mp.mpc) or not abs(value) <= 1e308:
            raise Undefined
        return mp.mpf(value)

    return checked


def program_of(function, size):
    box = (torch.full((size,), 0.1, dtype=torch.float64), torch.full((size,), 0.9, dtype=torch.float64))
    graph = record("function", lambda w: [function(w).reshape(-1)], box)
    return Program(graph, (), torch.device("cpu"))


class Enclosed:
    """A program's enclosures over some boxes (one a row), as arrays."""

    def __init__(self, program, lower, upper, signs=None):
        scenario = Enclosure.of_boxes(torch.tensor(lower), torch.tensor(upper))
        self.cases = Cases(len(lower), 0, signs)
        self.result = program(scenario, self.cases)
        self.middle = scenario.model.constant[:, 0].T.tolist()
        self.radius = scenario.model.linear.sum(1).T.tolist()

    def _monomials(self, box, point):
        t = [
            (w - m) / r if r else 0 for w, m, r in zip(point, self.middle[box], self.radius[box], strict=True)
        ]
        assert all(abs(each) <= 1 for each in t)
        return [1, *t, *(each**2 for each in t), *(a * b for a, b in itertools.combinations(t, 2))]

    def _entries(self, enclosure, box, point):
        """For each entry: its interval, whether it may be NaN, and its polynomial's value and error."""
        span, model, monomials = enclosure.span, enclosure.model, self._monomials(box, point)
        fields = (
            field.expand(*enclosure.shape, -1, self.cases.boxes)[..., box]
            .reshape(-1, field.shape[-2])
            .tolist()
            for field in (span.lower, span.upper, span.nan, model.terms, model.error)
        )
        for (lower,), (upper,), (nan,), terms, (error,) in zip(*fields, strict=True):
            yield (
                lower,
                upper,
                nan,
                mp.fdot(terms, monomials[: len(terms)]),
                error + _NOISE * sum(map(abs, terms)),
            )

    def holds(self, box, point, values):
        for value, (lower, upper, _, polynomial, error) in zip(
            values, self._entries(self.result, box, point), strict=True
        ):
            noise = _NOISE * abs(value)
            if not lower - noise <= value <= upper + noise:
                return False
            if math.isfinite(error) and abs(value - polynomial) > error + noise:
                return False
        return True

    def admits(self, box, point):
        """Whether the point may meet the constraints of the box's case."""
        return not any(
            lower > 0 or polynomial - error > 0
            for constraint in self.cases.constraints
            for lower, _, _, polynomial, error in self._entries(constraint, box, point)
        )

    def holds_floats(self, box, floats):
        """Where the real value is undefined, torch's NaN or infinity must be allowed for."""
        span = self.result.span.map(lambda end: end.expand(-1, 1, self.cases.boxes)[:, 0, box])
        infinite = ~floats.isinf() | (span.lower <= floats) & (floats <= span.upper)
        return bool((infinite & (span.nan | ~floats.isnan())).all())


def points_in(lower, upper, random, special=()):
    """Two corners, a random point and, if the box holds any, points with special coordinates."""
    inner = np.clip(lower + (upper - lower) * random.random(len(lower)), lower, upper)
    corner = random.random(len(lower)) < 0.5
    points = [np.where(corner, lower, upper), np.where(corner, upper, lower), inner]
    inside = [[x for x in special if low <= x <= high] for low, high in zip(lower, upper, strict=True)]
    if any(inside):
        points.append(np.array([random.choice(own or [x]) for own, x in zip(inside, inner, strict=True)]))
    return points


def values_at(reference, point):
    exact = np.array([mp.mpf(x) for x in point.tolist()], dtype=object)
    return exact, [mp.mpf(value) for value in np.ravel(np.array(reference(exact), dtype=object))]


def check_enclosure(function, reference, lower, upper, random, special=()):
    """Gives the enclosures, and the number of points at which the function was defined."""
    enclosed, defined = Enclosed(program_of(function, lower.shape[1]), lower, upper), 0
    for box, ends in enumerate(zip(lower, upper, strict=True)):
        for point in points_in(*ends, random, special):
            try:
                exact, values = values_at(reference, point)
            except Undefined:
                floats = function(torch.tensor(point)).reshape(-1)
                assert enclosed.holds_floats(box, floats), f"{floats} at {point.tolist()} in {ends}"
            else:
                defined += 1
                assert enclosed.holds(box, exact, values), f"{values} at {point.tolist()} in {ends}"
    return enclosed, defined
