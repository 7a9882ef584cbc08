"""Proofs of a risk or a mean, from its certificate."""
