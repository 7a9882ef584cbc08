"""The outer loop's rounds: the optimistic and the guaranteed value, closing in."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torchrcc.report.chart import WIDTH, Axes, key
from torchrcc.results.formatting import number, percent
from torchrcc.results.markup import Markup, joined, picture, table, tag
from torchrcc.results.result import Round

HEIGHT = 240
MOST_LABELS = 10


def convergence(rounds: Sequence[Round]) -> Markup:
    rows = [
        (
            str(count),
            number(item.model_value, 8),
            "-" if item.guaranteed_value is None else number(item.guaranteed_value, 8),
            percent(max(upper for _, upper in item.risk_bounds.values())) if item.risk_bounds else "-",
        )
        for count, item in enumerate(rounds, 1)
    ]
    figures = table(("Round", "optimistic value", "guaranteed value", "largest risk"), rows)
    series: dict[str, list[float | None]] = {
        "optimistic value": [item.model_value for item in rounds],
        "guaranteed value": [item.guaranteed_value for item in rounds],
    }
    points = {
        name: [
            (count, value)
            for count, value in enumerate(values, 1)
            if value is not None and math.isfinite(value)
        ]
        for name, values in series.items()
    }
    if len(rounds) < 2 or not any(points.values()):
        return figures
    return joined([_chart(points, len(rounds)), tag("details", tag("summary", "Show the figures"), figures)])


def _chart(series: dict[str, list[tuple[int, float]]], last: int) -> Markup:
    values = [value for points in series.values() for _, value in points]
    axes = Axes(1, last, min(values), max(values), HEIGHT)
    x, y = axes.x, axes.y
    shapes = axes.frame(
        {count: f"round {count}" for count in range(1, last + 1, math.ceil(last / MOST_LABELS))}
    )
    for index, (name, points) in enumerate(series.items()):
        line = tag("polyline", points=" ".join(f"{x(count):.1f},{y(value):.1f}" for count, value in points))
        dots = [
            tag("circle", tag("title", number(value, 8)), cx=x(count), cy=y(value), r=3.5)
            for count, value in points
        ]
        shapes.append(tag("g", line, *dots, *key(index, name), class_=f"series colour{1 - index}"))
    return picture("The optimistic and the guaranteed value, by round", WIDTH, HEIGHT, *shapes)
