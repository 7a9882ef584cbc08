"""What a result rests on, where its uncertainty is a `SampleSet`."""

from __future__ import annotations

from torchrcc.ambiguity.samples.declaration import SampleSet
from torchrcc.results.formatting import number
from torchrcc.results.markup import Markup, table


def sample_table(uncertainty: SampleSet) -> Markup:
    layout = uncertainty._layout
    columns = (layout.lower, layout.upper, uncertainty._mean.lower, uncertainty._samples.scale)
    rows = [
        (name, f"{number(low)} to {number(high)}", number(mean), number(scale))
        for name, low, high, mean, scale in zip(
            layout.names, *(each.tolist() for each in columns), strict=True
        )
    ]
    return table(("Uncertain", "range", "mean of the rows", "unit of distance"), rows)
