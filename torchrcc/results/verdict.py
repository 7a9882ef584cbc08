"""What a result claims, and on what evidence."""

from __future__ import annotations

from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.evidence import PROVED, SEARCHED, UNFINISHED, basis, invites_proof, is_mean, over
from torchrcc.results.group_tables import grouped_table
from torchrcc.results.groups import risk_groups
from torchrcc.results.listings import RISK_HEADER, group_in_words, held_out_test, in_words, risk_row
from torchrcc.results.markup import Markup, joined, tag
from torchrcc.results.result import Result
from torchrcc.results.summary import at_limits, guarantee, meaning, optimality


def verdict(result: Result) -> Markup:
    status = result.status.value
    parts = [
        tag("p", tag("strong", status), " ", meaning(result), id="status", class_=status),
        *(tag("p", sentence, class_="at-limit") for sentence in at_limits(result)),
        tag("p", guarantee(result), id="guarantee"),
    ]
    if promise := result.context.grounds.promise:
        parts.append(tag("p", promise, id="promise"))
    if result.flows is not None and result.risks.keys() - {OBJECTIVE}:
        parts.append(tag("p", "A product “holds” when it meets all its quality limits.", class_="aside"))
    return joined([*parts, _standing(result)])


def _standing(result: Result) -> Markup:
    """Kinds of knowledge that a reader must not confuse."""
    claims = {OBJECTIVE: PROVED if result.objective_proved else SEARCHED} if is_mean(result) else {}
    claims |= {name: basis(result, risk) for name, risk in result.risks.items()}
    remedy = " A run with prove=true checks that." if invites_proof(result) else ""
    meanings = {
        PROVED: ("Proved", "no scenario can have been missed."),
        UNFINISHED: ("Proof unfinished", "only the weaker bound shown could be proved."),
        SEARCHED: ("Searched, not proved", f"the bound holds if the search missed no scenario.{remedy}"),
    }
    cards = []
    for kind, (title, text) in meanings.items():
        if names := [result.context.subject(name) for name, own in claims.items() if own == kind]:
            cards.append((kind.split()[0], title, f"For {in_words(names)}, {text}"))
    if text := optimality(result):
        cards.append(("optimality", "Is there a better plan?", text))
    if result.context.route:
        cards.append(("route", "How was it found?", result.context.route))
    shown = (tag("div", tag("dt", title), tag("dd", text), id=key) for key, title, text in cards)
    return tag("dl", *shown, id="standing")


def risk_tables(result: Result) -> Markup:
    """The worst-case risks and the plan's test, if it was given one."""
    rows = {}
    for name, risk in result.risks.items():
        *first, upper, evidence = risk_row(result, name)
        rows[name] = [*first, tag("strong", upper.lower(), class_="over") if over(risk) else upper, evidence]
    groups = risk_groups(result.risks)
    parts = [tag("p", group_in_words(result, group)) for group in groups if not group.is_single]
    if rows:
        risky = {name for name, risk in result.risks.items() if over(risk)}
        parts.append(grouped_table(RISK_HEADER, rows, groups, risky, "Also not shown to be within the limit"))
    if test := held_out_test(result):
        parts.append(grouped_table(test.header, test.rows, test.groups, test.failed, "Also not passed"))
    return joined(parts)
