"""HTML and SVG in which every string is text unless it was built here."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

from torchrcc.results.formatting import visible

OPEN_ROWS = 25
MOST_ROWS = 2000


class Markup(str):
    """A string that is already safe to write into the page."""


def joined(parts: Iterable[str]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else html.escape(visible(part)) for part in parts))


def tag(name: str, /, *children: str, **attributes: str | float) -> Markup:
    """`class_` stands for `class`, and `stroke_width` for `stroke-width`."""
    written = ""
    for key, value in attributes.items():
        text = joined([value]) if isinstance(value, str) else round(value, 2)
        written += f' {key.rstrip("_").replace("_", "-")}="{text}"'
    return Markup(f"<{name}{written}>{joined(children)}</{name}>")


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Markup:
    """A long table starts folded."""
    head = tag("thead", tag("tr", *(tag("th", cell, scope="col") for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows[:MOST_ROWS]))
    shown = tag("div", tag("table", head, body), class_="scroll")
    if len(rows) <= OPEN_ROWS:
        return shown
    count = f"the first {MOST_ROWS:,} of" if len(rows) > MOST_ROWS else "all"
    return tag("details", tag("summary", f"Show {count} {len(rows):,} rows"), shown)


def bullets(items: Iterable[str]) -> Markup:
    return tag("ul", *(tag("li", item) for item in items))


def picture(description: str, width: float, height: float, *shapes: str) -> Markup:
    drawing = tag("svg", *shapes, viewBox=f"0 0 {width:.0f} {height:.0f}", role="img", aria_label=description)
    return tag("div", drawing, class_="scroll")
