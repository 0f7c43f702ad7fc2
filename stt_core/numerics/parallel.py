"""Running tasks in this process, in several local ones, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from stt_core.errors import InputError
from stt_core.routes import on_this_route

_KILLED = (
    "A worker was killed, and nothing was saved. If memory ran out, try smaller work or fewer "
    "workers. Each worker must also be able to import any plugin or class of your own."
)


class SpareCores(NamedTuple):
    """A scheduler that begins in this process, and takes up every core if the work proves long.

    Attributes:
        patience: The seconds of work that this process keeps, since workers are slow to start.
    """

    patience: float = 10.0

    def each_result(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """Yield the tasks' results in order."""
        from loky import cpu_count

        start = time.monotonic()
        cores = min(cpu_count(), 16)
        for done, task in enumerate(tasks, start=1):
            yield function(task)
            spent = time.monotonic() - start
            left = len(tasks) - done
            # The first tasks also load libraries, so they alone say little of the pace.
            is_long = spent > self.patience / 4 and spent / done * left > self.patience
            if is_long:
                workers = min(cores, left)
                if workers > 1:
                    yield from run_tasks(function, tasks[done:], workers)
                    return


@contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """Use a ``distributed.Client`` as it is, or connect to an address for the time being."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("A scheduler needs Dask. Install this package's [dask] extra.") from None
    with ExitStack() as stack:
        try:
            if isinstance(scheduler, str):
                scheduler = stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the scheduler {scheduler}: {error}") from None
        try:
            yield scheduler
        except KilledWorker:
            raise InputError(_KILLED) from None


def run_tasks(
    function: Callable[[Any], Any], tasks: Sequence[Any], scheduler: Any
) -> Iterator[Any]:
    """Yield the tasks' results in order. A number as the scheduler is that many local processes."""
    if scheduler is None:
        yield from map(function, tasks)
        return
    if isinstance(scheduler, SpareCores):
        yield from scheduler.each_result(function, tasks)
        return
    function = on_this_route(function)
    if isinstance(scheduler, int):
        from loky import BrokenProcessPool, ProcessPoolExecutor

        # Each worker has a core to itself, so threads within NumPy would only compete.
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        setup = {"initializer": _start_worker, "initargs": (function, os.getpid()), "env": threads}
        pool = ProcessPoolExecutor(scheduler, **setup)
        try:
            for future in [pool.submit(_call_kept, task) for task in tasks]:
                yield future.result()
        except BrokenProcessPool:
            raise InputError(_KILLED) from None
        finally:
            pool.shutdown(kill_workers=True)
        return
    with dask_client(scheduler) as client:
        # As a task, unlike scattered data, the function can be made again if a worker is lost.
        shared = client.submit(_unwrap, _Box(function), pure=False)
        for future in [client.submit(_call, shared, _Box(task), pure=False) for task in tasks]:
            yield future.result()


_kept: list[Callable[[Any], Any]] = []  # In a local process, the function that it runs.


def _start_worker(function: Callable[[Any], Any], parent: int) -> None:
    def end_with_parent() -> None:
        """A parent that is killed outright cannot end its workers, so they watch for that."""
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    _kept.append(function)
    if os.name == "posix":  # Elsewhere, a worker's parent may be a launcher.
        threading.Thread(target=end_with_parent, daemon=True).start()


def _call_kept(task: Any) -> Any:
    return _kept[-1](task)


class _Box:
    """Keeps Dask from reading meaning into a tuple or a callable."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrap(box: _Box) -> Any:
    return box.content


def _call(function: Callable[[Any], Any], task: _Box) -> Any:
    return function(task.content)
