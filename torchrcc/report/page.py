"""One self-contained page for a run. It has no script, and loads nothing."""

from __future__ import annotations

from decimal import ROUND_CEILING
from pathlib import Path

from torchrcc.model.declarations import Variable
from torchrcc.model.layout import Layout
from torchrcc.model.moment_set import MomentSet
from torchrcc.model.problem import OBJECTIVE, Problem
from torchrcc.model.traced import trace_problem
from torchrcc.network.problem import NetworkProblem
from torchrcc.network.terms import in_user_terms
from torchrcc.planning.result import Result, Risk, Status
from torchrcc.planning.summary import guarantee, number, percent
from torchrcc.report.backtest import Backtest
from torchrcc.report.convergence import convergence
from torchrcc.report.markup import Markup, bullets, joined, table, tag
from torchrcc.report.plant_tables import network_plan
from torchrcc.report.scenarios import failing_scenarios
from torchrcc.tables.text import FilePath

MOST_NAMED = 4

_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)
_STATUS = {
    Status.SOLVED: "The plan meets every constraint, and every risk is within its limit.",
    Status.UNPROVED: "The search found every risk within its limit, but the proof did not close.",
    Status.STOPPED: "A limit or a signal ended the run early. This is the best plan so far.",
    Status.INFEASIBLE: "This plan does not meet its constraints.",
}


def write_report(path: FilePath, result: Result, problem: Problem, backtest: Backtest | None = None) -> None:
    name = problem.network.name if isinstance(problem, NetworkProblem) else type(problem).__name__
    shown = in_user_terms(problem, result)
    sections = {
        "breaches": ("What the plan breaks", _breaches(shown)),
        "plan": ("The plan", _plan(problem, result)),
        "risks": ("Risks", _risks(result)),
        "scenarios": ("Where it fails", failing_scenarios(trace_problem(problem), result.x, shown)),
        "history": ("In the past", _past(backtest)),
        "assumptions": ("What it rests on", _assumptions(problem.uncertainty, result)),
        "convergence": ("Convergence", convergence(result.rounds) if result.rounds else ""),
    }
    body = tag(
        "main",
        tag("h1", name),
        tag(
            "p",
            tag("strong", result.status.value),
            " ",
            _STATUS[result.status],
            id="status",
            class_=result.status.value,
        ),
        _guarantee(shown, isinstance(problem, NetworkProblem)),
        _standing(result),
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


def _guarantee(result: Result, of_network: bool) -> Markup:
    sentence = guarantee(result)
    if of_network:
        sentence = sentence.replace("he objective", "he profit", 1)
    panel = tag("p", sentence, id="guarantee")
    if not of_network or not result.risks:
        return panel
    terms = "The objective is the profit."
    if result.risks.keys() - {OBJECTIVE}:
        terms += " A product “holds” when it meets all its quality limits."
    return joined([panel, tag("p", terms, class_="aside")])


def _standing(result: Result) -> Markup:
    """Three kinds of knowledge, which a reader must not confuse."""
    proved = [name for name, risk in result.risks.items() if risk.proved]
    searched = [name for name in result.risks if name not in proved]
    untried = any(result.risks[name].proved_upper is None for name in searched)
    if result.distribution is not None and OBJECTIVE not in result.risks:
        searched.insert(0, OBJECTIVE)  # a worst-case mean has no proof
    cards = []
    if proved:
        text = f"For {_named(proved)}, the bound holds under every distribution that fits what was stated."
        cards.append(("proved", "Proved", text))
    if searched:
        text = f"For {_named(searched)}, the bound holds if the search missed no scenario."
        advice = " A run with prove=true checks the risks." if untried else ""
        cards.append(("searched", "Searched, not proved", text + advice))
    cards.append(("optimality", "Never proved", "That no better plan exists."))
    parts = (tag("div", tag("dt", title), tag("dd", text), id=key) for key, title, text in cards)
    return tag("dl", *parts, id="standing")


def _named(risks: list[str]) -> str:
    names = ["the objective" if name == OBJECTIVE else f"“{name}”" for name in risks[:MOST_NAMED]]
    names += [f"{len(risks) - MOST_NAMED:,} more"] * (len(risks) > MOST_NAMED)
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _breaches(result: Result) -> str:
    rows = [(name, number(amount, 4)) for name, amount in result.breaches.items()]
    return table(("Limit", "broken by"), rows) if rows else ""


def _plan(problem: Problem, result: Result) -> Markup:
    if isinstance(problem, NetworkProblem):
        return network_plan(problem.network, problem.flows(result.x))
    layout = Layout("variable", problem.variables, Variable)
    values = [value for name in layout.shapes for value in result.x[name].reshape(-1).tolist()]
    columns = zip(layout.names, values, layout.lower.tolist(), layout.upper.tolist(), strict=True)
    rows = [(name, number(value), _range(low, high)) for name, value, low, high in columns]
    return table(("Variable", "value", "bounds"), rows)


def _evidence(risk: Risk) -> str:
    if risk.proved:
        return "proved"
    if risk.proved_upper is None or risk.proved_upper >= 1:
        return "searched"
    return f"searched (proved only up to {percent(risk.proved_upper, ROUND_CEILING)})"


def _risks(result: Result) -> str:
    rows = []
    for name, risk in result.risks.items():
        upper = percent(risk.upper, ROUND_CEILING)
        if risk.delta is not None and risk.upper > risk.delta:
            upper = tag("strong", f"{upper}, over the limit", class_="over")
        rows.append(
            (
                name,
                "-" if risk.delta is None else percent(risk.delta),
                percent(risk.lower),
                upper,
                _evidence(risk),
            )
        )
    if not rows:
        return ""
    lead = "The worst-case risk lies between what one distribution was found to reach and the bound on all."
    header = ("Risk of failure", "allowed", "reached", "at most", "evidence")
    return joined([tag("p", lead, class_="aside"), table(header, rows)])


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
