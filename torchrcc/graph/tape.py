"""A model as arrays of scalar operations, so that its values and its Jacobian cost what its non-zeros do.

Operations of one kind and one depth run together in NumPy. Their slopes are the edges of a sparse matrix,
and the chain rule is a product of that matrix with itself, in which whatever is 0 at the point drops out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrcc.graph.tape_rules import RULES

LEAF, DOT = 0, 1  # an input or a number; a sum of products, whose operands come in pairs
KINDS = ("leaf", "dot", *RULES)


def spans(starts: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places from `starts[i]` to `starts[i + 1]` for each chosen i, joined; and each span's length."""
    counts = starts[chosen + 1] - starts[chosen]
    return np.arange(counts.sum()) + np.repeat(starts[chosen] - counts.cumsum() + counts, counts), counts


class Kinks(NamedTuple):
    """Each maximum of two values, near a plan. It lies max(gap, 0) above the tangent to the side taken."""

    gaps: np.ndarray  # the other side, less the side taken
    slopes: csr_array  # of the gaps
    weights: csr_array  # [outputs, kinks]: each output's slope in the maximum


class Linearisation(NamedTuple):
    values: np.ndarray
    jacobian: Any  # a sparse array, if it comes from a tape
    kinks: Kinks | None = None


class _Edges(NamedTuple):
    """The operands that vary with the plan, and the matrix that their slopes fill."""

    places: np.ndarray
    in_dot: np.ndarray
    partners: np.ndarray
    order: np.ndarray  # for each of the matrix's entries, its slope; one past the last stands for 1
    columns: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True, eq=False)
