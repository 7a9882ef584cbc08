"""The subproblem M_k: the worst-case distribution for one plan, by column generation."""
