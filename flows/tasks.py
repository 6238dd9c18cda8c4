"""Prefect tasks, and spreading many of them over workers."""

import queue
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.futures import PrefectFuture
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.runtime import cluster
from flows.runtime.cluster import Sealed
from flows.runtime.faults import TransientError, safe_errors
from flows.runtime.pool import WorkerPool
from pipeline.io.progress import say
from pipeline.runs.checkpoints import Checkpoints
from pipeline.runs.resources import default_workers
from pipeline.runs.runner import WorkUnit
from pipeline.runs.versions import code_version

T = TypeVar("T")

RETRY_DELAYS = [1.0, 5.0, 20.0]
MOST_TASKS_AT_ONCE = 512


def _is_transient(task: Task[Any, Any], run: object, state: State[Any]) -> bool:
    return isinstance(state.data, TransientError)


def _call(work: Sealed, shared: Sealed | None = None) -> Sealed:
    with safe_errors():
        return Sealed(work.value() if shared is None else work.value(shared))


def _task(kind: str, title: str) -> Task[..., Sealed]:
    """Results stay out of Prefect, whatever its settings: they may hold patient rows, and we keep them ourselves."""
    return task(
        name=kind,
        task_run_name=title.replace("{", "{{").replace("}", "}}"),
        retries=len(RETRY_DELAYS),
        retry_delay_seconds=RETRY_DELAYS,
        retry_condition_fn=_is_transient,
        cache_policy=NO_CACHE,
        persist_result=False,
    )(_call)


@dataclass(frozen=True)
class Workers:
    """Somewhere to run units: `submit` starts one's task, and `capacity` says how many may be under way."""

    submit: Callable[[WorkUnit], PrefectFuture[Sealed]]
    capacity: Callable[[], int]
    result: Callable[[PrefectFuture[Sealed]], Sealed] = lambda future: future.result()


class _Work:
    """Units on their way through the workers."""

    def __init__(self, pool: Workers, waiting: deque[WorkUnit], checkpoints: Checkpoints) -> None:
        self.waiting = waiting
        self._pool = pool
        self._checkpoints = checkpoints
        self._running: dict[PrefectFuture[Sealed], WorkUnit] = {}
        self._ended: queue.SimpleQueue[PrefectFuture[Sealed]] = queue.SimpleQueue()

    def submit(self) -> None:
        """Start as many as may be under way."""
        for _ in range(min(len(self.waiting), self._pool.capacity() - len(self._running))):
            unit = self.waiting.popleft()
            future = self._pool.submit(unit)
            self._running[future] = unit
            future.add_done_callback(self._ended.put)

    def finished(self) -> Iterator[WorkUnit]:
        while self._running:
            future = self._ended.get()
            unit = self._running.pop(future)
            self._checkpoints.save(unit.name, self._pool.result(future).value)
            yield unit
            self.submit()


@dataclass(frozen=True)
class PrefectRunner:
    """A `Runner` whose steps are tasks of the current flow."""

    dask: str | None = None
    """The address of a Dask scheduler. Without one, this machine does the work."""

    @property
    def shares_disk(self) -> bool:
        return self.dask is None

    def step(self, title: str, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
        return _task(title, title)(Sealed(partial(function, *arguments, **options))).value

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
        if not units:
            yield iter(())
            return
        count = workers or default_workers(n_values)
        with _dask_workers(self.dask, shared) if self.dask else _local_workers(count, shared) as pool:
            work = _Work(pool, deque(units), checkpoints)
            work.submit()
            yield work.finished()
            # A task that is cut off would show as failed, so those under way may end.
            work.waiting.clear()
            deque(work.finished(), maxlen=0)

    def tell(self, message: str) -> None:
        get_run_logger().info(message)
        say(message)


@contextmanager
def _local_workers(count: int, shared: Any) -> Iterator[Workers]:
    """Each task is a thread that waits for a worker process. `shared` goes with every call, so keep it small."""
    pool = WorkerPool()
    with ThreadPoolTaskRunner[Any](max_workers=count) as runner:
        try:
            # One task more than workers, so that none idles while a finished unit is written.
            yield Workers(partial(_relay, runner, pool.call, shared), lambda: count + 1)
        finally:
            pool.close()


@contextmanager
def _dask_workers(address: str, shared: Any) -> Iterator[Workers]:
    """`shared` goes to the cluster once."""
    from prefect_dask import DaskTaskRunner

    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolTaskRunner[Any](max_workers=MOST_TASKS_AT_ONCE))
        runner = stack.enter_context(DaskTaskRunner(address=address, client_kwargs=cluster.CLIENT_OPTIONS))
        client = runner.client
        if not client.nthreads():
            say("Waiting for a Dask worker to join.")
            client.wait_for_workers(1)
        direct = cluster.workers_reach_prefect(client, get_current_settings().api.url or "")
        sent = cluster.share(client, shared)

        def submit(unit: WorkUnit) -> PrefectFuture[Sealed]:
            if not direct:  # our own server listens on loopback alone, so the task reports to it from here
                return _relay(threads, partial(cluster.call_there, client), sent, unit)
            work = Sealed(partial(_call_on_cluster, code_version(), unit))
            return runner.submit(_task(unit.kind, unit.title), {"work": work, "shared": sent})

        def capacity() -> int:
            return min(MOST_TASKS_AT_ONCE, 2 * max(1, len(client.nthreads())))

        yield Workers(submit, capacity, lambda future: cluster.result_of(future.result))


def _relay(runner: TaskRunner[Any], call: Callable[..., Any], shared: Any, unit: WorkUnit) -> PrefectFuture[Sealed]:
    work = Sealed(partial(call, unit.function, shared, *unit.arguments))
    return runner.submit(_task(unit.kind, unit.title), {"work": work})


def _call_on_cluster(version: str, unit: WorkUnit, shared: Sealed) -> Any:
    return cluster.call_here(version, unit.function, shared, *unit.arguments)
