"""ATen's reductions, each as a function of one row of `Scalars` values."""

from __future__ import annotations

from functools import partial, reduce

from torchrcc.graph.elementwise import Rule
from torchrcc.graph.scalars import ONE, ZERO, Scalars


def reducers(s: Scalars, elementwise: dict[str, Rule]) -> dict[str, Rule]:
    """By ATen's name."""
    return {
        "sum": s.total,
        "mean": partial(_mean, s),
        "prod": lambda *row: reduce(s.mul, row, ONE),
        "any": lambda *row: reduce(elementwise["logical_or"], row, ZERO),
        "all": lambda *row: reduce(elementwise["logical_and"], row, ONE),
        **{f"a{end}": partial(_extreme, s, end) for end in ("max", "min")},
        **{f"arg{end}": partial(_place_of_extreme, s, end) for end in ("max", "min")},
    }


def variance_of(s: Scalars, correction: float, *row: int) -> int:
    mean = _mean(s, *row)
    gaps = [s.sub(value, mean) for value in row]
    return s.div(s.dot(zip(gaps, gaps, strict=True)), s.number(len(row) - correction))


def _mean(s: Scalars, *row: int) -> int:
    return s.div(s.total(*row), s.number(len(row)))


def _extreme(s: Scalars, end: str, *row: int) -> int:
    return reduce(partial(s.apply, end), row)


def _place_of_extreme(s: Scalars, end: str, *row: int) -> int:
    """The first, or the first NaN, as in PyTorch."""
    extreme, place = _extreme(s, end, *row), s.number(len(row) - 1)
    for index in reversed(range(len(row) - 1)):
        place = s.where(s.apply("reaches", row[index], extreme), s.number(index), place)
    return place
