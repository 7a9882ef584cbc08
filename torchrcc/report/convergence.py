"""The outer loop's rounds, drawn as plain SVG: a plotting library would add a second to every run."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torchrcc.report.markup import Markup, joined, picture, table, tag
from torchrcc.results.formatting import number, percent
from torchrcc.results.result import Round

WIDTH, HEIGHT = 900, 270
LEFT, RIGHT, TOP, BOTTOM = 90, 880, 40, 225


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
    figures = table(("Round", "model's value", "guaranteed value", "greatest risk of the round's plan"), rows)
    series: dict[str, list[float | None]] = {
        "model's value (optimistic)": [item.model_value for item in rounds],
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


def _ticks(low: float, high: float) -> list[float]:
    """A few round values that span the range."""
    rough = max(high - low, 1e-6 * max(abs(low), abs(high))) / 4 or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= rough)
    first = math.floor(low / step)
    return [index * step for index in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _chart(series: dict[str, list[tuple[int, float]]], last: int) -> Markup:
    values = [value for points in series.values() for _, value in points]
    ticks = _ticks(min(values), max(values))

    def x(count: int) -> float:
        return LEFT + (RIGHT - LEFT) * (count - 1) / (last - 1)

    def y(value: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (value - ticks[0]) / (ticks[-1] - ticks[0])

    shapes = [tag("text", "round", x=(LEFT + RIGHT) / 2, y=HEIGHT - 6, text_anchor="middle")]
    for tick in ticks:
        shapes.append(tag("line", x1=LEFT, x2=RIGHT, y1=y(tick), y2=y(tick), class_="grid"))
        shapes.append(tag("text", number(tick, 8), x=LEFT - 8, y=y(tick) + 4, text_anchor="end"))
    for count in range(1, last + 1, math.ceil(last / 20)):
        shapes.append(tag("text", str(count), x=x(count), y=BOTTOM + 20, text_anchor="middle"))
    for index, (name, points) in enumerate(series.items()):
        line = tag("polyline", points=" ".join(f"{x(count):.1f},{y(value):.1f}" for count, value in points))
        dots = [
            tag("circle", tag("title", number(value, 8)), cx=x(count), cy=y(value), r=3.5)
            for count, value in points
        ]
        key = [
            tag("circle", cx=LEFT + 240 * index, cy=14, r=5),
            tag("text", name, x=LEFT + 240 * index + 12, y=18),
        ]
        shapes.append(tag("g", line, *dots, *key, class_=f"series colour{1 - index}"))
    return picture("The model's value and the guaranteed value, by round", WIDTH, HEIGHT, *shapes)
