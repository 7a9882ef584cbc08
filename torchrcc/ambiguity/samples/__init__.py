"""Sets made from samples: a Wasserstein ball about rows of data."""
