"""M_k: the worst distribution for one plan."""
