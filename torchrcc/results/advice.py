"""What to do next, from a result's sensitivities."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.evidence import is_unsafe
from torchrcc.results.formatting import entries, number, percent, short, visible
from torchrcc.results.listings import in_words

if TYPE_CHECKING:  # a result prints itself through this module
    from torchrcc.results.result import Result

POINT = 0.01
VARIANCE_CUT = 0.1  # variances have units of their own, so they are compared by a share of each
NIL = 1e-7  # of the objective: an effect below this is the noise of a multiplier
MOST_OF_A_KIND = 3
DIGITS = 3
_KINDS = {
    "delta": "the risk for {}",
    "mean": "the mean of {}",
    "variance": "the variance of {}",
    "constraint": "{}",
    "upper": "the upper bound of {}",
}


class Slope(NamedTuple):
    """The objective moves by `effect` when the item `name` moves by `step`, to first order."""

    kind: str
    name: str
    step: float
    effect: float
    kink: bool


def slopes(result: Result, *kinds: str) -> list[Slope]:
    """The sensitivities of these kinds that matter, the largest effect first. An unsafe plan has none."""
    found = []
    given = [(kind, *item) for kind in kinds for item in result.sensitivities.get(kind, {}).items()]
    for kind, key, value in () if is_unsafe(result) else given:
        kink, named = (kind, key) in result.kinks, entries({key: value})
        for name, slope in named.items():
            step = _step(result, kind, name)
            # A slope of 0 at a kink may have another side. An array does not say which entry has the kink.
            if step and math.isfinite(slope) and (_matters(result, slope * step) or kink and len(named) == 1):
                found.append(Slope(kind, name, step, slope * step, kink))
    return sorted(found, key=lambda slope: -abs(slope.effect))


def _matters(result: Result, effect: float) -> bool:
    return not abs(effect) <= NIL * abs(result.objective)


def _step(result: Result, kind: str, name: str) -> float:
    if kind == "variance":
        return -VARIANCE_CUT * result.context.variances.get(name, 0.0)
    if kind == "delta":
        # A whole point would take a smaller delta far beyond the reach of its slope.
        delta = result.context.deltas.get(name)
        return min(POINT, 10.0 ** math.floor(math.log10(delta))) if delta else POINT
    return 1.0


def advice(result: Result) -> list[str]:
    """What more risk would earn, which variance costs most, and which limits bind."""
    risks, limits, variances = (
        [slope for slope in slopes(result, *kinds) if _matters(result, slope.effect)]
        for kinds in (["delta"], ["constraint", "upper"], ["variance"])
    )
    better = 1 if result.maximize else -1
    costliest = [slope for slope in variances if better * slope.effect > 0][:1]
    sentences = [
        f"{_more_risk(result, slope)} would {_moves(result, slope)}." for slope in risks[:MOST_OF_A_KIND]
    ]
    if _is_flat(result, "delta"):
        sentences.append("A little more risk would earn nothing.")
    sentences += [
        f'The variance of "{visible(slope.name)}" costs most: {percent(VARIANCE_CUT)} less of it would '
        f"{_moves(result, slope)}."
        for slope in costliest
    ]
    sentences += [_binding(result, slope) for slope in limits[:MOST_OF_A_KIND]]
    if rest := limits[MOST_OF_A_KIND:]:
        sentences.append(f"Further limits that bind: {len(rest):,}.")
    return sentences


def _is_flat(result: Result, kind: str) -> bool:
    known = entries(result.sensitivities.get(kind, {}))
    settled = bool(known) and not is_unsafe(result) and all(map(math.isfinite, known.values()))
    return settled and not slopes(result, kind)


def reach_of_advice(result: Result) -> str:
    """The one caveat that goes with the slopes."""
    caveat = "These figures are slopes at this plan: they hold for small changes, with the plan solved again."
    if result.kinks:
        where = in_words(
            [_KINDS.get(kind, "{}").format(result.context.subject(name)) for kind, name in result.kinks]
        )
        caveat += f" There is a kink in {where}: the slope has two sides, so a rise and a fall differ."
    return caveat


def _more_risk(result: Result, slope: Slope) -> str:
    size = "One point" if slope.step == POINT else f"{number(slope.step / POINT)} of a point"
    delta = result.context.deltas.get(slope.name)
    change = "" if delta is None else f" ({percent(delta)} to {percent(delta + slope.step)})"
    return f"{size} more of risk for {result.context.subject(slope.name)}{change}"


def _binding(result: Result, slope: Slope) -> str:
    name, moves = visible(slope.name), _moves(result, slope, _per_unit(result, slope))
    if slope.kind == "upper":
        return f'The upper bound of "{name}" binds: raising it would {moves}.'
    if result.flows is None:
        return f'"{name}" binds: raising its right side would {moves}.'
    return f"{_capitalised(name)} binds: loosening it would {moves}."


def _per_unit(result: Result, slope: Slope) -> str:
    """A limit's or a mean's slope is given as a rate, since a whole unit may be a vast change."""
    return f" for each {short(result.context.units.get(slope.name, 'unit'))}"


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _moves(result: Result, slope: Slope, rate: str = "") -> str:
    context, kink = result.context, " (at a kink)" if slope.kink else ""
    amount = context.amount(OBJECTIVE, number(abs(slope.effect), DIGITS))
    return f"{'raise' if slope.effect > 0 else 'lower'} the {context.quantity} by about {amount}{rate}{kink}"


def slope_rows(result: Result) -> list[tuple[str, str]]:
    """Every slope that matters: a change, and what it does to the objective."""
    rows = []
    for kind in _KINDS:
        for slope in slopes(result, kind):
            effect = f"{'+' * (slope.effect > 0)}{number(slope.effect, DIGITS)}"
            rate = _per_unit(result, slope) if kind not in ("delta", "variance") else ""
            rows.append((_change(result, slope), effect + rate + ", at a kink" * slope.kink))
    return rows


def _change(result: Result, slope: Slope) -> str:
    if (kind := slope.kind) == "delta":
        return _more_risk(result, slope)
    if kind in ("mean", "upper"):
        return f'A higher {"mean" if kind == "mean" else "upper bound"} of "{slope.name}"'
    if kind == "variance":
        return f'{percent(VARIANCE_CUT)} less variance of "{slope.name}"'
    return f'A higher right side of "{slope.name}"' if result.flows is None else f"Loosening {slope.name}"
