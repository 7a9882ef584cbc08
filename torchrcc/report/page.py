"""One self-contained page for a run. It has no script, and loads nothing."""

from __future__ import annotations

from pathlib import Path

from torchrcc.formulation.problem import Problem
from torchrcc.formulation.traced import TracedProblem
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.network.problem import NetworkProblem
from torchrcc.report.assumptions import assumptions, dateline, inputs
from torchrcc.report.backtest import Backtest
from torchrcc.report.convergence import convergence
from torchrcc.report.outcomes import outcome_pictures
from torchrcc.report.plant_tables import network_plan
from torchrcc.report.scenarios import failing_scenarios
from torchrcc.results.advice import advice, reach_of_advice, slope_rows
from torchrcc.results.formatting import exact, span
from torchrcc.results.group_tables import grouped_table
from torchrcc.results.listings import breach_rows
from torchrcc.results.markup import Markup, bullets, joined, table, tag
from torchrcc.results.result import Result
from torchrcc.results.verdict import risk_tables, verdict

_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)


def report_page(problem: Problem, traced: TracedProblem, result: Result, backtest: Backtest | None) -> bytes:
    """`result` has its context, as `solve` returns it."""
    name = problem.network.name if isinstance(problem, NetworkProblem) else type(problem).__name__
    breaches = breach_rows(result)
    files = (result.filing.files if result.filing else {}) | (backtest.past.files if backtest else {})
    sections = {
        "breaches": ("What the plan breaks", table(("Limit", "broken by"), breaches) if breaches else ""),
        "plan": ("The plan", _plan(problem, traced, result)),
        "risks": ("Risks", risk_tables(result)),
        "advice": ("What would help", _advice(result)),
        "scenarios": ("Where it fails", failing_scenarios(problem, traced, result)),
        "history": ("In the past", _past(backtest, result) if backtest else ""),
        "assumptions": ("What it rests on", assumptions(traced, result)),
        "convergence": ("How the search went", convergence(result.rounds) if result.rounds else ""),
        "inputs": ("Files and settings", inputs(files, result.filing)),
    }
    body = tag(
        "main",
        tag("h1", name),
        dateline(result.filing),
        verdict(result),
        *(
            tag("section", tag("h2", title), content, id=key)
            for key, (title, content) in sections.items()
            if content
        ),
    )
    style = Markup(Path(__file__).with_name("page.css").read_text(encoding="utf-8"))
    head = tag("head", _HEAD, tag("title", f"{name}: torchrcc report"), tag("style", style))
    return f"<!doctype html>\n{tag('html', head, tag('body', body), lang='en')}\n".encode()


def _plan(problem: Problem, traced: TracedProblem, result: Result) -> Markup:
    if isinstance(problem, NetworkProblem):
        return network_plan(problem.network, problem.flows(result.x))
    layout = traced.variables
    columns = (layout.pack(result.x), layout.lower, layout.upper, layout.integer)
    rows = [
        (name, exact(value), span(low, high) + ", whole" * whole)
        for name, value, low, high, whole in zip(
            layout.names, *(each.tolist() for each in columns), strict=True
        )
    ]
    return tag("div", table(("Variable", "value", "allowed"), rows), class_="exact")


def _advice(result: Result) -> Markup:
    sentences, rows = advice(result), slope_rows(result)
    parts = [bullets(sentences)] if sentences else []
    if rows:
        heading = result.context.heading(OBJECTIVE, f"effect on the {result.context.quantity}")
        figures = table(("Change", heading), rows)
        parts.append(tag("details", tag("summary", "Show every slope"), figures) if sentences else figures)
    return joined([*parts, tag("p", reach_of_advice(result), class_="aside")] if parts else [])


def _past(backtest: Backtest, result: Result) -> Markup:
    header, *rows = backtest.table()
    by_name = dict(zip(backtest.failures, rows, strict=True))
    failures = grouped_table(
        header, by_name, backtest.groups, backtest.too_often, "Also above the allowed rate"
    )
    notes = bullets(backtest.notes) if backtest.notes else ""
    return joined(
        [
            tag("p", backtest.headline),
            failures if rows else "",
            notes,
            outcome_pictures(backtest, result),
        ]
    )
