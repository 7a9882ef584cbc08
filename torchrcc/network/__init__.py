"""Pooling networks: their files, their checks and their model."""
