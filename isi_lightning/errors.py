"""What the package raises and warns about when the cause lies with the input."""


class InputError(ValueError):
    """Bad input. The command line prints the message alone and exits with status 2."""


class InputWarning(UserWarning):
    """Input that was usable only in part, or that may give misleading kinetics."""
