"""Running tasks in this process, in several local ones, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from stt_core.errors import InputError
from stt_core.routes import on_this_route

_WORKER_KILLED = (
    "A worker was killed, and nothing was saved. If memory ran out, try smaller work or fewer "
    "workers. Each worker must also be able to import any plugin or class of your own."
)
_MOST_SPARE_CORES = 16

# Each worker has a core to itself, so threads within NumPy would only compete.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class SpareCores(NamedTuple):
    """A scheduler that begins in this process, and takes up every core if the work proves long.

    Attributes:
        patience: The seconds of work that this process keeps, since workers are slow to start.
    """

    patience: float = 10.0

    def run(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """Yield the tasks' results in order."""
        from loky import cpu_count

        start = time.monotonic()
        cores = min(cpu_count(), _MOST_SPARE_CORES)
        for tasks_done, task in enumerate(tasks, start=1):
            yield function(task)
            seconds_spent = time.monotonic() - start
            tasks_left = len(tasks) - tasks_done
            seconds_left = seconds_spent / tasks_done * tasks_left
            # The first tasks also load libraries, so they alone say little of the pace.
            is_pace_known = seconds_spent > self.patience / 4
            workers = min(cores, tasks_left)
            if is_pace_known and seconds_left > self.patience and workers > 1:
                yield from run_tasks(function, tasks[tasks_done:], workers)
                return


@contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """Provide a Dask client for the length of a ``with`` block.

    A scheduler that cannot be reached, or a worker that is killed, raises ``InputError``.

    Args:
        scheduler: A ``distributed.Client``, which is left open; a scheduler's address, to which
            the block alone is connected; or ``None``.

    Yields:
        The client, or ``None`` if there is no scheduler.
    """
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("A scheduler needs Dask. Install this package's [dask] extra.") from None
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach the scheduler {scheduler}: {error}") from None
        try:
            yield client
        except KilledWorker:
            raise InputError(_WORKER_KILLED) from None


def run_tasks(
    function: Callable[[Any], Any], tasks: Sequence[Any], scheduler: Any
) -> Iterator[Any]:
    """Apply a function to each task, in this process or in others.

    Args:
        function: Takes one task. To run in other processes, it must be one that can be pickled.
        tasks: The argument of each call.
        scheduler: ``None`` for this process, a number of local processes, ``SpareCores``, or a
            Dask client or address.

    Yields:
        The results, in the order of the tasks.
    """
    if scheduler is None:
        yield from map(function, tasks)
    elif isinstance(scheduler, SpareCores):
        yield from scheduler.run(function, tasks)
    elif isinstance(scheduler, int):
        yield from _run_in_local_processes(on_this_route(function), tasks, scheduler)
    else:
        yield from _run_on_dask(on_this_route(function), tasks, scheduler)


def _run_in_local_processes(
    function: Callable[[Any], Any], tasks: Sequence[Any], workers: int
) -> Iterator[Any]:
    from loky import BrokenProcessPool, ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        workers,
        initializer=_start_worker,
        initargs=(function, os.getpid()),
        env=dict.fromkeys(_THREAD_LIMITS, "1"),
    )
    try:
        futures = [pool.submit(_call_worker_function, task) for task in tasks]
        for future in futures:
            yield future.result()
    except BrokenProcessPool:
        raise InputError(_WORKER_KILLED) from None
    finally:
        pool.shutdown(kill_workers=True)


# In a local worker, this holds the function that it runs, which is thus sent only once.
_worker_functions: list[Callable[[Any], Any]] = []


def _start_worker(function: Callable[[Any], Any], parent_id: int) -> None:
    def end_with_parent() -> None:
        # A parent that is killed outright cannot end its workers, so they watch for that.
        while os.getppid() == parent_id:
            time.sleep(0.2)
        os._exit(1)

    _worker_functions.append(function)
    if os.name == "posix":  # Elsewhere, a worker's parent may be a launcher.
        threading.Thread(target=end_with_parent, daemon=True).start()


def _call_worker_function(task: Any) -> Any:
    return _worker_functions[-1](task)


def _run_on_dask(
    function: Callable[[Any], Any], tasks: Sequence[Any], scheduler: Any
) -> Iterator[Any]:
    with dask_client(scheduler) as client:
        # As a task, unlike scattered data, the function can be made again if a worker is lost.
        shared_function = client.submit(_unbox, _Box(function), pure=False)
        futures = [
            client.submit(_call_unboxed, shared_function, _Box(task), pure=False) for task in tasks
        ]
        for future in futures:
            yield future.result()


class _Box:
    """A wrapper that keeps Dask from taking a tuple or a callable for a task of its own."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unbox(box: _Box) -> Any:
    return box.content


def _call_unboxed(function: Callable[[Any], Any], task: _Box) -> Any:
    return function(task.content)
