"""Sets of distributions with stated moments."""
