import os
import resource

import numpy as np

from pipeline.io.mapped import map_arrays, save_arrays


def test_every_kind_of_array_comes_back_as_it_was(tmp_path):
    grid = np.arange(12, dtype=np.float32).reshape(3, 4)
    arrays = {
        "rows": grid,
        "columns": np.asfortranarray(grid),
        "strided": grid[::2, ::-1],
        "broadcast": np.broadcast_to(grid[0], (2, 4)),
        "flags": grid > 3,
        "text": np.array(["größer", ""]),
        "scalar": np.array(7),
        "empty": np.empty((0, 3)),
    }
    save_arrays(arrays, tmp_path / "arrays.bin")
    mapped = map_arrays(tmp_path / "arrays.bin")
    for name, array in arrays.items():
        np.testing.assert_array_equal(mapped[name], array, strict=True, err_msg=name)
        assert not mapped[name].flags.writeable
    assert mapped["columns"].flags.f_contiguous


def test_more_arrays_than_files_may_be_open(tmp_path, request):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    request.addfinalizer(lambda: resource.setrlimit(resource.RLIMIT_NOFILE, limits))
    allowed = len(os.listdir("/dev/fd")) + 256  # noqa: PTH208
    resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, limits[1]))
    save_arrays({str(k): np.full(3, k) for k in range(2 * allowed)}, tmp_path / "arrays.bin")
    assert [array[0] for array in map_arrays(tmp_path / "arrays.bin").values()] == list(range(2 * allowed))
