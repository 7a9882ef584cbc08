"""The errors that bad input raises, and the exception that ends a run early."""


class InputError(ValueError):
    """Something the user supplied is wrong. The message names the item, the cause and the remedy."""


class EmptyMomentSetError(InputError):
    """No distribution on the support has the stated moments."""


class Interrupted(Exception):
    """A limit or a signal has ended the run."""
