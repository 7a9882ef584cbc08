"""The terms of an expansion. Each is a column of the `Affine` rows that stand for a model's values.

The first are the number 1, each variable and each parameter. Then, as they are met, come products of one
variable with one parameter, and *atoms*: the maxima, products and roots that no sum can express.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from torchrcc.solvers.affine import Affine


class Kind(Enum):
    MAXIMUM = auto()
    PRODUCT = auto()  # of two operands, or the square of one
    ROOT = auto()


class Atom(NamedTuple):
    kind: Kind
    source: Affine  # which atoms that were made together share
    rows: np.ndarray  # of the source: the operands


class Terms:
    """It grows while a model is expanded. The arrays have an entry for each term."""

    def __init__(self, variables: int, parameters: int) -> None:
        self.variables, self.parameters = variables, parameters
        # The variable and the parameter in each term, counted from 1. It is 0 where there is none.
        self.variable = np.r_[np.arange(1 + variables), np.zeros(parameters, dtype=int)]
        self.parameter = np.r_[np.zeros(1 + variables, dtype=int), 1 + np.arange(parameters)]
        self.uncertain = self.parameter > 0  # whether it depends on the scenario
        self.is_atom = np.zeros(len(self.variable), dtype=bool)
        self.atoms: dict[int, Atom] = {}

    def __len__(self) -> int:
        return len(self.variable)

    @property
    def varies(self) -> np.ndarray:
        """True for every term but the number 1."""
        return np.arange(len(self)) > 0

    def new_atoms(self, kind: Kind, source: Affine, operands: np.ndarray) -> Affine:
        """Returns an atom for each row of `operands`, which holds rows of the `source`."""
        none = np.zeros(len(operands), dtype=int)
        columns = self._appended(none, none, source.reads(self.uncertain)[operands].any(1), is_atom=True)
        self.atoms.update(zip(columns.tolist(), (Atom(kind, source, rows) for rows in operands), strict=True))
        return Affine.of_columns(columns)

    def operands(self, columns: np.ndarray) -> tuple[Affine, np.ndarray]:
        """Returns all the operands of these atoms in their order, and for each the place of its atom."""
        atoms = [self.atoms[column] for column in columns.tolist()]
        sources = {id(atom.source): atom.source for atom in atoms}
        firsts = dict(zip(sources, np.cumsum([0, *map(len, sources.values())]), strict=False))
        rows = np.concatenate([columns[:0], *(firsts[id(atom.source)] + atom.rows for atom in atoms)])
        owners = np.repeat(np.arange(len(atoms)), [len(atom.rows) for atom in atoms])
        return Affine.stacked([*sources.values()])[rows], owners

    def products(self, variable: np.ndarray, parameter: np.ndarray) -> np.ndarray:
        """Returns the term of each variable times each parameter. Both are counted from 1."""
        base = 1 + self.parameters
        wanted, places = np.unique(variable * base + parameter, return_inverse=True)
        new = np.setdiff1d(wanted, self.variable * base + self.parameter)
        self._appended(new // base, new % base, np.ones(len(new), dtype=bool), is_atom=False)
        keys = self.variable * base + self.parameter
        order = keys.argsort()
        return order[keys[order].searchsorted(wanted)][places]

    def _appended(
        self, variable: np.ndarray, parameter: np.ndarray, uncertain: np.ndarray, is_atom: bool
    ) -> np.ndarray:
        columns = len(self) + np.arange(len(variable))
        self.variable, self.parameter = np.r_[self.variable, variable], np.r_[self.parameter, parameter]
        self.uncertain = np.r_[self.uncertain, uncertain]
        self.is_atom = np.r_[self.is_atom, np.full(len(columns), is_atom)]
        return columns
