"""The axes of the report's charts, in plain SVG: a plotting library would add a second to every run."""

from __future__ import annotations

import math
from collections.abc import Mapping

from torchrcc.results.formatting import number
from torchrcc.results.markup import Markup, tag

WIDTH, LEFT, RIGHT, TOP = 900, 90, 860, 36
UNDER_AXES = 28  # room for the labels


class Axes:
    """Positions from `first` to `last` across, and values from `low` to `high` upwards."""

    def __init__(self, first: float, last: float, low: float, high: float, height: int) -> None:
        self.first, self.last, self.bottom = first, last, height - UNDER_AXES
        self.ticks = _ticks(low, high)

    def x(self, position: float) -> float:
        return LEFT + (RIGHT - LEFT) * (position - self.first) / (self.last - self.first or 1)

    def y(self, value: float) -> float:
        return self.bottom - (self.bottom - TOP) * (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])

    def frame(self, labels: Mapping[int, str], figures: bool = True) -> list[Markup]:
        """The grid, the `labels` under their positions and, with `figures`, the scale."""
        shapes = [
            tag("text", label, x=self.x(position), y=self.bottom + 20, text_anchor="middle")
            for position, label in labels.items()
        ]
        for tick in self.ticks:
            shapes.append(tag("line", x1=LEFT, x2=RIGHT, y1=self.y(tick), y2=self.y(tick), class_="grid"))
            if figures:
                shapes.append(tag("text", number(tick, 8), x=LEFT - 8, y=self.y(tick) + 4, text_anchor="end"))
        return shapes


def key(place: int, name: str) -> list[Markup]:
    """One entry of the legend above the axes."""
    left = LEFT + 5 + 240 * place
    return [tag("circle", cx=left, cy=14, r=5), tag("text", name, x=left + 12, y=18)]


def _ticks(low: float, high: float) -> list[float]:
    """A few round values that span the range."""
    rough = max(high - low, 1e-6 * max(abs(low), abs(high))) / 4 or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= rough)
    first = math.floor(low / step)
    return [index * step for index in range(first, max(math.ceil(high / step), first + 1) + 1)]
