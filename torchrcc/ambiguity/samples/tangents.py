"""A ball's worst cases as cuts for D_k. A tail may have thousands of atoms, and a cut must have few."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut, evaluator
from torchrcc.ambiguity.samples.ball import Loss
from torchrcc.ambiguity.samples.quantile import ACCURACY, Tail
from torchrcc.ambiguity.undefined import LOWEST

_MOST_ATOMS = 48  # each costs an evaluation at every step of a refinement


class BallCut(NamedTuple):
    """A cut that touches a loss's worst-case value at one plan, under one choice of rows to give up."""

    cut: Cut
    name: str  # of the loss
    row: int | None = None  # of a cut that is one row as it stands


def row_cuts(loss: Loss, rows: np.ndarray) -> list[BallCut]:
    """Returns a cut for the highest entry in each of these rows."""
    cuts = []
    for row in rows.tolist():
        entry = loss.on_rows[[row]].argmax(1)
        cuts.append(
            BallCut(Cut(loss.table.rows[[row]], loss.first + entry, 1 / loss.units[entry]), loss.name, row)
        )
    return cuts


def tangent_of(loss: Loss, tail: Tail) -> BallCut:
    """Returns the cut that has the worst case's value and gradient at the loss's plan."""
    table, moves = loss.table, tail.moves
    scenarios, entries = table.scenarios(moves.rows, moves.offsets), loss.first + moves.entries
    cut = Cut(scenarios, entries, tail.weights / loss.units[moves.entries])
    if not np.isfinite(tail.value) and table.losses.is_mean(loss.name):
        # One undefined row alone would overstate the mean at the plans that mend it. And with no value to
        # correct it by, the cut cannot be thinned.
        return BallCut(cut, loss.name)
    if not np.isfinite(tail.value):
        return BallCut(Cut.at(scenarios[moves.values.argmax()], entries[moves.values.argmax()]), loss.name)
    if loss.is_linear:
        cut = _averaged(cut._replace(scenarios=table.rows[moves.rows] + table.scale * moves.offsets))
        cut = cut._replace(scenarios=cut.scenarios.clip(table.lower, table.upper))
    (value,), (gradient,) = evaluator([cut], table.losses)(loss.plan)
    if len(cut.entries) > _MOST_ATOMS:
        cut = thinned(cut, _MOST_ATOMS)
        (value,), (own,) = evaluator([cut], table.losses)(loss.plan)
        tilt = gradient - own
        cut, value = cut._replace(tilt=tilt), value + tilt @ loss.plan.numpy()
    if value <= LOWEST:  # an offset from that would put the cut far too high at the plans where it is finite
        return BallCut(cut, loss.name)
    # A negligible offset is left out: above 0, it would forbid a plan at which the loss is identically 0.
    offset = tail.value - value if abs(tail.value - value) > 2 * ACCURACY * loss.spread else 0.0
    return BallCut(cut._replace(offset=float(offset) if np.isfinite(offset) else 0.0), loss.name)


def _averaged(cut: Cut) -> Cut:
    """For a loss that is linear in the scenario, one atom for each entry gives the same cut."""
    assert cut.weights is not None
    entries = np.unique(cut.entries)
    shares = (cut.entries == entries[:, None]) * cut.weights
    return Cut(shares @ cut.scenarios / shares.sum(1, keepdims=True), entries, shares.sum(1))


def thinned(cut: Cut, most: int) -> Cut:
    """Atoms at even steps through the weights, which run from the worst row to the mildest."""
    assert cut.weights is not None
    if len(cut.entries) <= most and cut.tilt is None:
        return cut
    sums = cut.weights.cumsum()
    chosen, counts = np.unique(
        np.searchsorted(sums, (np.arange(most) + 0.5) * sums[-1] / most), return_counts=True
    )
    return Cut(cut.scenarios[chosen], cut.entries[chosen], counts * sums[-1] / most, cut.offset)
