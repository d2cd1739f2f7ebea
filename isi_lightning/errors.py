"""What the package raises and warns about when the cause lies with the input."""

import warnings


class InputError(ValueError):
    """Bad input. The command line prints the message alone and exits with status 2."""


class InputWarning(UserWarning):
    """Input that was usable only in part, or that may give misleading kinetics."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def refuse_newer(what: object, version: float, newest: int, otherwise: str = "") -> None:
    """Refuse a stored format that a later release wrote. ``otherwise`` is another way out."""
    if version > newest:
        raise InputError(
            f"{what} has format version {version:g}, newer than this release reads ({newest}); "
            f"upgrade isi-lightning{otherwise and f' or {otherwise}'}"
        )
