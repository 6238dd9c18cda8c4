"""Many arrays in one memory-mapped file. A file for each would hold one descriptor each, and macOS allows 256."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np

_ALIGNMENT = 64  # bytes; a cache line, and enough for any type


def save_arrays(arrays: Mapping[str, np.ndarray], path: Path) -> None:
    """Write their bytes to `path`, and where each lies to a JSON file beside it."""
    layout = {}
    with path.open("wb") as file:
        for name, array in arrays.items():
            if array.dtype.hasobject:
                raise TypeError(f"{name} holds Python objects, which only pickle could store.")
            file.write(bytes(_ALIGNMENT - file.tell() % _ALIGNMENT))
            order: Literal["C", "F"] = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
            layout[name] = {"shape": array.shape, "dtype": array.dtype.str, "offset": file.tell(), "order": order}
            file.write(array.ravel(order).view(np.uint8).data)
    _layout_path(path).write_text(json.dumps(layout), encoding="utf-8")


def map_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read-only views of the file, which the processes of one machine share."""
    layout = json.loads(_layout_path(path).read_text(encoding="utf-8"))
    content = np.memmap(path, mode="r")
    return {name: np.ndarray(buffer=content, **place) for name, place in layout.items()}


def _layout_path(path: Path) -> Path:
    return path.with_suffix(".json")
