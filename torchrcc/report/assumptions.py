"""What a result rests on: what was stated of the uncertainty, and what it takes to repeat the run."""

from __future__ import annotations

import math

from torch import Tensor

from torchrcc.ambiguity.moments.declaration import MomentSet
from torchrcc.ambiguity.samples.declaration import SampleSet
from torchrcc.formulation.traced import TracedProblem
from torchrcc.report.sample_basis import sample_table
from torchrcc.results.context import Filing
from torchrcc.results.formatting import number
from torchrcc.results.listings import all_notes
from torchrcc.results.markup import Markup, bullets, joined, table, tag
from torchrcc.results.result import Result

UNSTATED = "not stated"


def span(low: float, high: float) -> str:
    if low == high:
        return number(low)
    if low == -math.inf:
        return UNSTATED if high == math.inf else f"at most {number(high)}"
    return f"at least {number(low)}" if high == math.inf else f"{number(low)} to {number(high)}"


def stated_means(uncertainty: MomentSet | SampleSet, centre: Tensor) -> list[str]:
    """What every table shows as a parameter's mean: the stated one, or the middle of its stated range."""
    stated = uncertainty._mean.lower.isfinite() | uncertainty._mean.upper.isfinite()
    return [
        number(mean, 5) if known else UNSTATED for mean, known in zip(centre.tolist(), stated, strict=True)
    ]


def assumptions(uncertainty: MomentSet | SampleSet | None, traced: TracedProblem, result: Result) -> Markup:
    parts, notes = [], all_notes(result)
    if isinstance(uncertainty, SampleSet):
        parts.append(sample_table(uncertainty))
    elif uncertainty is not None and uncertainty.parameters:
        parts.append(_moments(uncertainty, traced, result))
        notes = _further(uncertainty) + notes
    return joined([*parts, bullets(notes) if notes else ""])


def _moments(uncertainty: MomentSet, traced: TracedProblem, result: Result) -> Markup:
    layout, mean = uncertainty._layout, uncertainty._mean
    spreads = [
        end.diagonal().where(end.diagonal() < 0, end.diagonal().sqrt()) for end in uncertainty._covariance
    ]

    def spans(lower: Tensor, upper: Tensor) -> list[str]:
        return list(map(span, lower.tolist(), upper.tolist()))

    ranges = [text.replace(UNSTATED, "unlimited") for text in spans(layout.lower, layout.upper)]
    columns = {
        "Uncertain": list(map(result.context.heading, layout.names)),
        "possible values": [
            f"{text}, whole" if whole else text for text, whole in zip(ranges, layout.integer, strict=True)
        ],
        "mean": stated_means(uncertainty, traced.moments.centre),
        "range of the mean": spans(*mean),
        "standard deviation": spans(*spreads),
    }
    aside = tag("p", "Throughout this page, a mean is the middle of the mean's range.", class_="aside")
    if not ((mean.lower < mean.upper) & (mean.lower.isfinite() | mean.upper.isfinite())).any():
        del columns["range of the mean"]
        aside = Markup()
    return joined([table(list(columns), list(zip(*columns.values(), strict=True))), aside])


def _further(uncertainty: MomentSet) -> list[str]:
    covariance = uncertainty._covariance
    further = {
        "covariances": bool((covariance.lower.isfinite() | covariance.upper.isfinite()).triu(1).any()),
        "further moments": bool(uncertainty.moments),
        "a support within these ranges": uncertainty.support is not None,
    }
    stated = [name for name, given in further.items() if given]
    return [f"Also stated: {', '.join(stated)}."] if stated else []


def dateline(filing: Filing | None) -> Markup:
    if filing is None:
        return tag("p", "This result was stored without its date, its seed or its version.", id="dateline")
    return tag("p", f"{filing.date} · torchrcc {filing.version} · seed {filing.seed}", id="dateline")


def inputs(files: dict[str, str], filing: Filing | None) -> Markup:
    """The files and the settings of the run."""
    rows = [(path, tag("code", checksum)) for path, checksum in files.items()]
    parts = [table(("Input file", "SHA-256"), rows)] if rows else []
    if filing is not None and filing.settings:
        parts.append(table(("Setting", "value"), list(filing.settings.items())))
    return joined(parts)
