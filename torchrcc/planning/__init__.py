"""D_k, the cuts and the outer loop."""
