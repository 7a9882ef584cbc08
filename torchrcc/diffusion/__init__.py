"""The constrained Langevin optimiser. It knows nothing of probability."""
