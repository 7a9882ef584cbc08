"""What a result rests on: what was stated of the uncertainty, and what it takes to repeat the run."""

from __future__ import annotations

from torchrcc.formulation.traced import TracedProblem
from torchrcc.results.context import Filing
from torchrcc.results.listings import all_notes
from torchrcc.results.markup import Markup, bullets, joined, table, tag
from torchrcc.results.result import Result


def assumptions(traced: TracedProblem, result: Result) -> Markup:
    names, parts, notes = traced.support.layout.names, [], all_notes(result)
    if names:
        described = traced.ambiguity.describe()
        columns = {"Uncertain": list(map(result.context.heading, names)), **described.columns}
        parts.append(table(list(columns), list(zip(*columns.values(), strict=True))))
        if described.caption:
            parts.append(tag("p", described.caption, class_="aside"))
        notes = [*described.notes, *notes]
    return joined([*parts, bullets(notes) if notes else ""])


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
