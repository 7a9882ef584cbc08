"""The paper's three rules for making cuts."""
