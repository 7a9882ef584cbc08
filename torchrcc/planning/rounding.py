"""Chance constraints that can be met only exactly, such as a balance written as |supply − demand| ≤ 0.

Rounding then decides whether a scenario fails. No failure is excused, however small; the cause is named.
"""

from __future__ import annotations

import numpy as np
import torch

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.cuts import Cut
from torchrcc.errors import InputError
from torchrcc.planning.master import Master

_ROOM = 1e-5  # of an entry's terms: far above the tolerances of the local solvers


def without_room(master: Master, audit: Audit) -> list[str]:
    """Returns the constraints that the plan fails by a hair, and that no plan near it meets with room."""
    names, losses = [], master.losses
    for name in audit.hairline:
        assert losses is not None
        risk, entries = audit.risks[name], np.array(losses.entries[name])
        first = int(risk.failing.byte().argmax())
        scenario = torch.cat([audit.plan[:0], *(rows[first].flatten() for rows in risk.atoms.values())])
        cuts = [Cut.at(scenario.numpy(), entry) for entry in entries]
        margins = np.zeros(losses.count)
        margins[entries] = _ROOM * losses.values_and_sizes(audit.plan, scenario[None], entries)[1][0]
        tightened = master.under(cuts).refine(master.space.point(audit.plan), margins=margins)
        if not (master.cut_rows(cuts, tightened.point)[0] <= -margins[entries] / 2).all():
            names.append(name)
    return names


def refusal(name: str) -> InputError:
    return InputError(
        f"chance[{name!r}] can be met only exactly, with no room to spare, and rounding then counts as "
        "failure. If it stands for an equality, give it a tolerance, such as `(supply - demand).abs() - 1e-6`"
        ", or solve the equality for one of its terms."
    )
