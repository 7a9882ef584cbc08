"""The losses that are linear in the scenario, as planes at one plan."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from torchrcc.algebra.expansion import expanded, inputs_of
from torchrcc.algebra.pieces import Pieces, pieces_of
from torchrcc.algebra.symbolic import Symbolic
from torchrcc.algebra.terms import Terms
from torchrcc.ambiguity.losses import Losses
from torchrcc.graph.structure import joined

_SPARE_ROUNDINGS = 16  # for the closed forms themselves, beside one for each parameter


class Planes(NamedTuple):
    """Each entry of the losses is the highest of its planes, offset + slope · scenario."""

    offsets: np.ndarray  # infinite where an entry has no plane at this plan, as where the model is NaN
    slopes: csr_array  # [planes, parameters]
    entries: np.ndarray  # among all those of the losses, in rising order
    errors: np.ndarray  # from rounding: the most by which a plane may be off, within the parameters' reach
    bulk: np.ndarray  # the most that the sizes of its terms add up to, within that reach

    def of_entries(self, entries: range) -> slice:
        """Returns where the planes of some entries are."""
        return slice(*self.entries.searchsorted([entries.start, entries.stop]).tolist())

    def take(self, chosen: np.ndarray | slice) -> Planes:
        return Planes(*(part[chosen] for part in self))

    def slope(self, index: int) -> np.ndarray:
        """Returns one plane's slope as a dense vector."""
        own = slice(*self.slopes.indptr[index : index + 2])
        return np.bincount(self.slopes.indices[own], self.slopes.data[own], self.slopes.shape[1]).astype(
            float
        )


class Count(NamedTuple):
    """How many planes a loss has."""

    uncertain: int  # those that may have a slope
    total: int


class LinearLosses:
    """The losses that the graph shows to be linear in the scenario at every plan, or the highest of such."""

    def __init__(self, losses: Losses, reach: np.ndarray) -> None:
        """`reach` is the most that each parameter can be, in size."""
        self.losses, self._reach = losses, reach
        pieces, _, terms = self._expanded(losses.graphs, None)
        uncertain = pieces.rows.reads(terms.uncertain)
        self.counts: dict[str, Count] = {}
        self._read: dict[str, np.ndarray] = {}
        matrix = pieces.rows.within(terms.uncertain).matrix
        for name, entries in losses.entries.items():
            if pieces.known[entries.start : entries.stop].all():
                first, end = pieces.entries.searchsorted([entries.start, entries.stop])
                self.counts[name] = Count(int(uncertain[first:end].sum()), int(end - first))
                self._read[name] = matrix.indices[matrix.indptr[first] : matrix.indptr[end]] - 1
        self._entries = np.array([entry for name in self.counts for entry in losses.entries[name]], dtype=int)
        self._latest: tuple[bytes, Planes] | None = None

    def reads(self, name: str) -> np.ndarray:
        """Returns, for each parameter, whether a loss may have a slope in it."""
        return np.bincount(self._read[name], minlength=len(self._reach)) > 0

    def at(self, plan: Tensor) -> Planes:
        key = plan.numpy().tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._planes(plan)
        return self._latest[1]

    def _planes(self, plan: Tensor) -> Planes:
        pieces, vector, terms = self._expanded(self.counts, plan)
        count = len(self._reach)
        assert not pieces.rows.reads(
            terms.is_atom
        ).any()  # with no variables, every atom is an uncertain maximum
        errors = vector._replace(roundings=vector.roundings + count + _SPARE_ROUNDINGS).errors
        table = pieces.rows.within(terms.uncertain).padded(len(terms))[:, 1 : 1 + count]
        # An entry with no plane gets a flat one at infinity. That bounds it, but shows no failure.
        undefined = np.flatnonzero(~pieces.known)
        table.resize(len(pieces.rows) + len(undefined), count)
        entries = np.r_[pieces.entries, undefined]
        offsets = np.r_[pieces.rows.constant, np.full(len(undefined), np.inf)]
        planes = Planes(
            offsets,
            table,
            self._entries[entries],
            *(np.nan_to_num(each)[entries] for each in (errors, vector.flat()[1])),
        )
        return planes.take(entries.argsort(kind="stable")) if len(undefined) else planes

    def _expanded(self, names: Iterable[str], plan: Tensor | None) -> tuple[Pieces, Symbolic, Terms]:
        terms = Terms(0, len(self._reach))
        graph = joined([self.losses.graphs[name] for name in names])
        (vector,) = expanded(graph, [plan, inputs_of(terms, self._reach, uncertain=True)], terms)
        return pieces_of(vector, terms), vector, terms
