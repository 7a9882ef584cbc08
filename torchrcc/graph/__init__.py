"""Flat, pure recordings of tensor functions, and their derivatives."""
