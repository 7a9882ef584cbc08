"""What to do next, from a result's sensitivities."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from torchrcc.model.problem import OBJECTIVE
from torchrcc.results.evidence import is_unsafe
from torchrcc.results.formatting import entries, number, percent, visible

if TYPE_CHECKING:  # a result prints itself through this module
    from torchrcc.results.result import Result

POINT = 0.01
VARIANCE_CUT = 0.1  # variances have units of their own, so they are compared by a share of each
NIL = 1e-7  # of the objective: an effect below this is the noise of a multiplier
MOST_OF_A_KIND = 3
DIGITS = 3


class Slope(NamedTuple):
    """The objective moves by `effect` when the item `name` moves by `step`, to first order."""

    name: str
    step: float
    effect: float
    kink: bool


def slopes(result: Result, kind: str) -> list[Slope]:
    """The sensitivities of one kind that matter, the largest effect first. An unsafe plan has none."""
    found = []
    for key, value in ({} if is_unsafe(result) else result.sensitivities.get(kind, {})).items():
        kink, named = (kind, key) in result.kinks, entries({key: value})
        for name, slope in named.items():
            step = _step(result, kind, name)
            # A slope of 0 at a kink may have another side. An array does not say which entry has the kink.
            if step and math.isfinite(slope) and (_matters(result, slope * step) or kink and len(named) == 1):
                found.append(Slope(name, step, slope * step, kink))
    return sorted(found, key=lambda slope: -abs(slope.effect))


def _matters(result: Result, effect: float) -> bool:
    return not abs(effect) <= NIL * abs(result.objective)


def _step(result: Result, kind: str, name: str) -> float:
    if kind == "variance":
        return -VARIANCE_CUT * result.context.variances.get(name, 0.0)
    if kind == "delta":
        # A whole point would take a smaller delta far beyond the reach of its slope.
        delta = _delta(result, name)
        return min(POINT, 10.0 ** math.floor(math.log10(delta))) if delta else POINT
    return 1.0


def _delta(result: Result, name: str) -> float | None:
    return result.context.deltas.get(name)


def advice(result: Result) -> list[str]:
    """What more risk would earn, which variance costs most, and which limits bind."""
    risks, limits = slopes(result, "delta"), slopes(result, "constraint")
    better = 1 if result.maximize else -1
    costliest = [slope for slope in slopes(result, "variance") if better * slope.effect > 0][:1]
    sentences = [
        f"{_more_risk(result, slope)} would {_moves(result, slope)}." for slope in risks[:MOST_OF_A_KIND]
    ]
    if _is_flat(result, "delta") and not risks:
        sentences.append("A little more risk would earn nothing.")
    sentences += [
        f'The variance of "{visible(slope.name)}" costs most: {percent(VARIANCE_CUT)} less of it would '
        f"{_moves(result, slope)}."
        for slope in costliest
    ]
    sentences += [
        f"{_binding(result, slope)} would {_moves(result, slope)}." for slope in limits[:MOST_OF_A_KIND]
    ]
    if rest := limits[MOST_OF_A_KIND:]:
        sentences.append(f"Further limits that bind: {len(rest):,}.")
    return sentences


def _is_flat(result: Result, kind: str) -> bool:
    known = entries(result.sensitivities.get(kind, {}))
    return bool(known) and not is_unsafe(result) and all(map(math.isfinite, known.values()))


def reach_of_advice(result: Result) -> str:
    """The one caveat that goes with the slopes."""
    caveat = "These figures are slopes at this plan: they hold for small changes, with the plan solved again."
    if result.kinks:
        caveat += " At a kink the slope has two sides, so a rise and a fall differ: try the change to see."
    return caveat


def _more_risk(result: Result, slope: Slope) -> str:
    size = "One point" if slope.step == POINT else f"{number(slope.step / POINT)} of a point"
    delta = _delta(result, slope.name)
    change = "" if delta is None else f" ({percent(delta)} to {percent(delta + slope.step)})"
    return f"{size} more of risk for {result.context.subject(slope.name)}{change}"


def _binding(result: Result, slope: Slope) -> str:
    name, unit = visible(slope.name), result.context.amount(slope.name, "1")
    if result.flows is None:
        return f'"{name}" binds: raising its right side by {unit}'
    return f"{name[0].upper()}{name[1:]} binds: loosening it by {unit}"


def _moves(result: Result, slope: Slope) -> str:
    context, kink = result.context, " (at a kink)" if slope.kink else ""
    if not _matters(result, slope.effect):
        return f"leave the {context.quantity} as it is, on one side of a kink"
    amount = context.amount(OBJECTIVE, number(abs(slope.effect), DIGITS))
    return f"{'raise' if slope.effect > 0 else 'lower'} the {context.quantity} by about {amount}{kink}"


def slope_rows(result: Result) -> list[tuple[str, str, str]]:
    """Every slope that matters: the item, its change, and the objective's."""
    context, rows = result.context, []
    for kind in ("delta", "mean", "variance", "constraint"):
        for slope in slopes(result, kind):
            unit = context.amount(slope.name, "1")
            item, change = {
                "delta": (
                    f"The risk allowed for {context.subject(slope.name)}",
                    f"up by {number(slope.step / POINT)} point",
                ),
                "mean": (f'The mean of "{slope.name}"', f"up by {unit}"),
                "variance": (f'The variance of "{slope.name}"', f"down by {percent(VARIANCE_CUT)}"),
                "constraint": (f'The right side of "{slope.name}"', f"up by {unit}")
                if result.flows is None
                else (f"{slope.name[0].upper()}{slope.name[1:]}", f"looser by {unit}"),
            }[kind]
            effect = f"{'+' * (slope.effect > 0)}{number(slope.effect, DIGITS)}"
            rows.append((item, change, f"{effect}, at a kink" if slope.kink else effect))
    return rows
