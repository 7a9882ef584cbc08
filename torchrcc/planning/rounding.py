"""Chance constraints that can be met only exactly, such as a balance written as |supply − demand| ≤ 0.

Rounding then decides whether a scenario fails. No failure is excused, however small; the cause is named.
"""

from __future__ import annotations

import numpy as np
import torch

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.auditor import Audit
from torchrcc.ambiguity.moments.risks import HAIRLINE_NOTE, sizes_of_terms
from torchrcc.errors import InputError
from torchrcc.planning.model import Model

_ROOM = 1e-5  # of an entry's terms: far above the tolerances of the local solvers


def without_room(model: Model, audit: Audit) -> list[str]:
    """The constraints that the plan fails by a hair, and that no plan near it meets with room to spare."""
    names, subproblem, point = [], model.subproblem, model.space.point(audit.plan)
    for name, risk in audit.risks.items():
        if not any(note.startswith(HAIRLINE_NOTE) for note in risk.notes):
            continue
        first = int(risk.failing.byte().argmax())
        scenario = torch.cat([audit.plan[:0], *(rows[first].flatten() for rows in risk.atoms.values())])
        entries = np.array(model.entries[name])
        cuts = [Cut.at(scenario.numpy(), entry) for entry in entries]
        margins = np.zeros(subproblem.losses.count)
        margins[entries] = (
            _ROOM * sizes_of_terms(subproblem.losses, audit.plan, scenario[None], entries)[1][0]
        )
        tightened = model.master.refine(point, margins=margins, more=cuts)
        if not (model.master.rows(cuts, tightened.point)[0] <= -margins[entries] / 2).all():
            names.append(name)
    return names


def refusal(name: str) -> InputError:
    return InputError(
        f"chance[{name!r}] can be met only exactly, with no room to spare, and rounding then counts as "
        "failure. If it stands for an equality, give it a tolerance, such as `(supply - demand).abs() - 1e-6`"
        ", or solve the equality for one of its terms."
    )
