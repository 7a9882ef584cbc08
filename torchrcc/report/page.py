"""One self-contained page for a run. It has no script, and loads nothing."""

from __future__ import annotations

from decimal import ROUND_CEILING
from pathlib import Path

from torch import Tensor

from torchrcc.model.declarations import Variable
from torchrcc.model.layout import Layout
from torchrcc.model.moment_set import MomentSet
from torchrcc.model.problem import OBJECTIVE, Problem
from torchrcc.network.problem import NetworkProblem
from torchrcc.network.terms import in_user_terms
from torchrcc.planning.result import Result, Risk, Status
from torchrcc.planning.summary import guarantee, number, percent, scenario_table, telling_columns
from torchrcc.report.backtest import Backtest
from torchrcc.report.convergence import convergence
from torchrcc.report.markup import Markup, bullets, joined, table, tag
from torchrcc.report.plant_tables import network_plan
from torchrcc.tables.text import FilePath

MOST_PARAMETERS = 12
MOST_SCENARIOS = 25
OPEN_RISKS = 4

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
    sections = {
        "breaches": ("What the plan breaks", _breaches(in_user_terms(problem, result))),
        "plan": ("The plan", _plan(problem, result)),
        "risks": ("Risks", _risks(result)),
        "scenarios": ("Where it fails", _scenarios(result)),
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
        tag("p", guarantee(result), id="guarantee"),
        tag("p", _standing(result), id="standing", class_="aside"),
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


def _standing(result: Result) -> str:
    sentences = []
    if any(risk.proved for risk in result.risks.values()):
        sentences.append(
            "A proved risk holds under every distribution that fits the stated ranges and moments."
        )
    if not all(risk.proved for risk in result.risks.values()):
        sentences.append("A searched risk holds if the search missed no scenario; prove=true checks that.")
    return " ".join([*sentences, "That no better plan exists is never proved."])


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
    return table(("Risk of failure", "allowed", "reached", "at most", "evidence"), rows) if rows else ""


def _scenarios(result: Result) -> str:
    groups = [
        (
            "The objective is missed" if name == OBJECTIVE else f"“{name}” fails",
            _scenario_table(risk.atoms, risk.weights, risk.failing),
        )
        for name, risk in sorted(result.risks.items(), key=lambda item: -item[1].lower)
        if risk.failing.any()
    ]
    if (worst := result.distribution) is not None and OBJECTIVE not in result.risks:
        everything = _scenario_table(worst.atoms, worst.weights, worst.weights > 0)
        groups.insert(0, ("The whole of the worst distribution for the objective", everything))
    if not groups:
        return tag("p", "No scenario was found in which the plan fails.") if result.risks else ""
    parts = [
        joined([tag("h3", title), content])
        if at < OPEN_RISKS
        else tag("details", tag("summary", title), content)
        for at, (title, content) in enumerate(groups)
    ]
    lead = "These scenarios belong to the distribution that hurts the plan most. They are not a forecast."
    return joined([tag("p", lead, class_="aside"), *parts])


def _scenario_table(atoms: dict[str, Tensor], weights: Tensor, chosen: Tensor) -> Markup:
    """One column for each scenario, beside the mean; a value far from the mean is marked."""
    names, values = scenario_table(atoms, weights)
    order = [at for at in weights.argsort(descending=True, stable=True).tolist() if chosen[at]]
    shown, mean = order[:MOST_SCENARIOS], weights @ values
    far = (values - mean) ** 2 > 2.25 * (weights @ (values - mean) ** 2) + 1e-18 * mean**2
    rows: list[list[str]] = [["probability", "", *(percent(weights[at].item()) for at in shown)]]
    for column in telling_columns(values, weights, chosen, MOST_PARAMETERS):
        cells = [
            tag("mark" if far[at, column] else "span", number(values[at, column].item(), 5)) for at in shown
        ]
        rows.append([names[column], number(mean[column].item(), 5), *cells])
    parts = [table(("", "mean", *(f"scenario {count + 1}" for count in range(len(shown)))), rows)]
    if len(order) > len(shown) or len(names) > MOST_PARAMETERS:
        told = (
            f"Shown: the likeliest {len(shown)} of {len(order):,} scenarios, and the {len(rows) - 1} of "
            f"{len(names):,} parameters that are furthest from their means. result.json has them all."
        )
        parts.append(tag("p", told, class_="aside"))
    return joined(parts)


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
