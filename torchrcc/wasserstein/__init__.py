"""Sets made from samples: the worst case in a ball about the rows, and plans that survive it."""
