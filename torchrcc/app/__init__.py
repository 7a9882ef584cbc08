"""The command line. The Python API does not import it."""
