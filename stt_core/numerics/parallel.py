"""Running tasks here, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from stt_core.errors import InputError


@contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """Use a ``distributed.Client`` as it is, or connect to an address for the time being."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install this package's [dask] extra.") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach --scheduler {scheduler}: {error}") from None
    with client:
        yield client


def each_result(
    function: Callable[[Any], Any], tasks: Sequence[Any], scheduler: Any
) -> Iterator[Any]:
    """Yield the tasks' results in order. A number as the scheduler is that many local processes."""
    if isinstance(scheduler, int):
        with ProcessPoolExecutor(scheduler, initializer=_keep, initargs=(function,)) as pool:
            try:
                yield from pool.map(_call_kept, tasks)
            finally:
                pool.shutdown(cancel_futures=True)
        return
    if scheduler is None:
        yield from map(function, tasks)
        return
    with dask_client(scheduler) as client:
        # As a task, unlike scattered data, the function can be made again if a worker is lost.
        shared = client.submit(_unwrap, _Box(function), pure=False)
        for future in [client.submit(_call, shared, _Box(task), pure=False) for task in tasks]:
            yield future.result()


_kept: list[Callable[[Any], Any]] = []  # In a local process, the function that it runs.


def _keep(function: Callable[[Any], Any]) -> None:
    _kept.append(function)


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
