"""The errors and the warning that users are meant to see."""

from polar_core.errors import InputError

__all__ = ["DataWarning", "InputError", "ResourceError"]


class ResourceError(InputError):
    """Memory or the disk fell short. The input itself is fine, so the work that was done on it is kept."""


class DataWarning(UserWarning):
    """Something about the data that bears on how far the result can be trusted."""
