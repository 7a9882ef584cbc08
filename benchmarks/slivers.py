"""Compare worst-case probabilities of losses that are flat but for slivers with an exact enumeration."""

import torchrcc
from benchmarks.random_sets import count_misses
from tests.reference.slivers import Slivers


def check(case: Slivers, risk: torchrcc.Risk) -> None:
    answer = case.answer()
    assert risk.upper >= answer - 1e-6, f"the upper bound is {risk.upper:.6f}, and the answer {answer:.6f}"


if __name__ == "__main__":
    raise SystemExit(count_misses(__doc__, 100, Slivers, check))
