"""The bundled problems, written to be copied."""
