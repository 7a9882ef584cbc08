"""A tensor whose entries are sums of terms, and the arithmetic on it.

Each entry also has a *bulk*: its value if every number in it were replaced by its size, and every input by
the most that it can be. Rounding is relative to that. The bulk is NaN where the entry has no such form, and
that spreads as NaN would in the model itself, even through a product with 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from torchrcc.algebra.terms import Kind, Terms
from torchrcc.graph.tape import spans
from torchrcc.solvers.affine import Affine

# Twice the relative error of one operation covers the expansion. The model's own arithmetic needs as much.
_ERROR_A_ROUNDING = 2 * np.finfo(float).eps
MOST_NUMBERS = 20_000_000  # in the result of one product, which then takes 0.5 GB at its peak
_MOST_ATOMS = 200_000  # of one product. Each is an object, and no solver here would take more.


class TooLarge(Exception):
    """An operation's expansion would not fit in memory."""


class Symbolic(NamedTuple):
    rows: Affine
    bulk: np.ndarray  # of each row
    places: np.ndarray  # the row of each of the tensor's entries, in the tensor's shape
    roundings: float = 0  # the most that lie between an input and any entry

    @staticmethod
    def of(rows: Affine, bulk: np.ndarray, shape: Sequence[int], roundings: float = 0) -> Symbolic:
        """Returns the tensor that has these rows in their order."""
        bulk = np.where(np.isfinite(bulk), bulk, np.nan).ravel()
        return Symbolic(rows, bulk, np.arange(len(rows)).reshape(shape), roundings)

    @staticmethod
    def constant(values: ArrayLike) -> Symbolic:
        values = np.asarray(values, dtype=float)
        return Symbolic.of(
            Affine.constants(np.nan_to_num(values, posinf=0, neginf=0)), abs(values), values.shape
        )

    @staticmethod
    def unknown(shape: Sequence[int]) -> Symbolic:
        return Symbolic(Affine.constants([0.0]), np.array([np.nan]), np.zeros(shape, dtype=int))

    @property
    def errors(self) -> np.ndarray:
        """A bound on each entry's error from rounding, wherever the inputs are within their reach."""
        return _ERROR_A_ROUNDING * self.roundings * self.bulk[self.places]

    def at(self, places: np.ndarray) -> Symbolic:
        return self._replace(places=np.asarray(places))

    def flat(self) -> tuple[Affine, np.ndarray]:
        """Returns each entry's row and its bulk, in the order of the entries."""
        places = self.places.ravel()
        in_order = np.array_equal(places, np.arange(len(self.rows)))
        return self.rows if in_order else self.rows[places], self.bulk[places]

    def without(self, rows: np.ndarray) -> Symbolic:
        """Returns the tensor with the rows of a mask unknown."""
        return self._replace(bulk=np.where(rows, np.nan, self.bulk))


def pooled(parts: Sequence[Symbolic]) -> list[Symbolic]:
    """Returns the same tensors over one set of rows, so that their entries can be mixed."""
    distinct = {id(part.bulk): part for part in parts}
    firsts = dict(
        zip(distinct, np.cumsum([0, *(len(part.rows) for part in distinct.values())]), strict=False)
    )
    rows = Affine.stacked([part.rows for part in distinct.values()])
    bulk = np.concatenate([part.bulk for part in distinct.values()])
    roundings = max(part.roundings for part in parts)
    return [
        Symbolic(rows, bulk, np.asarray(part.places + firsts[id(part.bulk)]), roundings) for part in parts
    ]


def combined(
    source: Symbolic, weights: np.ndarray, places: np.ndarray, targets: np.ndarray, shape: Sequence[int]
) -> Symbolic:
    """Returns the tensor in which each weight, times the source's row at its place, adds to its target."""
    count = int(np.prod(shape))
    bulk = np.bincount(targets, np.abs(weights) * source.bulk[places], count)
    used = np.isfinite(weights) & (weights != 0)
    matrix = csr_array((weights[used], (targets[used], places[used])), (count, len(source.rows)))
    roundings = source.roundings + 1 + np.bincount(targets[used]).max(initial=0)
    return Symbolic.of(source.rows.mapped(matrix), bulk, shape, roundings)


def weighted_sums(source: Symbolic, weights: ArrayLike) -> Symbolic:
    """Returns the sums along the last axis, of the entries times `weights`, which broadcast with them."""
    factors, places = np.broadcast_arrays(np.asarray(weights, dtype=float), source.places)
    if places.size > MOST_NUMBERS:
        raise TooLarge
    targets = np.repeat(np.arange(int(np.prod(places.shape[:-1]))), places.shape[-1])
    return combined(source, factors.ravel(), places.ravel(), targets, places.shape[:-1])


def scaled(source: Symbolic, factors: ArrayLike) -> Symbolic:
    return weighted_sums(source.at(source.places[..., None]), np.asarray(factors)[..., None])


def side_by_side(parts: Sequence[Symbolic]) -> Symbolic:
    """Returns the tensors, broadcast, along a new last axis."""
    parts = pooled(parts)
    return parts[0].at(np.stack(np.broadcast_arrays(*(part.places for part in parts)), -1))


