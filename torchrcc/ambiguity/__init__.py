"""The interface to what is known of the uncertainty, and a folder for each kind of ambiguity set."""
