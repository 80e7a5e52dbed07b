"""The error that the command prints without a traceback."""


class InputError(ValueError):
    """A fault in what the user gave, with its cure."""
