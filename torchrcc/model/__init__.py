"""What a user writes: problem, variables and moment set."""
