"""The one version of all that we store, and the one check of it. Imports nothing heavy."""

from polar_core.errors import InputError

FORMAT_VERSION = 3


class LaterFormatError(InputError):
    """Something that a later release wrote."""


def check_format(found: object, what: str) -> int:
    """The version `found` in `what`, such as "runs/a: the policy". All earlier versions open.

    Raises `LaterFormatError` for a version that this release does not know, and `TypeError` for what is no version.
    """
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise TypeError(f"{what} has no format version")
    if found > FORMAT_VERSION:
        raise LaterFormatError(
            f"{what} has format {found}, and this release reads up to {FORMAT_VERSION}. Upgrade polar-sepsis."
        )
    return found
