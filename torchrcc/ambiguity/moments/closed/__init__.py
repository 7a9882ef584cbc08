"""The worst cases of a moment set in closed form, for losses that are linear in the scenario."""
