"""A result as a notebook shows it: the summary, with tables in the notebook's own style."""

from __future__ import annotations

from torchrcc.results import listings
from torchrcc.results.advice import advice, reach_of_advice
from torchrcc.results.formatting import exact
from torchrcc.results.markup import Markup, bullets, joined, table, tag
from torchrcc.results.result import Result
from torchrcc.results.summary import claims, meaning
from torchrcc.results.verdict import risk_tables

# Else a notebook would typeset whatever stands between two dollar signs in a user's names.
_NOT_MATHS = "tex2jax_ignore mathjax_ignore"


def notebook_view(result: Result) -> str:
    plan = [(name, exact(value)) for name, value in listings.plan_entries(result)]
    parts = [
        tag("p", tag("strong", f"Status: {result.status}."), " ", meaning(result)),
        *(tag("p", paragraph) for paragraph in claims(result)),
        table((listings.plan_title(result), "value"), plan),
    ]
    if breaches := listings.breach_rows(result):
        parts.append(table(("It breaks", "by"), breaches))
    parts.append(risk_tables(result))
    if sentences := advice(result):
        parts += [_heading("What would help"), bullets(sentences), tag("p", reach_of_advice(result))]
    for title, (header, *rows), remarks in listings.worst_scenarios(result)[0]:
        content = joined([table(header, rows), *(tag("p", remark) for remark in remarks)])
        parts.append(tag("details", tag("summary", title), content))
    if notes := listings.all_notes(result):
        parts += [_heading("Notes"), bullets(notes)]
    return tag("div", *parts, class_=_NOT_MATHS)


def _heading(text: str) -> Markup:
    """Not an h3, which would enter the notebook's table of contents."""
    return tag("p", tag("strong", text))
