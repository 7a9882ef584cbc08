"""The problem that a user writes, and its recording."""
