"""A budget on how far the parameters may move together, after Bertsimas and Sim (2004).

At any price λ ≥ 0 of the budget, each parameter goes to an end of its range if its gain covers its cost. The
gains that are left, plus λ times the budget, bound a slope's peak. The price at which the budget runs out,
with the best moves taken first, makes that exact.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from torchrcc.algebra.terms import Kind, Terms
from torchrcc.ambiguity.linear.regions import Region, Signs, at_scenarios
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Draft

_INSET = 1e-9  # of the budget: scenarios leave so much unspent, and so are inside whatever the rounding
_WHOLE = 1e-6  # a count of moves that is this near to a whole number is one


class Budget(Region):
    """The scenarios of a box at which Σ costs · |scenario − centre| is at most `total`."""

    def __init__(
        self, centre: np.ndarray, costs: np.ndarray, total: float, box: np.ndarray, integer: np.ndarray
    ) -> None:
        """`box` has the lower ends and the upper ones."""
        self.centre, self.costs, self.total, self._box, self._integer = centre, costs, total, box, integer
        self._rooms = np.abs(box - centre)  # down, and up
        self._is_counted = bool(integer[costs > 0].any())

    @staticmethod
    def of(row: Affine, terms: Terms, box: np.ndarray, integer: np.ndarray) -> Budget | None:
        """Returns the budget that keeps a row at most 0, if the row has that form.

        Each parameter may be in it once: in an `abs` of its own, or linearly, as a move from its cheaper end.
        """
        size = box.shape[1]
        slopes = row.within(terms.varies & ~terms.is_atom).padded(len(terms)).toarray()[0, 1 : 1 + size]
        centre, costs = np.where(slopes < 0, box[1], box[0]), np.abs(slopes)
        total = -row.constant[0] - slopes @ centre
        atoms = row.within(terms.is_atom).matrix
        if atoms.nnz:
            if any(
                terms.atoms[column].kind is not Kind.MAXIMUM or len(terms.atoms[column].rows) != 2
                for column in atoms.indices
            ):
                return None
            options = terms.operands(atoms.indices)[0]
            inner = options[::2].within(terms.varies).matrix
            parameters = inner.indices - 1
            is_absolute = not (options[::2] + options[1::2]).matrix.count_nonzero()
            is_alone = (np.diff(inner.indptr) == 1).all() and len(set(parameters)) == len(parameters)
            if not (is_absolute and is_alone and (parameters < size).all()) or costs[parameters].any():
                return None
            centre[parameters] = -options[::2].constant / inner.data
            costs[parameters] = atoms.data * np.abs(inner.data)
        fits = total > 0 and (costs >= 0).all() and ((box[0] <= centre) & (centre <= box[1])).all()
        return Budget(centre, costs, float(total), box, integer) if fits else None

    @property
    def has_whole_corners(self) -> bool:
        """Whether every corner is whole where it must be, as in a budget of reals or of whole moves."""
        if not self._is_counted:
            return True
        costly = self.costs > 0
        moves = self.total / self.costs[costly][0]
        is_count = (self.costs[costly] == self.costs[costly][0]).all() and 0 <= moves - round(moves) < _WHOLE
        return bool(is_count and self._integer[costly].all() and (self.centre % 1 == 0)[costly].all())

    def _moves(self, slopes: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each parameter's room and its move, both along its slope, and the price of the budget."""
        rooms = np.where(slopes > 0, self._rooms[1], self._rooms[0]) * (slopes != 0)
        with np.errstate(all="ignore"):
            yields = np.where(self.costs > 0, np.abs(slopes) / self.costs, np.inf)
            order = np.argsort(-yields, axis=-1, kind="stable")
            wanted = np.take_along_axis(rooms * self.costs, order, -1)
            left = np.empty_like(wanted)
            np.put_along_axis(left, order, total - (wanted.cumsum(-1) - wanted), -1)
            moves = np.where(self.costs > 0, (left / self.costs).clip(0, rooms), rooms)
        return rooms, moves, np.where(moves < rooms, yields, 0.0).max(-1)

    def peaks(self, slopes: csr_array, enough: np.ndarray | None = None) -> np.ndarray:
        dense = slopes.toarray()
        rooms, _, prices = self._moves(dense, self.total)
        gains = rooms * (np.abs(dense) - prices[:, None] * self.costs).clip(0)
        return dense @ self.centre + prices * self.total + gains.sum(1)

    def worst(self, slopes: np.ndarray) -> np.ndarray:
        moves = self._moves(slopes, self.total * (1 if self._is_counted else 1 - _INSET))[1]
        moves = np.where(self._integer, np.floor(moves + _WHOLE), moves)
        return (self.centre + np.sign(slopes) * moves).clip(self._box[0], self._box[1])

    def written(self, draft: Draft, offsets: Affine, slopes: Affine, signs: Signs) -> Affine:
        count, size = signs.rising.shape
        sizes = draft.extent(slopes).reshape(count, size) * self._rooms.max(0)
        prices = draft.unknowns(sizes.sum(1) / self.total, lower=0.0)
        ways = [signs.falling & (self._rooms[0] > 0), signs.rising & (self._rooms[1] > 0)]
        planes, parameters = np.nonzero(ways[0] | ways[1])
        gains = draft.unknowns(sizes[planes, parameters], lower=0.0)
        for way, sign, rooms in zip(ways, (-1.0, 1.0), self._rooms, strict=True):
            own = np.flatnonzero(way[planes, parameters])
            net = (
                slopes[(planes * size + parameters)[own]] * sign
                - prices[planes[own]] * self.costs[parameters[own]]
            )
            draft.require(net * rooms[parameters[own]] - gains[own])
        central = at_scenarios(slopes, np.tile(self.centre, (count, 1)))
        return offsets + central + prices * self.total + gains.summed(planes, count)
