"""Compare worst-case probabilities on random sets of whole numbers with a programme over every scenario."""

from benchmarks.random_sets import count_misses
from tests.reference.lattices import check_against_enumeration, lattice_case

if __name__ == "__main__":
    raise SystemExit(count_misses(__doc__, 70, lattice_case, check_against_enumeration))
