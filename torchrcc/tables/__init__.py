"""Users' files: text, numbers, tables, histories and plans."""
