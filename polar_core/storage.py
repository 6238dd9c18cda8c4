"""Fitted objects as JSON and plain arrays. Loading builds only the dataclasses listed here, so it runs no code."""

import dataclasses
import importlib
import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np

from polar_core.formats import FORMAT_VERSION, LaterFormatError, check_format

__all__ = ["StorageError", "load", "save"]

STRUCTURE_FILE = "model.json"
ARRAYS_FILE = "arrays.npz"

# Importing these fills the registry. None may import torch at the top: applying a policy has to start quickly.
_MODULES = ("polar_core.polar.fitted", "polar_core.anchored.policy", "polar_core.polar.tree", "polar_core.baselines")

T = TypeVar("T", bound=type)
Migration = Callable[[dict[str, Any]], dict[str, Any]]


class StorageError(ValueError):
    """The files are damaged, or come from a later release."""


class _Storable(NamedTuple):
    cls: Any
    renamed: Mapping[str, str]
    migrate: Migration | None


_CLASSES: dict[str, _Storable] = {}
"""By every name under which a class was ever stored."""


@overload
def storable(cls: T, /) -> T: ...
@overload
def storable(
    *, formerly: Sequence[str] = (), renamed: Mapping[str, str] | None = None, migrate: Migration | None = None
) -> Callable[[T], T]: ...
def storable(
    cls: T | None = None,
    /,
    *,
    formerly: Sequence[str] = (),
    renamed: Mapping[str, str] | None = None,
    migrate: Migration | None = None,
) -> T | Callable[[T], T]:
    """Let a dataclass be saved. Its class name and field names become part of the stored format.

    A new field needs a default. For any other change, the arguments keep earlier files readable:

        @storable(formerly=["OldName"], renamed={"old_field": "new_field"})

    Args:
        cls: The dataclass, where the decorator is used without arguments.
        formerly: The names that the class had before.
        renamed: Each earlier name of a field, with its present name.
        migrate: From the stored fields, once renamed, to the present ones. It gets those of every format.
    """

    def register(cls: T) -> T:
        entry = _Storable(cls, dict(renamed or {}), migrate)
        fields = {field.name for field in dataclasses.fields(entry.cls)}
        if fields & entry.renamed.keys() or not fields.issuperset(entry.renamed.values()):
            raise TypeError(f"expected `renamed` to map former fields of {cls.__name__} to present ones")
        names = (cls.__name__, *formerly)
        for name in names:
            # A module that is reloaded defines its classes again.
            if name in _CLASSES and _full_name(_CLASSES[name].cls) != _full_name(cls):
                other = _full_name(_CLASSES[name].cls)
                raise TypeError(f"{_full_name(cls)} cannot be stored as {name}, which is the stored name of {other}")
        _CLASSES.update(dict.fromkeys(names, entry))
        return cls

    return register if cls is None else register(cls)


def _full_name(cls: type) -> str:
    """The same for a class of `pipeline`, whether or not `polar_sepsis` loads that package as its `_pipeline`."""
    module = cls.__module__.removeprefix("polar_sepsis._")
    return f"{module}.{cls.__qualname__}"


def save(model: object, folder: Path, external: Mapping[str, object] | None = None) -> None:
    """Write a storable dataclass whose fields are arrays, scalars, text, None, containers or such classes.

    Objects that the caller stores by other means are `external`. Only their names are written, and `load` needs them.
    """
    arrays: dict[str, Any] = {}
    structure = {"format_version": FORMAT_VERSION, "model": _encode(model, arrays, external or {})}
    folder.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(folder / ARRAYS_FILE, **unpickled(arrays))
    (folder / STRUCTURE_FILE).write_text(json.dumps(structure, indent=1), encoding="utf-8")


def unpickled(arrays: dict[str, Any]) -> dict[str, Any]:
    """Refuse what `np.savez` would pickle. Before NumPy 2.2, it takes `allow_pickle=False` for one more array."""
    if objects := [name for name, array in arrays.items() if np.asarray(array).dtype.hasobject]:
        raise ValueError(f"expected plain arrays, got Python objects in {objects}")
    return arrays


def load(folder: Path, external: Mapping[str, object] | None = None) -> Any:
    """Read what `save` wrote."""
    for module in _MODULES:
        importlib.import_module(module)
    try:
        structure = json.loads((folder / STRUCTURE_FILE).read_text(encoding="utf-8"))
        check_format(structure["format_version"], STRUCTURE_FILE)
        with np.load(folder / ARRAYS_FILE, allow_pickle=False) as arrays:
            return _decode(structure["model"], arrays, external or {})
    except LaterFormatError as error:
        raise StorageError(str(error)) from None
    except Exception as error:  # zip, zlib, JSON and NumPy each report damage in several ways
        kind = "a damaged archive" if isinstance(error, zipfile.BadZipFile) else type(error).__name__
        raise StorageError(f"{STRUCTURE_FILE} or {ARRAYS_FILE} cannot be read ({kind})") from error


def to_arrays(model: object) -> dict[str, Any]:
    """What `save` would write, as named arrays."""
    arrays: dict[str, Any] = {}
    structure = json.dumps(_encode(model, arrays, {}))
    return {"structure": np.frombuffer(structure.encode(), np.uint8), **arrays}


def from_arrays(arrays: dict[str, Any]) -> Any:
    """Read what `to_arrays` gave."""
    return _decode(json.loads(arrays["structure"].tobytes()), arrays, {})


def _encode(value: Any, arrays: dict[str, Any], external: Mapping[str, object]) -> Any:
    """`value` as JSON, with its arrays added to `arrays`."""
    if isinstance(value, np.ndarray):
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple | list):
        return [_encode(item, arrays, external) for item in value]
    if isinstance(value, dict):
        return {"items": _encode(list(value.items()), arrays, external)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    for name, known in external.items():
        if value is known:
            return {"external": name}
    cls: Any = type(value)
    if cls.__name__ not in _CLASSES or _full_name(_CLASSES[cls.__name__].cls) != _full_name(cls):
        raise TypeError(f"{cls.__name__} is not storable")
    fields = {field.name: _encode(getattr(value, field.name), arrays, external) for field in dataclasses.fields(cls)}
    return {"class": cls.__name__, "fields": fields}


def _decode(node: Any, arrays: Any, external: Mapping[str, object]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays, external) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "items" in node:
        return dict(_decode(node["items"], arrays, external))
    if "external" in node:
        return external[node["external"]]
    cls, renamed, migrate = _CLASSES[node["class"]]
    fields = {renamed.get(name, name): _decode(item, arrays, external) for name, item in node["fields"].items()}
    return cls(**(migrate(fields) if migrate else fields))
