"""Numbers, names and tables, as every summary and page shows them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from decimal import ROUND_HALF_EVEN, Context, Decimal

import torch
from torch import Tensor

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.model.layout import entry_names

WIDTH = 100
UNSTATED = "not stated"


def visible(text: str) -> str:
    """The text with its control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def short(name: str, most: int = 48) -> str:
    name = visible(name)
    return name if len(name) <= most else f"{name[: most // 2 - 2]}...{name[1 - most // 2 :]}"


def number(value: float, digits: int = 6, rounding: str = ROUND_HALF_EVEN) -> str:
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else str(value)
    rounded = Context(digits, rounding).create_decimal(repr(float(value) + 0.0)).normalize()
    return f"{rounded:,f}" if value == 0 or 1e-5 <= abs(value) < 1e12 else f"{rounded:e}"


def observed(value: float) -> str:
    """A parameter's value. A whole number keeps all its digits."""
    return number(value, 12 if float(value).is_integer() else 5)


def exact(value: float) -> str:
    """A decision, to be typed back in: the fewest digits that give the same number, with no separators.

    A best plan lies on its limits, so no rounding is safe.
    """
    return repr(float(value) + 0.0).removesuffix(".0") if math.isfinite(value) else number(value)


def percent(probability: float, rounding: str = ROUND_HALF_EVEN) -> str:
    return f"{number(float(Decimal(repr(float(probability))) * 100), 4, rounding)}%"


def paragraphs(*texts: str, first: str = "") -> list[str]:
    """Each text, wrapped for a terminal. `first` opens its first line."""
    wrapper = textwrap.TextWrapper(WIDTH, first, " " * len(first), break_on_hyphens=False)
    return [wrapper.fill(visible(text)) for text in texts if text]


def aligned(rows: Sequence[Sequence[str]], names: int = 1) -> list[str]:
    """Aligned columns: the first `names` to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  "
        + "  ".join((str.ljust if at < names else str.rjust)(cell, widths[at]) for at, cell in enumerate(row))
        for row in rows
    ]


def entries(named: Mapping[str, Tensor | float]) -> dict[str, float]:
    """Each number under a name of its own, such as `flow[2]`."""
    found: dict[str, float] = {}
    for name, value in named.items():
        if isinstance(value, Tensor):
            found.update(zip(entry_names(name, tuple(value.shape)), value.reshape(-1).tolist(), strict=True))
        else:
            found[name] = float(value)
    return found


def scenario_table(atoms: Mapping[str, Tensor], weights: Tensor) -> tuple[list[str], Tensor]:
    """The name of each number in a scenario, and the scenarios, one a row."""
    names = [entry for name, rows in atoms.items() for entry in entry_names(name, tuple(rows.shape[1:]))]
    columns = [rows.reshape(len(weights), math.prod(rows.shape[1:])) for rows in atoms.values()]
    return names, torch.cat([weights.new_zeros(len(weights), 0), *columns], 1)


def likeliest_first(weights: Tensor, chosen: Tensor) -> list[int]:
    order = weights.argsort(descending=True, stable=True)
    return order[chosen[order]].tolist()


def unlike_rows(values: Tensor, weights: Tensor, order: list[int], most: int) -> list[int]:
    """Of the scenarios in `order`, the first, and each next the likeliest that is far from those taken.

    Near copies of one way to fail would otherwise crowd out another.
    """
    if len(order) <= most:
        return order
    deviations = (weights @ (values - weights @ values) ** 2).sqrt()
    points, taken = (values[order] / deviations).nan_to_num(0, 0, 0), [0]
    apart = torch.full_like(points[:, 0], math.inf)
    while len(taken) < most:
        apart = apart.minimum((points - points[taken[-1]]).square().sum(1))
        scores = weights[order] * apart
        scores[taken] = -1
        taken.append(int(scores.argmax()))
    return [order[at] for at in sorted(taken)]


def telling_columns(values: Tensor, weights: Tensor, chosen: Tensor, most: int) -> list[int]:
    """The parameters in which the chosen scenarios stand furthest from the mean, in standard deviations."""
    squares = (values - weights @ values) ** 2
    oddness = ((weights * chosen) @ squares / (weights @ squares)).nan_to_num(0)
    return sorted(oddness.argsort(descending=True, stable=True)[:most].tolist())


def span(low: float, high: float) -> str:
    """A range in words. Its ends may be infinite."""
    if low == high:
        return number(low)
    if low == -math.inf:
        return UNSTATED if high == math.inf else f"at most {number(high)}"
    return f"at least {number(low)}" if high == math.inf else f"{number(low)} to {number(high)}"


def loss_in_words(name: str) -> str:
    return "the objective" if name == OBJECTIVE else f'the chance constraint "{name}"'
