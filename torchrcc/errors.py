"""The errors that bad input raises."""


class InputError(ValueError):
    """Something the user supplied is wrong. The message names the item, the cause and the remedy."""


class EmptyMomentSetError(InputError):
    """No distribution on the support has the stated moments."""
