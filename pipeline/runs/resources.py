"""How much of the machine a run may use. A container or a SLURM job often allows less than the machine has."""

from pathlib import Path

import psutil

GIB = 2**30
# A worker's libraries, and what it needs for each value of the cohort. `benchmarks.split` measures both.
WORKER_MEMORY = GIB
WORKER_BYTES_PER_VALUE = 120
DUCKDB_MEMORY_CEILING = 2 * GIB  # extraction streams, so more buys nothing


def available_cores() -> int:
    import joblib  # it reads the affinity mask and the control group's quota

    return joblib.cpu_count()


def available_memory(root: Path = Path("/")) -> int:
    """Bytes: the tightest limit of this process's control groups, or else all of the machine's memory."""
    limits = [psutil.virtual_memory().total]
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount = root / "sys/fs/cgroup"
            name = "memory.max"
        elif "memory" in controllers.split(","):
            mount = root / "sys/fs/cgroup/memory"
            name = "memory.limit_in_bytes"
        else:
            continue
        leaf = Path(group.lstrip("/"))
        texts = (_read(mount / folder / name).strip() for folder in (leaf, *leaf.parents))
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def default_workers(n_values: int = 0) -> int:
    """One for each core, as far as they fit into memory beside the main process, which counts as one more."""
    each = WORKER_MEMORY + WORKER_BYTES_PER_VALUE * n_values
    return max(1, min(available_cores(), available_memory() // each - 1))


def default_duckdb_memory() -> str:
    return f"{min(available_memory() // 2, DUCKDB_MEMORY_CEILING) // 2**20}MiB"


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