def added(first: Symbolic, second: Symbolic, factor: float = 1.0) -> Symbolic:
    return weighted_sums(side_by_side([first, second]), [1.0, factor])


def maxima(source: Symbolic, terms: Terms) -> Symbolic:
    """Returns the maxima along the last axis. That of plain numbers is a number, and needs no atom."""
    options = source.places.reshape(-1, source.places.shape[-1])
    varies = source.rows.reads(terms.varies)[options].any(1)
    atoms = terms.new_atoms(Kind.MAXIMUM, source.rows, options[varies]).summed(
        np.flatnonzero(varies), len(options)
    )
    numbers = np.where(varies, 0.0, source.rows.constant[options].max(1))
    return Symbolic.of(
        atoms + numbers, source.bulk[options].max(1), source.places.shape[:-1], source.roundings
    )


def roots(source: Symbolic, terms: Terms) -> Symbolic:
    """Returns the square roots. Only one of an entry that varies with the plan alone is known."""
    places = source.places.ravel()
    is_planned = source.rows.reads(terms.varies) & ~source.rows.reads(terms.uncertain)
    bulk = source.without(~is_planned).bulk[places] ** 0.5
    atoms = terms.new_atoms(Kind.ROOT, source.rows, places[:, None])
    return Symbolic.of(atoms, bulk, source.places.shape, source.roundings + 1)


def product(first: Symbolic, second: Symbolic, terms: Terms) -> Symbolic:
    """Returns the products, entry by entry. One that is not linear in the scenario is unknown."""
    both = side_by_side([first, second])
    shape = both.places.shape[:-1]
    if both.places.size > MOST_NUMBERS:
        raise TooLarge
    factors = [_Factor.of(both.at(both.places[..., side]), terms) for side in (0, 1)]
    left, right = factors
    bulk = left.bulk * right.bulk
    for one, other in (factors, factors[::-1]):
        # A variable times a parameter is a term. Any other product with a parameter in it is not.
        bulk[one.is_uncertain & (other.is_uncertain | other.has_atoms)] = np.nan
        bulk[one.is_mixed & other.is_planned] = np.nan
    known = np.isfinite(bulk)
    # Two parts that both vary with the plan stay whole in an atom, so that (x − 1000)² keeps its digits.
    curved = known & left.is_planned & right.is_planned
    if curved.sum() > _MOST_ATOMS:
        raise TooLarge
    straight = 1.0 * (known & ~curved)
    rows = (right.planned + right.constant) * (straight * left.constant)
    rows = rows + left.planned * (straight * right.constant)
    for one, other in (factors, factors[::-1]):
        rows = rows + one.uncertain * (known * other.constant)
        rows = rows + _bilinear(other.planned, one.uncertain, known, terms)
    if curved.any():
        rows = rows + _products(left, right, curved, terms)
    return Symbolic.of(rows, bulk, shape, first.roundings + second.roundings + 4)


class _Factor(NamedTuple):
    """Each entry of a tensor as the sum of three parts."""

    constant: np.ndarray
    planned: Affine  # varies with the plan alone
    uncertain: Affine  # varies with the scenario
    bulk: np.ndarray
    is_planned: np.ndarray  # whether that part is there
    is_uncertain: np.ndarray
    has_atoms: np.ndarray
    is_mixed: np.ndarray  # whether the uncertain part has more than bare parameters

    @staticmethod
    def of(tensor: Symbolic, terms: Terms) -> _Factor:
        rows, bulk = tensor.flat()
        planned = terms.varies & ~terms.uncertain
        mixed = terms.uncertain & (terms.is_atom | (terms.variable > 0))
        flags = (rows.reads(mask) for mask in (planned, terms.uncertain, terms.is_atom, mixed))
        return _Factor(rows.constant, rows.within(planned), rows.within(terms.uncertain), bulk, *flags)


def _products(left: _Factor, right: _Factor, chosen: np.ndarray, terms: Terms) -> Affine:
    """Returns an atom for the product of the certain parts of each chosen entry, and 0 for the others."""
    first, second = ((factor.planned + factor.constant)[chosen] for factor in (left, right))
    own = np.arange(len(first))
    is_square = not (first - second).matrix.count_nonzero()
    operands = own[:, None] if is_square else np.c_[own, own + len(first)]
    atoms = terms.new_atoms(Kind.PRODUCT, Affine.stacked([first, second]), operands)
    return atoms.summed(np.flatnonzero(chosen), len(chosen))


def _bilinear(variables: Affine, parameters: Affine, chosen: np.ndarray, terms: Terms) -> Affine:
    """Returns sums of variables times sums of parameters, row by row, and 0 in the rows not chosen."""
    first, second = variables.matrix, parameters.matrix
    own = np.flatnonzero(chosen[variables.rows])
    rows = variables.rows[own]
    if np.diff(second.indptr)[rows].sum() > MOST_NUMBERS:
        raise TooLarge
    others, counts = spans(second.indptr, rows)
    if not len(others):
        return Affine.constants(np.zeros(len(variables)))
    own = np.repeat(own, counts)
    columns = terms.products(terms.variable[first.indices[own]], terms.parameter[second.indices[others]])
    entries = first.data[own] * second.data[others], (np.repeat(rows, counts), columns)
    return Affine(csr_array(entries, (len(variables), len(terms))))
