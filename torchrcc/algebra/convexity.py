"""Write rows that are convex in the variables into a cone programme.

A row is convex if it is linear but for a convex quadratic, and for maxima of convex rows and lengths of
linear ones, each with a weight above 0. Each such atom gets an unknown that is at least its value.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from torchrcc.algebra.terms import Kind, Terms
from torchrcc.solvers.affine import Affine
from torchrcc.solvers.conic import Draft

_MOST_COUPLED = 3000  # variables in one quadratic that is no sum of squares, whose factors then take 10 s
_FLAT = 1e-13  # of the largest, for each variable: an eigenvalue this near 0 is rounding


class NotConvex(Exception):
    """The rules do not show a row to be convex."""


class Epigraphs:
    """The draft's first unknowns must be the variables of the terms, in their order."""

    def __init__(self, draft: Draft, terms: Terms) -> None:
        self.draft, self.terms = draft, terms
        self.doubt = 0.0  # of a row's bulk: the most that factoring a quadratic may have changed one
        self._is_product = np.zeros(len(terms), dtype=bool)
        self._is_product[[column for column, atom in terms.atoms.items() if atom.kind is Kind.PRODUCT]] = True
        # Each term's column in the draft, or −1 while it has none.
        self._columns = np.where(np.arange(len(terms)) <= terms.variables, np.arange(len(terms)), -1)

    def linear(self, rows: Affine) -> Affine:
        """Returns rows that have no atoms, in the draft's unknowns."""
        if rows.reads(self.terms.is_atom).any():
            raise NotConvex
        return self._substituted(rows)

    def above(self, rows: Affine) -> Affine:
        """Returns expressions that are never below the rows, and can be made equal to them."""
        result = self._without_products(rows)
        for row in np.flatnonzero(rows.reads(self._is_product)):
            squared, rest = self._squares(rows[[row]])
            total = self._sum_of_squares(squared, abs(rows[[row]].constant[0])) + rest
            result = result + total.summed(np.array([row]), len(rows))
        return result

    def minimise_squares(self, row: Affine) -> Affine:
        """Adds the row's quadratic part to the objective, and returns the rest of the row."""
        if row.reads(self._is_product)[0]:
            squared, rest = self._squares(row)
            self.draft.equate(self.draft.unknowns(self.draft.extent(squared), curvature=1.0) - squared)
            self.draft.cost = self.draft.cost + rest
        return row.within(~self._is_product)

    def within_unit_length(self, row: Affine) -> Affine | None:
        """Returns a vector v such that a convex row is at most 0 where ‖v‖ ≤ 1, if the row has that form."""
        limit, rest = -row.constant[0], row.within(self.terms.varies)
        columns = rest.matrix.indices
        if limit <= 0 or not len(columns):
            return None
        if self._is_product[columns].all():
            vector, linear = self._squares(rest)
            return None if linear.matrix.count_nonzero() else vector * limit**-0.5
        if (
            len(columns) == 1
            and self.terms.is_atom[columns[0]]
            and self.terms.atoms[columns[0]].kind is Kind.ROOT
        ):
            return self._vector_under_root(self.terms.operands(columns)[0]) * (rest.matrix.data[0] / limit)
        return None

    def _without_products(self, rows: Affine) -> Affine:
        atoms = rows.within(self.terms.is_atom & ~self._is_product).matrix
        if (atoms.data < 0).any():
            raise NotConvex
        self._add_atoms(np.unique(atoms.indices))
        return self._substituted(rows.within(~self._is_product))

    def _substituted(self, rows: Affine) -> Affine:
        own = rows.within(np.ones(len(self.terms), dtype=bool)).matrix
        shape = len(rows), 1 + len(self.draft.sizes)
        return Affine(csr_array((own.data, self._columns[own.indices], own.indptr), shape))

    def _add_atoms(self, columns: np.ndarray) -> None:
        columns = columns[self._columns[columns] < 0]
        is_root = np.array([self.terms.atoms[column].kind is Kind.ROOT for column in columns], dtype=bool)
        if not is_root.all():
            operands, owners = self.terms.operands(columns[~is_root])
            highest = self.draft.maxima(self.above(operands), owners, (~is_root).sum())
            self._columns[columns[~is_root]] = highest.matrix.indices
        for column in columns[is_root]:
            vector = self._vector_under_root(self.terms.operands(np.array([column]))[0])
            length = self.draft.lengths(vector, np.zeros(len(vector), dtype=int), 1)
            self._columns[column] = length.matrix.indices[0]

    def _vector_under_root(self, square: Affine) -> Affine:
        """Returns a vector whose length is the root of a row."""
        if square.reads(self.terms.varies & ~self._is_product)[0] or not square.reads(self._is_product)[0]:
            raise NotConvex
        squared, rest = self._squares(square, rooted=True)
        if square.constant[0] < 0 or rest.matrix.count_nonzero():
            raise NotConvex
        return Affine.stacked([squared, Affine.constants(square.constant**0.5)])

    def _sum_of_squares(self, vector: Affine, expected: float) -> Affine:
        """Returns an unknown t ≥ ‖v‖², as ‖(2 v, t / s − s)‖ ≤ t / s + s.

        That is well scaled if t is near s².
        """
        most = float(np.square(self.draft.extent(vector)).sum())
        usual = min(expected or most, most) or 1.0
        total, scale = self.draft.unknowns(np.array([usual]), 0.0, 2 * most), usual**0.5
        entries = Affine.stacked([vector * 2.0, total * (1 / scale) - scale])
        self.draft.limit_lengths(entries, np.zeros(len(entries), dtype=int), total * (1 / scale) + scale)
        return total

    def _squares(self, row: Affine, rooted: bool = False) -> tuple[Affine, Affine]:
        """Returns a vector v and a linear rest, such that the row's products add up to ‖v‖² + rest.

        `rooted` says that the root of that sum will be taken.
        """
        products = row.within(self._is_product).matrix
        operands, owners = self.terms.operands(products.indices)
        ends, weights = np.bincount(owners).cumsum(), products.data
        first, second = operands[np.r_[0, ends[:-1]]], operands[ends - 1]
        is_square = (np.bincount(owners) == 1) & (weights > 0)
        # Beside other products, a square of a linear row may be needed to make their sum convex.
        apart = is_square if is_square.all() else is_square & first.reads(self.terms.is_atom)
        squares = self._bases(first[apart]) * weights[apart] ** 0.5
        if apart.all():
            return squares, Affine.constants([0.0])
        matrix = (self.linear(first[~apart]) * weights[~apart]).matrix.T @ self.linear(second[~apart]).matrix
        factor, rest = self._factored(matrix, rooted)
        return Affine.stacked([squares, factor]), rest

    def _bases(self, operands: Affine) -> Affine:
        """A square may be of a linear row or, as in relu(x)², of one atom that is never below 0."""
        curved = (
            operands[operands.reads(self.terms.is_atom)].within(np.ones(len(self.terms), dtype=bool)).matrix
        )
        if curved.nnz > curved.shape[0] or not all(map(self._is_never_negative, curved.indices)):
            raise NotConvex
        self._add_atoms(np.unique(curved.indices))
        return self._substituted(operands)

    def _is_never_negative(self, column: int) -> bool:
        kind, source, rows = self.terms.atoms[column]
        if kind is not Kind.MAXIMUM:
            return kind is Kind.ROOT
        options = source[rows]
        has_floor = (~options.reads(self.terms.varies) & (options.constant >= 0)).any()
        return bool(has_floor) or not options.mapped(np.ones((1, len(rows)))).matrix.count_nonzero()

    def _factored(self, matrix: csr_array, rooted: bool) -> tuple[Affine, Affine]:
        """Returns a vector v and a linear rest, such that (1, x)ᵀ M (1, x) is ‖v‖² + rest."""
        symmetric = csr_array((matrix + matrix.T) / 2)
        used = np.union1d([0], symmetric.indices)
        if len(used) > _MOST_COUPLED:
            raise NotConvex
        dense, inputs = symmetric[used][:, used].toarray(), Affine.of_columns(used)
        rest, found = Affine.constants([0.0]), _factor_of(dense)
        if found is None:  # the square cannot be completed, so the linear terms stay apart
            rest, inputs = inputs.mapped(np.r_[dense[0, 0], 2 * dense[0, 1:]][None]), inputs[1:]
            found = _factor_of(dense[1:, 1:])
        if found is None:
            raise NotConvex
        # A root magnifies an error near 0. Only a definite matrix keeps the error relative to the value.
        factor, condition = found
        error = 2 * _FLAT * len(used) ** 2
        self.doubt = max(self.doubt, min(error * condition, error**0.5) if rooted else error)
        return inputs.mapped(factor), rest


def _factor_of(matrix: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Returns a triangular F with FᵀF equal to a symmetric matrix, and the condition of that matrix.

    Returns None if it has a negative eigenvalue.
    """
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return None
    used = diagonal > 0
    units = diagonal[used] ** 0.5
    values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)] / np.outer(units, units))
    flat = _FLAT * len(values) * values.max(initial=0)
    if (values < -flat).any():
        return None
    factor = np.zeros(((values > flat).sum(), len(matrix)))
    factor[:, used] = np.linalg.qr((vectors[:, values > flat] * values[values > flat] ** 0.5).T, "r") * units
    return factor, values[-1] / values[0] if len(values) and values[0] > flat else np.inf
