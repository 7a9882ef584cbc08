"""What a result says of the closed forms."""

from __future__ import annotations

from dataclasses import replace

from torchrcc.ambiguity.moments.closed.forms import MomentForms
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Result, Risk

_NO_MEMBER = (
    "No distribution that fits the set was found, and the set is too large to search for one. The upper "
    "bounds hold all the same. Check that the ranges leave room for the moments."
)


def with_route(result: Result, forms: MomentForms) -> Result:
    """Returns the result, saying which of its worst cases had a closed form."""
    certificates = {OBJECTIVE: result.objective_certificate} | {
        name: risk.certificate for name, risk in result.risks.items()
    }
    closed = sum(forms.is_certified(name, certificate) for name, certificate in certificates.items())
    count, notes = len(forms.losses.entries), result.notes
    if closed == count:
        sentence = "The worst cases were computed in closed form."
        # The closed forms are of the set as it was stated.
        notes = tuple(note for note in notes if note != forms.system.wider_note)
    else:
        sentence = f"Of the {count:,} worst cases, {closed:,} came in closed form, and the rest by a search."
    if forms.is_last_resort and forms.cases.member is None:
        notes = (*notes, _NO_MEMBER)
    return replace(result, notes=notes, context=result.context.by_route(sentence if closed else ""))


def without_proofs(risk: Risk) -> Risk:
    return replace(risk, proved=False, proved_upper=None)
