"""The convex cases that RSOME can state, solved with ECOS. It has no chance constraints."""

from functools import partial
from unittest.mock import patch

import ecos
import numpy as np
from rsome import E, dro, eco_solver, maxof, ro, square

from tests.reference.more_plans import COSTS, MEANS, PRICES


def optimum(model: dro.Model | ro.Model) -> float:
    # RSOME does not pass `display` on, and ECOS would print its iterations.
    with patch.object(ecos, "solve", partial(ecos.solve, verbose=False)):
        model.solve(eco_solver, display=False)
    return model.get()


def shortfall() -> float:
    model = dro.Model()
    x, w, squared = model.dvar(), model.rvar(), model.rvar()
    known = model.ambiguity()
    known.suppset(w >= 0, w <= 100, square(w) <= squared)
    known.exptset(E(w) <= 1, E(squared) <= 1)
    model.minsup(E(maxof(w - 0.9 * x, 0.1 * x)), known)
    model.st(x >= 0, x <= 10)
    return optimum(model)


def newsvendor_cvar() -> float:
    """RSOME bounds a variance only from above, which gives the same answer for a convex loss."""
    model = dro.Model()
    order, level, z, squared = model.dvar(), model.dvar(), model.rvar(), model.rvar()
    known = model.ambiguity()
    known.suppset(z >= -10, z <= 10, square(z) <= squared)
    known.exptset(E(z) == 0, E(squared) <= 1)
    losses = -5 * order, 4 * order - 9 * (100 + 5 * z)
    model.minsup(E(maxof(level, *(level + 20 * (loss - level) for loss in losses))), known)
    model.st(order >= 0, order <= 150)
    return -optimum(model)


def stall() -> float:
    """The unsold amounts follow a decision rule in the demands and their deviations, which is exact here."""
    prices, costs, means = map(np.array, (PRICES, COSTS, MEANS))
    model = dro.Model()
    order, unsold, demand, deviation = model.dvar(4), model.dvar(4), model.rvar(4), model.rvar(4)
    known = model.ambiguity()
    known.suppset(abs(demand - means) <= deviation, deviation <= 20)
    known.exptset(E(demand) == means, E(deviation) <= 4)
    unsold.adapt(demand)
    unsold.adapt(deviation)
    model.minsup(E(prices @ unsold + (costs - prices) @ order), known)
    model.st(unsold >= 0, unsold >= order - demand, order >= 0, costs @ order <= 630)
    return -optimum(model)
