"""Losses that are linear in the scenario, and the regions in which their worst cases lie."""
