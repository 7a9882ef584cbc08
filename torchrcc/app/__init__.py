"""The command line, and all that a run reads, writes and shows."""
