"""Enclosures and branch and bound."""
