"""The paper's three outer loops."""
