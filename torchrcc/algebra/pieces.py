"""Write a row that has maxima of uncertain terms as the highest of several rows that have none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchrcc.algebra.symbolic import Symbolic
from torchrcc.algebra.terms import Terms
from torchrcc.graph.tape import spans
from torchrcc.solvers.affine import Affine

# A sum of maxima has a piece for each way to choose among them. An entry may have this many, which is a sum
# of eight kinks, beyond one for each operand of all the maxima in the model.
_MOST_CHOICES = 256


class Pieces(NamedTuple):
    """Each entry that is `known` is the highest of its pieces, which are linear in the scenario."""

    rows: Affine
    entries: np.ndarray  # of each piece, in rising order
    known: np.ndarray  # for each entry. One that is not has no piece.


def pieces_of(vector: Symbolic, terms: Terms) -> Pieces:
    rows, bulk = vector.flat()
    known, kinks = np.isfinite(bulk), terms.uncertain & terms.is_atom
    most = _MOST_CHOICES + sum(len(terms.atoms[column].rows) for column in np.flatnonzero(kinks).tolist())
    entries = np.flatnonzero(known)
    rows = rows[entries] if len(entries) < len(rows) else rows
    while (kinked := rows.reads(kinks)).any():
        # The newest atom of a row may hold older ones, and so is opened first.
        atoms = rows[kinked].within(kinks).matrix
        columns, weights = atoms.indices[atoms.indptr[1:] - 1], atoms.data[atoms.indptr[1:] - 1]
        distinct, which = np.unique(columns, return_inverse=True)
        operands, owners = terms.operands(distinct)
        counts = np.ones(len(rows), dtype=int)
        counts[kinked] = np.bincount(owners)[which]
        known[entries[kinked][weights < 0]] = False  # a negative weight makes it a minimum
        known &= np.bincount(entries, counts, len(known)) <= most

        opened = known[entries[kinked]]
        chosen, counts = spans(np.r_[0, np.bincount(owners).cumsum()], which[opened])
        parents = np.repeat(np.flatnonzero(opened), counts)
        rest = rows[kinked] - Affine.of_columns(columns) * weights
        kept = ~kinked & known[entries]
        rows = Affine.stacked([rows[kept], rest[parents] + operands[chosen] * weights[parents]])
        entries = np.r_[entries[kept], entries[kinked][parents]]
    if (np.diff(entries) < 0).any():
        order = entries.argsort(kind="stable")
        rows, entries = rows[order], entries[order]
    return Pieces(rows, entries, known)
