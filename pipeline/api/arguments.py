"""What the library's functions take, checked before any work."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from ..errors import DataWarning, InputError
from ..settings import Settings, load_settings
from .spelling import for_python

PathLike = str | os.PathLike[str]
SettingsLike = Settings | Mapping[str, Any] | PathLike | None
Pessimism = float | Literal["auto"] | None


def pessimism_from(c: object) -> float | None:
    if c is None or str(c).lower() == "auto":
        return None
    try:
        value = float(str(c))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise InputError(f"c cannot be {c!r}. Give a number from 0 up, or auto.")
    return value


def settings_from(settings: SettingsLike, **overrides: Any) -> Settings:
    """An override of None leaves the setting as it is."""
    overrides = {name: value for name, value in overrides.items() if value is not None}
    if isinstance(settings, Settings):
        if not overrides:
            return settings
        settings = settings.model_dump(exclude_unset=True)
    if settings is None or isinstance(settings, Mapping):
        return load_settings(overrides={**(settings or {}), **overrides})
    return load_settings(path_from(settings, "settings", "a dictionary or a file's path"), overrides=overrides)


def path_from(path: object, argument: str, expected: str = "a path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`{argument}` cannot be a {type(path).__name__}. Give {expected}.")
    return Path(path)


def warn(messages: list[str]) -> list[str]:
    """From a public function, so that the warning points to the user's own line. Returns them as they were issued."""
    issued = [for_python(message) for message in messages]
    for message in issued:
        warnings.warn(message, DataWarning, stacklevel=3)
    return issued
