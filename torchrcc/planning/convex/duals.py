"""The sensitivities of a counterpart's optimum, from its duals. Any integers are held."""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.linear.closed_forms import ClosedForms, PricedPlane
from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.messages import SIDES
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.convex.counterpart import Counterpart
from torchrcc.planning.sensitivities import Slopes, in_users_terms
from torchrcc.solvers import continuous
from torchrcc.solvers.conic import Answer, ConeProgramme

# Where the duals are not unique, the slope has two sides. Three more solves tell them apart, with the limits
# loosened by up to this share of their terms. A programme with more numbers than this is not solved again.
_LOOSENING, _MOST_NUMBERS = 1e-5, 10_000
_SMALLEST = 1e-2  # of its size: what stands in for an unknown that is near 0
_NOISE = 1e-7  # of the objective's terms: an interior-point method leaves such prices on rows that are slack


def sensitivities(
    counterpart: Counterpart, optimum: Answer, losses: Losses | None, forms: ClosedForms | None
) -> Slopes:
    model, programme = counterpart.model, counterpart.programme()
    programme = programme.holding(programme.integer, optimum.values)
    sizes = np.maximum(np.abs(optimum.values), _SMALLEST * programme.sizes)
    terms = programme.inequalities.terms_at(sizes)
    noise = _NOISE * (programme.cost.terms_at(sizes)[0] + programme.curvature @ sizes**2)
    of_rows, of_planes, uppers = [], [], []
    for answer in _sides(counterpart, programme, optimum, sizes):
        prices = np.where(answer.prices.inequalities * terms > noise, answer.prices.inequalities, 0.0)
        of_rows.append(
            np.r_[answer.prices.equalities[counterpart.equalities], prices[counterpart.inequalities]]
        )
        of_planes.append(np.bincount(counterpart.planes, prices[counterpart.rows], len(model.entries)))
        slopes = continuous.upper_prices(programme, answer)
        binds = (optimum.values == programme.upper) & (-slopes * sizes > noise)
        uppers.append(np.where(programme.lower < programme.upper, slopes * binds, np.nan))
    of_uppers = np.array(uppers)[:, : model.problem.variables.size]
    if losses is None or forms is None:
        return in_users_terms(model.problem, np.array(of_rows), of_uppers)

    multipliers, slopes = np.array(of_planes).T, model.slopes_at(optimum.values)
    of_entries = np.zeros((losses.count, SIDES))
    np.add.at(of_entries, model.entries, multipliers)
    binding = [
        PricedPlane(losses.owners[model.entries[plane]], slopes[plane], multipliers[plane])
        for plane in np.flatnonzero(multipliers.any(1))
    ]
    return in_users_terms(
        model.problem, np.array(of_rows), of_uppers, (losses, of_entries), forms.derivatives(binding)
    )


def _sides(
    counterpart: Counterpart, programme: ConeProgramme, optimum: Answer, sizes: np.ndarray
) -> list[Answer]:
    """Returns the optimum as all the limits are raised, and under two opposite disturbances of them."""
    blocks = programme.equalities, programme.inequalities, programme.cones
    if sum(block.matrix.nnz for block in blocks) > _MOST_NUMBERS:
        return [optimum] * SIDES
    count, model = len(programme.inequalities), counterpart.model
    limits = np.r_[
        counterpart.inequalities,
        counterpart.rows[~np.isin(counterpart.planes, model.planes.get(OBJECTIVE, []))],
    ]
    rises = _LOOSENING * programme.inequalities.terms_at(sizes) * np.isin(np.arange(count), limits)
    is_free = (np.arange(len(sizes)) < model.problem.variables.size) & (programme.lower < programme.upper)
    draws = np.random.default_rng(0).random(count + len(sizes))
    answers = []
    for shares in (np.r_[np.ones(count), 0 * sizes], 100.0**-draws, 100.0 ** (draws - 1)):
        wider = _LOOSENING * shares[count:] * sizes * is_free
        loosened = programme._replace(
            inequalities=programme.inequalities - shares[:count] * rises,
            lower=programme.lower - wider,
            upper=programme.upper + wider,
        )
        found = continuous.minimise(loosened)
        answers.append(found if isinstance(found, Answer) else optimum)
    return answers
