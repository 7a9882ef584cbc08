"""A table with a row for each risk, which stays readable when groups give it hundreds of rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from torchrcc.results.groups import Group
from torchrcc.results.markup import OPEN_ROWS, Markup, joined, table, tag


def grouped_table(
    header: Sequence[str],
    rows: Mapping[str, Sequence[str]],
    groups: Sequence[Group],
    faulty: Collection[str],
    fault: str,
) -> Markup:
    """Returns the table of `rows`, which are by name. If it is long, it is folded under a short one.

    The short one has the `faulty` rows and the worst of each group. Faulty rows that do not fit it are named
    beneath, after the words `fault`, so that none is hidden.
    """
    whole = table(header, list(rows.values()))
    if len(rows) <= OPEN_ROWS or all(group.is_single for group in groups):
        return whole
    leaders = {group.worst: group for group in groups}
    further = [name for group in groups for name in group.names[1:] if name in faulty]
    ranked = sorted([*leaders, *further], key=lambda name: name not in faulty)
    shown = []
    for name in ranked[:OPEN_ROWS]:
        heading, *figures = rows[name]
        shown.append([leaders[name].label(heading) if name in leaders else heading, *figures])
    parts = [table(header, shown)]
    if unshown := [rows[name][0] for name in ranked[OPEN_ROWS:] if name in faulty]:
        parts.append(tag("p", f"{fault}: {', '.join(unshown)}.", class_="over"))
    return joined([*parts, whole])