class Tape:
    """The first `size` values are the plan, and the next `parameters` the scenario. Operands come earlier."""

    size: int
    parameters: int
    kinds: np.ndarray
    starts: np.ndarray  # of each value's operands, and then their end
    operands: np.ndarray
    depths: np.ndarray
    numbers: np.ndarray  # the value of each leaf
    outputs: np.ndarray

    @cached_property
    def owners(self) -> np.ndarray:
        """The value that reads each operand."""
        return np.repeat(np.arange(len(self.kinds)), np.diff(self.starts))

    @cached_property
    def _groups(self) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """What runs together: a kind, its values, its operands' places, those operands, and their starts."""
        arities = np.where(self.kinds == DOT, 0, np.diff(self.starts))
        keys = (self.depths * len(KINDS) + self.kinds) * (arities.max() + 1) + arities
        order, groups = keys.argsort(kind="stable"), []
        for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)[1:]:
            kind, (places, counts) = int(self.kinds[members[0]]), spans(self.starts, members)
            places = np.ascontiguousarray(places.reshape(-1, 2 if kind == DOT else counts[0]).T)
            groups.append((kind, members, places, self.operands[places], (counts.cumsum() - counts) // 2))
        return groups

    def reached_from(self, marked: np.ndarray) -> np.ndarray:
        """Which values are marked, or are computed from one that is."""
        reached = marked.copy()
        for kind, members, _, operands, firsts in self._groups:
            hit = reached[operands].any(0)
            reached[members] |= np.logical_or.reduceat(hit, firsts) if kind == DOT else hit
        return reached

    @cached_property
    def varies(self) -> np.ndarray:
        """With the plan."""
        return self.reached_from(np.arange(len(self.kinds)) < self.size)

    def _run(self, plan: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Every value. It writes the slope in each operand, but for those of sums of products."""
        values = self.numbers.copy()
        values[: self.size] = plan
        with np.errstate(all="ignore"):
            for kind, members, places, operands, firsts in self._groups:
                read = values[operands]
                if kind == DOT:
                    values[members] = np.add.reduceat(read[0] * read[1], firsts)
                    continue
                rule = RULES[KINDS[kind]]
                values[members] = rule.value(*read)
                for own, slope in zip(places, rule.slopes(values[members], *read), strict=True):
                    slopes[own] = slope
        return values

    @cached_property
    def partners(self) -> np.ndarray:
        """Of each operand of a sum of products, the other factor. Of any other operand, itself."""
        places = np.arange(len(self.operands))
        side = (places - self.starts[self.owners]) % 2
        return self.operands[places + (self.kinds[self.owners] == DOT) * (1 - 2 * side)]

    @cached_property
    def kinks(self) -> np.ndarray:
        """The maxima that vary with the plan."""
        return np.flatnonzero(self.varies & (self.kinds == KINDS.index("max")))

    @cached_property
    def _edges(self) -> _Edges:
        count, places = len(self.kinds), np.flatnonzero(self.varies[self.operands])
        # Each kink reads one more value, which stands for a rise in it. That and the plan read themselves.
        ends = np.r_[np.arange(self.size), count + np.arange(len(self.kinks))]
        rows = np.r_[self.owners[places], ends, self.kinks]
        order = rows.argsort(kind="stable")
        return _Edges(
            places,
            self.kinds[self.owners[places]] == DOT,
            self.partners[places],
            order.clip(max=len(places)),
            np.r_[self.operands[places], ends, ends[self.size :]][order].astype(np.int32),
            np.r_[0, np.bincount(rows, minlength=count + len(self.kinks)).cumsum()].astype(np.int32),
        )

    def linearised(self, plan: np.ndarray, units: np.ndarray) -> Linearisation:
        """Slopes are for each of the plan's `units`. One that is not finite counts as 0."""
        edges, slopes = self._edges, np.empty(len(self.operands))
        values = self._run(plan, slopes)
        slopes = np.where(edges.in_dot, values[edges.partners], slopes[edges.places])
        slopes[~np.isfinite(slopes)] = 0
        first, second = (self.operands[self.starts[self.kinks] + side] for side in (0, 1))
        taken = values[first] >= values[second]
        taken, other = np.where(taken, first, second), np.where(taken, second, first)
        paths = self._chained(np.concatenate([self.outputs, taken, other]), slopes)
        paths.data *= np.append(units, 1.0)[paths.indices.clip(max=self.size)]
        paths.data[~np.isfinite(paths.data)] = 0
        if not len(self.kinks):
            return Linearisation(values[self.outputs], paths)
        count, end = len(self.outputs), len(self.outputs) + len(taken)
        kinks = Kinks(
            values[other] - values[taken],
            paths[end:, : self.size] - paths[count:end, : self.size],
            paths[:count, self.size :],
        )
        return Linearisation(values[self.outputs], paths[:count, : self.size], kinks)

    def _chained(self, rows: np.ndarray, slopes: np.ndarray) -> csr_array:
        """The product of `slopes`, summed over all paths from the values `rows` to the plan and the kinks."""
        edges, count = self._edges, len(self.kinds)
        data = np.append(slopes, slopes.dtype.type(1))[edges.order]
        step = csr_array((data, edges.columns, edges.starts), shape=(len(edges.starts) - 1,) * 2)
        paths = step[rows]
        paths.eliminate_zeros()
        for _ in range(self.depths[rows].max(initial=0) - 1):
            paths = paths @ step
        columns = np.where(paths.indices < count, paths.indices, paths.indices - (count - self.size))
        return csr_array((paths.data, columns, paths.indptr), shape=(len(rows), self.size + len(self.kinks)))

    def reads(self, rows: np.ndarray) -> csr_array:
        """For each of the values `rows`, the variables from which it is computed."""
        return self._chained(rows, np.ones(len(self._edges.places), dtype=bool))[:, : self.size]

    @cached_property
    def _cones(self) -> csr_array:
        """For each output, the values on the way to it that depend on the scenario."""
        count, index = len(self.kinds), np.arange(len(self.kinds))
        uncertain = self.reached_from((self.size <= index) & (index < self.size + self.parameters))
        own = uncertain[self.operands]
        edges = np.r_[self.owners[own], index[uncertain]], np.r_[self.operands[own], index[uncertain]]
        step = csr_array((np.ones(len(edges[0]), dtype=bool), edges), shape=(count, count))
        cones = step[self.outputs]
        while (wider := cones @ step).nnz > cones.nnz:
            cones = wider
        cones.sort_indices()
        return cones

    def in_scenarios(self, outputs: np.ndarray, scenarios: np.ndarray) -> Tape:
        """The chosen outputs, each in its own row of `scenarios`. Only what depends on those is copied."""
        count, cones = len(self.kinds), self._cones
        within, lengths = spans(cones.indptr, outputs)
        copied, rows = cones.indices[within], np.repeat(np.arange(len(outputs)), lengths)
        keys = np.r_[rows * count + copied, len(outputs) * count]

        def own(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            places = keys.searchsorted(rows * count + values)
            return np.where(keys[places] == rows * count + values, count + places, values)

        places, arities = spans(self.starts, copied)
        numbers, given = self.numbers[copied], self.kinds[copied] == LEAF
        numbers[given] = scenarios[rows[given], copied[given] - self.size]
        return Tape(
            self.size,
            0,
            np.r_[self.kinds, self.kinds[copied]],
            np.r_[self.starts, self.starts[-1] + arities.cumsum()],
            np.r_[self.operands, own(np.repeat(rows, arities), self.operands[places])],
            np.r_[self.depths, self.depths[copied]],
            np.r_[self.numbers, numbers],
            own(np.arange(len(outputs)), self.outputs[outputs]),
        ).select(slice(None))

    def select(self, outputs: np.ndarray | slice) -> Tape:
        """Some outputs alone, without the work that they do not need."""
        needed = np.arange(len(self.kinds)) < self.size + self.parameters
        found = self.outputs[outputs]
        while len(found := np.unique(found[~needed[found]])):
            needed[found] = True
            found = self.operands[spans(self.starts, found)[0]]
        kept, renumbered = np.flatnonzero(needed), needed.cumsum() - 1
        places, arities = spans(self.starts, kept)
        return Tape(
            self.size,
            self.parameters,
            self.kinds[kept],
            np.r_[0, arities.cumsum()],
            renumbered[self.operands[places]],
            self.depths[kept],
            self.numbers[kept],
            renumbered[self.outputs[outputs]],
        )
