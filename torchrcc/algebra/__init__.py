"""A recorded model as sums of terms, which shows what in it is linear, and what is convex."""
