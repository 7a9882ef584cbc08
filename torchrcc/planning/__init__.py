"""D_k, the cuts, the outer loop and the result."""
