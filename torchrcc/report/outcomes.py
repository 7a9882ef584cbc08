"""Pictures of how a plan would have fared in each row of a history, against what it guarantees."""

from __future__ import annotations

import numpy as np

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.report.backtest import Backtest, Outcomes
from torchrcc.report.chart import LEFT, RIGHT, WIDTH, Axes, key
from torchrcc.report.past import Past
from torchrcc.results.evidence import is_mean
from torchrcc.results.formatting import short
from torchrcc.results.markup import Markup, joined, picture, tag
from torchrcc.results.result import Result
from torchrcc.results.summary import guaranteed_value
from torchrcc.tables.dates import day_part

MOST_PICTURES = 4
HEIGHT, SMALL_HEIGHT = 260, 170
LABELS, LABEL_LENGTH = 5, 19
# A longer history is cut into this many stretches, and each shows its least and its greatest value.
STRETCHES = 800
DRAWABLE = 1e300  # the difference of two values must be finite


def outcome_pictures(backtest: Backtest, result: Result) -> Markup:
    """The objective, and then the chance constraints that failed most. What is certain is left out."""
    drawn = [name for name, past in backtest.outcomes.items() if _tells(result, name, past)]
    drawn.sort(key=lambda name: (name != OBJECTIVE, -backtest.outcomes[name].failing.sum()))
    pictures = [_picture(backtest, result, name) for name in drawn[:MOST_PICTURES]]
    if rest := drawn[MOST_PICTURES:]:
        pictures.append(tag("p", f"Further constraints, not drawn: {len(rest):,}.", class_="aside"))
    return joined(pictures)


def _drawable(past: Outcomes) -> np.ndarray:
    return np.abs(past.values) < DRAWABLE


def _tells(result: Result, name: str, past: Outcomes) -> bool:
    values = past.values[_drawable(past)]
    if not len(values):
        return False
    if name == OBJECTIVE:
        return name in result.risks or is_mean(result)
    return bool(past.failing.any() or values.min() < values.max())


def _picture(backtest: Backtest, result: Result, name: str) -> Markup:
    past, context = backtest.outcomes[name], result.context
    drawable = _drawable(past)
    if name == OBJECTIVE:
        level, height, title = result.objective, HEIGHT, context.heading(name, f"The {context.quantity}")
        claim = {"var": "guarantee", "cvar": "guaranteed CVaR"}.get(result.measure, "guaranteed mean")
        line, passed, failed = f"{claim}: {guaranteed_value(result)}", "met the guarantee", "missed it"
        passed = passed if name in result.risks else "outcome"
    else:
        level, height, title = 0.0, SMALL_HEIGHT, f"“{name}”: how near it came to its limit"
        line, passed, failed = "limit", "held", "failed"
    span = [past.values[drawable].min(), past.values[drawable].max(), *[level] * (abs(level) < DRAWABLE)]
    axes = Axes(0, backtest.rows - 1, float(min(span)), float(max(span)), height)
    places = np.unique(np.linspace(0, backtest.rows - 1, LABELS).round().astype(int)).tolist()
    # A network's chance constraints are the solver's own sums, in no unit that the plant knows.
    figures = name == OBJECTIVE or result.flows is None
    shapes = axes.frame({at: _row_label(backtest.past, at) for at in places}, figures)
    for place, (chosen, label, kind) in enumerate(
        [(~past.failing, passed, "held"), (past.failing, failed, "failed")]
    ):
        if (rows := np.flatnonzero(chosen & drawable)).size:
            dots = "".join(
                f"M{axes.x(at):.1f},{axes.y(past.values[at]):.1f}h0" for at in _thinned(past, rows)
            )
            shapes.append(tag("g", tag("path", d=dots), *key(place, label), class_=f"dots {kind}"))
    if abs(level) < DRAWABLE:
        rule = tag("line", x1=LEFT, x2=RIGHT, y1=axes.y(level), y2=axes.y(level))
        sample = tag("line", x1=LEFT + 480, x2=LEFT + 506, y1=14, y2=14)
        shapes.append(tag("g", rule, sample, tag("text", line, x=LEFT + 514, y=18), class_="level"))
    parts = [tag("h3", title), picture(f"{title}, in each row of the history", WIDTH, height, *shapes)]
    if undrawn := int((~drawable).sum()):
        parts.append(tag("p", f"Rows with no finite value, not drawn: {undrawn:,}.", class_="aside"))
    return tag("figure", *parts)


def _row_label(past: Past, at: int) -> str:
    label = past.dates[at] if past.dates else past.row_name(at)
    # Cut in the middle, a long date would keep its zone and lose its day.
    return label if len(label) <= LABEL_LENGTH else short(day_part(label), LABEL_LENGTH)


def _thinned(past: Outcomes, rows: np.ndarray) -> list[int]:
    if len(rows) <= 2 * STRETCHES:
        return rows.tolist()
    stretches = np.array_split(rows, STRETCHES)
    return [int(part[end(past.values[part])]) for part in stretches for end in (np.argmin, np.argmax)]
