"""What a run returns: the result, its summary and its file."""
