"""Local solvers, and one adapter for each library. They know nothing of risk."""
