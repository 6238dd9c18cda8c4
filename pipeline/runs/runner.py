"""Where the steps of a job run. Here they run without a server; `flows` runs the same steps as Prefect tasks."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from ..io.progress import say
from .checkpoints import Arrays, Checkpoints
from .resources import default_workers

T = TypeVar("T")

# Starting a worker takes about as long as a few small splits do.
_FEWEST_UNITS_FOR_WORKERS = 6


@dataclass(frozen=True)
class WorkUnit:
    """Work for a worker, which calls `function(shared, *arguments)`."""

    name: str
    """Its name among the checkpoints."""
    kind: str
    title: str
    function: Callable[..., Arrays]
    arguments: tuple[Any, ...] = ()


class Runner(Protocol):
    @property
    def shares_disk(self) -> bool:
        """Whether the workers can read this machine's files."""
        ...

    def step(self, title: str, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
        """Run `function` in this process."""
        ...

    def computing(
        self,
        units: Sequence[WorkUnit],
        checkpoints: Checkpoints,
        *,
        shared: Any,
        workers: int | None,
        n_values: int = 0,
    ) -> AbstractContextManager[Iterator[WorkUnit]]:
        """Start on the units in their order, and give each once its result is saved.

        The workers begin at once, so the caller can do other work before it asks for the first. Leaving the block
        gives up the units that remain. `n_values` sizes the default of `workers`.
        """
        ...

    def tell(self, message: str) -> None: ...


@dataclass(frozen=True)
class LocalRunner:
    """Plain calls, and joblib's workers, which can also take classes that were defined in a notebook."""

    parallel_by_default: bool = True
    shares_disk = True

    def step(self, title: str, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
        return function(*arguments, **options)

    @contextmanager
    def computing(
        self,
        units: Sequence[WorkUnit],
        checkpoints: Checkpoints,
        *,
        shared: Any,
        workers: int | None,
        n_values: int = 0,
    ) -> Iterator[Iterator[WorkUnit]]:
        from joblib import Parallel, delayed

        worthwhile = self.parallel_by_default and len(units) >= _FEWEST_UNITS_FOR_WORKERS
        count = workers or (default_workers(n_values) if worthwhile else 1)
        # Without `max_nbytes`, joblib would put patients' rows into temporary files.
        pool = Parallel(count, return_as="generator", max_nbytes=None, batch_size=1)
        results = pool(delayed(unit.function)(shared, *unit.arguments) for unit in units)

        def finished() -> Iterator[WorkUnit]:
            for arrays, unit in zip(results, units, strict=True):
                checkpoints.save(unit.name, arrays)
                yield unit

        try:
            yield finished()
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib warns of the units that it gives up
                results.close()

    def tell(self, message: str) -> None:
        say(message)
