"""Other solvers, each set up as its own experts would."""
