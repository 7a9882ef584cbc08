"""One self-contained page for a run. It has no script, and loads nothing."""

from __future__ import annotations

from pathlib import Path

from torchrcc.model.declarations import Variable
from torchrcc.model.layout import Layout
from torchrcc.model.moment_set import MomentSet
from torchrcc.model.problem import Problem
from torchrcc.model.traced import trace_problem
from torchrcc.network.problem import PROFIT, NetworkProblem
from torchrcc.network.terms import in_user_terms
from torchrcc.report.backtest import Backtest
from torchrcc.report.convergence import convergence
from torchrcc.report.markup import Markup, bullets, joined, table, tag
from torchrcc.report.plant_tables import network_plan
from torchrcc.report.scenarios import failing_scenarios
from torchrcc.report.verdict import risk_table, verdict
from torchrcc.results.formatting import exact, number
from torchrcc.results.result import Result
from torchrcc.tables.text import FilePath

_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)


def write_report(path: FilePath, result: Result, problem: Problem, backtest: Backtest | None = None) -> None:
    name = problem.network.name if isinstance(problem, NetworkProblem) else type(problem).__name__
    quantity = PROFIT if isinstance(problem, NetworkProblem) else "objective"
    shown = in_user_terms(problem, result)
    sections = {
        "breaches": ("What the plan breaks", _breaches(shown)),
        "plan": ("The plan", _plan(problem, result)),
        "risks": ("Risks", risk_table(result, quantity)),
        "scenarios": ("Where it fails", failing_scenarios(trace_problem(problem), result.x, shown, quantity)),
        "history": ("In the past", _past(backtest)),
        "assumptions": ("What it rests on", _assumptions(problem.uncertainty, result)),
        "convergence": ("Convergence", convergence(result.rounds) if result.rounds else ""),
    }
    body = tag(
        "main",
        tag("h1", name),
        verdict(shown, quantity),
        *(
            tag("section", tag("h2", title), content, id=key)
            for key, (title, content) in sections.items()
            if content
        ),
    )
    style = Markup(Path(__file__).with_name("page.css").read_text(encoding="utf-8"))
    head = tag("head", _HEAD, tag("title", f"{name}: torchrcc report"), tag("style", style))
    Path(path).write_text(
        f"<!doctype html>\n{tag('html', head, tag('body', body), lang='en')}\n", encoding="utf-8"
    )


def _breaches(result: Result) -> str:
    rows = [(name, number(amount, 4)) for name, amount in result.breaches.items()]
    return table(("Limit", "broken by"), rows) if rows else ""


def _plan(problem: Problem, result: Result) -> Markup:
    if isinstance(problem, NetworkProblem):
        return network_plan(problem.network, problem.flows(result.x))
    layout = Layout("variable", problem.variables, Variable)
    values = [value for name in layout.shapes for value in result.x[name].reshape(-1).tolist()]
    columns = zip(layout.names, values, layout.lower.tolist(), layout.upper.tolist(), strict=True)
    rows = [(name, exact(value), _range(low, high)) for name, value, low, high in columns]
    return tag("div", table(("Variable", "value", "bounds"), rows), class_="exact")


def _past(backtest: Backtest | None) -> str:
    if backtest is None:
        return ""
    header, *rows = backtest.table()
    return joined([tag("p", backtest.headline), table(header, rows) if rows else "", bullets(backtest.notes)])


def _range(low: float, high: float) -> str:
    if low == high:
        return number(low)
    if low == -float("inf"):
        return "-" if high == float("inf") else f"at most {number(high)}"
    return f"at least {number(low)}" if high == float("inf") else f"{number(low)} to {number(high)}"


def _assumptions(uncertainty: MomentSet | None, result: Result) -> Markup:
    notes = list(result.notes)
    for name, risk in result.risks.items():
        notes += [f"{name}: {note}" for note in risk.notes if not any(note in said for said in result.notes)]
    if uncertainty is None or not uncertainty.parameters:
        return bullets(notes) if notes else Markup()
    layout, covariance = uncertainty._layout, uncertainty._covariance
    spreads = [end.diagonal().where(end.diagonal() < 0, end.diagonal().sqrt()) for end in covariance]
    ends = [end.tolist() for end in (layout.lower, layout.upper, *uncertainty._mean, *spreads)]
    rows = [
        (name, _range(*row[:2]), _range(*row[2:4]), _range(*row[4:]))
        for name, *row in zip(layout.names, *ends, strict=True)
    ]
    further = {
        "covariances": bool((covariance.lower.isfinite() | covariance.upper.isfinite()).triu(1).any()),
        "further moments": bool(uncertainty.moments),
        "a support within these ranges": uncertainty.support is not None,
    }
    if any(further.values()):
        notes.insert(0, f"Also stated: {', '.join(name for name, given in further.items() if given)}.")
    return joined([table(("Uncertain", "range", "mean", "standard deviation"), rows), bullets(notes)])
