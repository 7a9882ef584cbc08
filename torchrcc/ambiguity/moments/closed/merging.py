"""One audit from two: that of the closed forms, and that of a search of some of the same losses."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

from torchrcc.ambiguity.audit import Audit, notes_on_risk
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.results.result import Risk

_SAME = 1e-4  # relative: figures that are this near agree, as far as a search can tell


def merged(closed: Audit, searched: Audit, names: Collection[str], order: Iterable[str]) -> Audit:
    """`names` are the losses that were searched, and the risks are put in this `order`."""
    is_tighter = closed.loss < searched.loss - _SAME * abs(closed.loss)
    on_objective = closed if OBJECTIVE not in names or (searched.complete and is_tighter) else searched
    risks = {}
    for name in order:
        own = [audit.risks[name] for audit in (closed, searched) if name in audit.risks]
        if name == OBJECTIVE and closed.loss != searched.loss:  # their risks are of different events
            own = [on_objective.risks[name]] if name in on_objective.risks else []
        if own:
            risks[name] = _better(*own) if len(own) > 1 else own[0]
    return replace(
        on_objective,
        risks=risks,
        complete=closed.complete and searched.complete,
        cut_short=closed.cut_short or searched.cut_short,
        notes=(*closed.notes, *searched.notes),
        hairline=(*closed.hairline, *searched.hairline),
    )


def _better(closed: Risk, searched: Risk) -> Risk:
    """The closed form's upper bound is proved, so it stands unless the search has a clearly lower one."""
    delta = 1.0 if closed.delta is None else closed.delta
    if closed.upper <= delta < searched.upper:
        stands = True
    elif searched.upper <= delta < closed.upper or closed.upper >= 1:
        stands = False
    else:
        stands = closed.upper <= searched.upper * (1 + _SAME)
    if searched.lower > closed.upper:
        # Where a mean has a range the search is of a wider set. Otherwise it is over by its tolerance alone.
        is_wider = searched.lower > closed.upper * (1 + _SAME)
        return closed if is_wider or closed.upper <= delta < searched.upper else searched
    if not stands:
        return searched
    own_notes = notes_on_risk(searched.lower, searched.upper, meets_nan=False)
    notes = [note for note in searched.notes if note not in own_notes]
    if closed.lower >= searched.lower and len(closed.weights):
        return replace(closed, notes=(*closed.notes, *notes))
    notes += notes_on_risk(searched.lower, closed.upper, meets_nan=False)
    return replace(
        searched,
        upper=closed.upper,
        proved_upper=closed.upper,
        proved=True,
        certificate=closed.certificate,
        notes=tuple(notes),
    )
