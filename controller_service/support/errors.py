"""The error for anything that a user can put right."""


class InputError(ValueError):
    """Bad input. The message names the cause; a command prints it and exits with 2."""
