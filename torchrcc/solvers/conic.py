"""Linear, quadratic and second-order cone programmes as plain data, and a way to write one down."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from torchrcc.solvers.affine import Affine


class ConeProgramme(NamedTuple):
    """The least `cost` + Σ `curvature` · v², for a v between `lower` and `upper`."""

    cost: Affine
    curvature: np.ndarray
    equalities: Affine  # each row is 0
    inequalities: Affine  # each row is at most 0
    cones: Affine  # in each cone the first row is at least the length of the others
    cone_sizes: np.ndarray  # the number of rows in each cone
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    sizes: np.ndarray  # about how large each unknown may be

    @property
    def is_linear(self) -> bool:
        return not len(self.cones) and not self.curvature.any()

    @property
    def cone_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.cone_sizes)), self.cone_sizes)

    @property
    def heads(self) -> np.ndarray:
        """The first row of each cone."""
        return self.cone_sizes.cumsum() - self.cone_sizes

    def value_at(self, values: np.ndarray) -> float:
        return float(self.cost.at(values)[0] + self.curvature @ values**2)

    def holding(self, held: np.ndarray, values: np.ndarray) -> ConeProgramme:
        """Returns the programme with the unknowns of a mask fixed at their `values`."""
        lower, upper = np.where(held, values, self.lower), np.where(held, values, self.upper)
        return self._replace(lower=lower, upper=upper, integer=self.integer & ~held)

    def repeated(self, count: int) -> ConeProgramme:
        """Returns so many independent copies of the constraints, with no cost."""

        def copies(rows: Affine) -> Affine:
            slopes = scipy.sparse.kron(scipy.sparse.eye_array(count), rows.padded(1 + len(self.lower))[:, 1:])
            return Affine(
                scipy.sparse.hstack([csr_array(np.tile(rows.constant, count)[:, None]), slopes], "csr")
            )

        return ConeProgramme(
            Affine.constants([0.0]),
            np.zeros(count * len(self.lower)),
            copies(self.equalities),
            copies(self.inequalities),
            copies(self.cones),
            *(
                np.tile(part, count)
                for part in (self.cone_sizes, self.lower, self.upper, self.integer, self.sizes)
            ),
        )

    def relaxed(self) -> ConeProgramme:
        """Returns the programme with its integers free to take fractions."""
        return self._replace(integer=np.zeros_like(self.integer))


class Prices(NamedTuple):
    """The optimum's slope in the constant of each row, with any integers held."""

    equalities: np.ndarray
    inequalities: np.ndarray  # at least 0
    cones: np.ndarray  # their negatives lie in the cones


class Answer(NamedTuple):
    values: np.ndarray
    value: float
    bound: float  # no feasible point has a lower value, to the solver's tolerance
    prices: Prices


class Draft:
    """A programme that is being written. Each method adds to it."""

    def __init__(self) -> None:
        self.cost = Affine.constants([0.0])
        self.lower, self.upper, self.sizes, self.curvature = np.zeros((4, 0))
        self.integer = np.zeros(0, dtype=bool)
        self._equalities: list[Affine] = []
        self._inequalities: list[Affine] = []
        self._cones: list[Affine] = []
        self._cone_sizes: list[int] = []

    def copy(self) -> Draft:
        """Returns a draft to which more can be added, without changing this one."""
        other = copy.copy(self)
        vars(other).update(
            {name: list(value) for name, value in vars(self).items() if isinstance(value, list)}
        )
        return other

    def unknowns(
        self,
        sizes: np.ndarray,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        integer: ArrayLike = False,
        curvature: ArrayLike = 0.0,
    ) -> Affine:
        """Returns new unknowns. A size is a usual value or, for one that lacks a bound, the greatest."""
        first, count = len(self.sizes), len(sizes)
        self.sizes = np.r_[self.sizes, np.where(sizes > 0, sizes, 1.0)]
        self.lower = np.r_[self.lower, np.broadcast_to(lower, count)]
        self.upper = np.r_[self.upper, np.broadcast_to(upper, count)]
        self.integer = np.r_[self.integer, np.broadcast_to(integer, count)]
        self.curvature = np.r_[self.curvature, np.broadcast_to(curvature, count)]
        return Affine.of_columns(1 + first + np.arange(count))

    @property
    def reach(self) -> np.ndarray:
        """The most that each unknown need be: by its bounds, if it has both, and otherwise by its size."""
        bounded = np.maximum(-self.lower, self.upper)
        return np.where(np.isfinite(bounded), bounded, self.sizes)

    def extent(self, expressions: Affine) -> np.ndarray:
        """Returns the most that each expression need be."""
        return expressions.terms_at(self.reach)

    def equate(self, expressions: Affine) -> np.ndarray:
        """Requires each to be 0. Returns their places among the equalities."""
        return _appended(self._equalities, expressions)

    def require(self, expressions: Affine) -> np.ndarray:
        """Requires each to be at most 0. Returns their places among the inequalities."""
        return _appended(self._inequalities, expressions)

    def maxima(self, options: Affine, groups: np.ndarray, count: int) -> Affine:
        """Returns `count` unknowns, each at least every option of its group."""
        sizes = np.zeros(count)
        np.maximum.at(sizes, groups, self.extent(options))
        highest = self.unknowns(sizes)
        self.require(options - highest[groups])
        return highest

    def magnitudes(self, expressions: Affine) -> Affine:
        """Returns expressions that are at least each one's size.

        Those that are equal or opposite share one.
        """
        probes = np.random.default_rng(0).uniform(1, 2, (expressions.width, 2))
        marks = expressions.matrix @ probes
        marks = marks * np.where(marks[:, :1] < 0, -1.0, 1.0)
        _, firsts, places = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        distinct = expressions[firsts]
        above, below = (self.unknowns(self.extent(distinct), lower=0.0) for _ in range(2))
        self.equate(above - below - distinct)
        return (above + below)[places]

    def lengths(self, vectors: Affine, groups: np.ndarray, count: int) -> Affine:
        """Returns `count` unknowns, each at least the length of its group's vector."""
        lengths = self.unknowns(np.bincount(groups, self.extent(vectors) ** 2, count) ** 0.5)
        self.limit_lengths(vectors, groups, lengths)
        return lengths

    def limit_lengths(self, vectors: Affine, groups: np.ndarray, limits: Affine) -> None:
        """Requires the length of each group's vector to be at most its limit."""
        owners = np.r_[np.arange(len(limits)), groups]
        self._cones.append(Affine.stacked([limits, vectors])[owners.argsort(kind="stable")])
        self._cone_sizes += np.bincount(owners).tolist()

    def programme(self) -> ConeProgramme:
        return ConeProgramme(
            cost=self.cost,
            curvature=self.curvature,
            equalities=Affine.stacked(self._equalities),
            inequalities=Affine.stacked(self._inequalities),
            cones=Affine.stacked(self._cones),
            cone_sizes=np.array(self._cone_sizes, dtype=int),
            lower=self.lower,
            upper=self.upper,
            integer=self.integer,
            sizes=self.sizes,
        )


def _appended(blocks: list[Affine], block: Affine) -> np.ndarray:
    first = sum(map(len, blocks))
    blocks.append(block)
    return first + np.arange(len(block))
