"""Prefect tasks, and spreading many of them over workers."""

import queue
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.futures import PrefectFuture
from prefect.settings import get_current_settings
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows import cluster
from flows.cluster import Sealed
from flows.display import progress_bar, say
from flows.faults import PassingError, safe_errors
from flows.pool import WorkerPool
from pipeline.runs.keys import code_version
from pipeline.runs.pieces import Pieces
from pipeline.runs.resources import default_workers

T = TypeVar("T")

RETRY_DELAYS = [1.0, 5.0, 20.0]
MOST_TASKS_AT_ONCE = 512


def _is_passing(task: Task[Any, Any], run: object, state: State[Any]) -> bool:
    return isinstance(state.data, PassingError)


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
        retry_condition_fn=_is_passing,
        cache_policy=NO_CACHE,
        persist_result=False,
    )(_call)


def step(title: str, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Run `function` in this process, as a task."""
    return _task(title, title)(Sealed(partial(function, *arguments, **options))).value


@dataclass(frozen=True)
class Piece:
    """Work for a worker, which calls `function(shared, *arguments)` and returns arrays."""

    name: str
    """Its name among the kept pieces."""
    kind: str
    title: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Workers:
    """Somewhere to run pieces: `submit` starts one's task, and `capacity` says how many may be under way."""

    submit: Callable[[Piece], PrefectFuture[Sealed]]
    capacity: Callable[[], int]
    result: Callable[[PrefectFuture[Sealed]], Sealed] = lambda future: future.result()


def compute(
    pieces: Sequence[Piece], kept: Pieces, *, label: str, shared: Any, workers: int | None, dask: str | None
) -> None:
    """Run every piece, here or on the Dask cluster, and keep each as soon as it is finished."""
    if not pieces:
        return
    waiting = iter(pieces)
    running: dict[PrefectFuture[Sealed], Piece] = {}
    finished: queue.SimpleQueue[PrefectFuture[Sealed]] = queue.SimpleQueue()
    place = _dask_workers(dask, shared) if dask else _local_workers(workers or default_workers(), shared)
    with place as pool, progress_bar() as update:
        for done in range(len(pieces)):
            update(label, done / len(pieces))
            for piece in islice(waiting, max(0, pool.capacity() - len(running))):
                future = pool.submit(piece)
                running[future] = piece
                future.add_done_callback(finished.put)
            future = finished.get()
            kept.save(running.pop(future).name, pool.result(future).value)


@contextmanager
def _local_workers(count: int, shared: Any) -> Iterator[Workers]:
    """Each task is a thread that waits for a worker process. `shared` goes with every call, so keep it small."""
    pool = WorkerPool()
    with ThreadPoolTaskRunner[Any](max_workers=count) as runner:
        try:
            # One task more than workers, so that none idles while a finished piece is written.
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

        def submit(piece: Piece) -> PrefectFuture[Sealed]:
            if not direct:  # our own server listens on loopback alone, so the task reports to it from here
                return _relay(threads, partial(cluster.call_there, client), sent, piece)
            work = Sealed(partial(_call_on_cluster, code_version(), piece))
            return runner.submit(_task(piece.kind, piece.title), {"work": work, "shared": sent})

        def capacity() -> int:
            return min(MOST_TASKS_AT_ONCE, 2 * max(1, len(client.nthreads())))

        yield Workers(submit, capacity, lambda future: cluster.result_of(future.result))


def _relay(runner: TaskRunner[Any], call: Callable[..., Any], shared: Any, piece: Piece) -> PrefectFuture[Sealed]:
    work = Sealed(partial(call, piece.function, shared, *piece.arguments))
    return runner.submit(_task(piece.kind, piece.title), {"work": work})


def _call_on_cluster(version: str, piece: Piece, shared: Sealed) -> Any:
    return cluster.call_here(version, piece.function, shared, *piece.arguments)
