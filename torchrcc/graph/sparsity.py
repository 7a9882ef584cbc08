"""What a tape shows of its outputs: which variables each reads, and in which it is linear."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from torchrcc.graph.tape import KINDS, Tape


class Sparsity:
    """All of it holds in every scenario.

    Where the operations leave a doubt, an output counts as nonlinear.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        places = np.arange(len(tape.operands))
        # A quotient is a product with the inverse of its second operand.
        dividend = (tape.kinds[tape.owners] == KINDS.index("div")) & (places == tape.starts[tape.owners])
        self._partners = np.where(dividend, tape.operands[places + dividend], tape.partners)
        self._bends = tape.varies[tape.operands] & tape.varies[self._partners]  # for each operand

    @cached_property
    def pattern(self) -> csr_array:
        """[outputs, variables]: where the Jacobian may be other than 0."""
        return self.tape.reads(self.tape.outputs)

    @cached_property
    def linear(self) -> np.ndarray:
        """For each output."""
        tape = self.tape
        bent = np.bincount(tape.owners[self._bends], minlength=len(tape.kinds)) > 0
        return ~tape.reached_from(bent)[tape.outputs]

    @property
    def piecewise_linear(self) -> bool:
        """Whether every output bends only at kinks."""
        return bool(np.isin(self.tape.owners[self._bends], self.tape.kinks).all())

    @cached_property
    def products(self) -> csr_array:
        """[variables, variables]: those that are multiplied together. A function multiplies its argument by
        itself, so the diagonal marks the variables in which some output is nonlinear."""
        factors = self.tape.operands[self._bends], self._partners[self._bends]
        values, places = np.unique(np.concatenate(factors), return_inverse=True)
        ones, count = np.ones(len(factors[0]), dtype=bool), len(values)
        pairs = csr_array((ones, tuple(places.reshape(2, -1))), (count, count))
        reads = self.tape.reads(values)
        return (reads.T.tocsr() @ (pairs + pairs.T) @ reads).tocsr()

    @cached_property
    def bending(self) -> np.ndarray:
        """For each variable, whether it has a part in any term that is not linear."""
        return np.diff(self.products.indptr) > 0

    @cached_property
    def nonlinear(self) -> np.ndarray:
        """For each variable, whether some output is not linear in it alone."""
        return self.products.diagonal()

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """Masks of variables. With the others held, every output is linear in those of one block."""
        partners, starts = self.products.indices, self.products.indptr
        blocks: list[np.ndarray] = []
        waiting = ~self.nonlinear
        while waiting.any():
            block = ~self.nonlinear
            for variable in np.argsort(~waiting, kind="stable"):
                if block[variable]:
                    block[partners[starts[variable] : starts[variable + 1]]] = False
            blocks.append(block)
            waiting &= ~block
        return blocks
