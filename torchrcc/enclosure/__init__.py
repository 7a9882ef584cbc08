"""Intervals, Taylor models, and a branch and bound that knows nothing of risk."""
