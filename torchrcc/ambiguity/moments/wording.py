"""What a report and a result say of a moment set."""

from __future__ import annotations

import torch
from torch import Tensor

from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.ambiguity.sets import Description, Range
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.model.layout import Layout
from torchrcc.model.samples import listed, were_estimated
from torchrcc.results.formatting import UNSTATED, span
from torchrcc.results.result import Result, Status

# What is left of a bound of 0, once a search and a proof have had their room: of δ, and beside that.
_NO_RISK, _NO_RISK_AT_ALL = 1e-4, 1e-6
_BY_RANGES = (
    "The ranges alone decided {}: it holds for every value within them, so the data made no difference to "
    "it. That is the price of covering every distribution with these moments. For a promise about data like "
    "these, use a SampleSet, or `set: samples` in a network's history."
)


def description(
    layout: Layout, means: list[str], mean: Range, variance: Range, further: list[str]
) -> Description:
    """`further` names what else was stated."""
    ranges = [text.replace(UNSTATED, "unlimited") for text in _spans(layout.lower, layout.upper)]
    deviations = [end.where(end < 0, end.sqrt()) for end in variance]
    columns = {
        "possible values": [
            f"{text}, whole" if integer else text
            for text, integer in zip(ranges, layout.integer, strict=True)
        ],
        "mean": means,
        "range of the mean": _spans(*mean),
        "standard deviation": _spans(*deviations),
    }
    caption = "Throughout this page, a mean is the middle of the mean's range."
    if not ((mean.lower < mean.upper) & (mean.lower.isfinite() | mean.upper.isfinite())).any():
        del columns["range of the mean"]
        caption = ""
    return Description(columns, caption, [f"Also stated: {', '.join(further)}."] if further else [])


def _spans(lower: Tensor, upper: Tensor) -> list[str]:
    return list(map(span, lower.tolist(), upper.tolist()))


def notes_on_the_ranges(system: MomentSystem, result: Result) -> list[str]:
    """Returns a note on the claims that the ranges alone would give, if the moments came from data."""
    if not were_estimated(system.notes) or result.status not in (Status.SOLVED, Status.UNPROVED):
        return []
    sure = {
        name: not risk.lower and risk.upper <= _NO_RISK * risk.delta + _NO_RISK_AT_ALL
        for name, risk in result.risks.items()
        if risk.delta
    }
    if result.measure == "cvar" and (certificate := result.objective_certificate) is not None:
        # A CVaR equals its value at risk, and ignores δ, only where the whole tail lies on the greatest loss.
        loss = -result.objective if result.maximize else result.objective
        is_flat = not result.sensitivities.get("delta", {}).get(OBJECTIVE, 1.0)
        is_at_level = abs(loss - certificate.level) <= _NO_RISK * abs(loss)
        sure[OBJECTIVE] = is_at_level if certificate.coefficients else is_flat
    elif result.measure == "expectation" and result.distribution is not None:
        return []
    if sure and all(sure.values()):
        return [_BY_RANGES.format("this result")]
    # A limit that costs nothing has decided nothing.
    slopes = result.sensitivities.get("constraint", {})
    names = [name for name in sure if sure[name] and torch.as_tensor(slopes.get(name, 1.0)).any()]
    return [_BY_RANGES.format(f"the claim on {listed(names)}")] if names else []
