"""Saying how long slow work will take, and refusing work that cannot fit in memory."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from datetime import timedelta
from pathlib import Path
from time import monotonic
from typing import Any

from stt_core.errors import InputError

_is_taken: ContextVar[bool] = ContextVar("is_taken", default=False)

# The seconds before the first update, and between updates. A log gets few, and only of long work.
_ON_SCREEN = (1.5, 0.3)
_IN_LOG = (5.0, 20.0)


@contextlib.contextmanager
def progress_shown(wanted: bool) -> Iterator[None]:
    """Silence all progress within, unless it is wanted."""
    token = _is_taken.set(_is_taken.get() or not wanted)
    try:
        yield
    finally:
        _is_taken.reset(token)


@contextlib.contextmanager
def progress_bar(title: str, total: float, wanted: bool = True) -> Iterator[Callable[..., None]]:
    """Yield a function that takes how much more has been done. Only the outermost work shows."""
    if _is_taken.get() or total <= 1:
        yield lambda done=1: None
        return
    is_screen = bool(sys.stderr and sys.stderr.isatty())
    wait, interval = _ON_SCREEN if is_screen else _IN_LOG
    start = monotonic()
    so_far = 0.0
    bar = None
    due = start + wait

    def advance(done: float = 1) -> None:
        nonlocal so_far, due, bar
        so_far = so_far + done
        now = monotonic()
        if not wanted or now < due or not 0 < so_far < total:
            return
        due = now + interval
        left = (now - start) * (total / so_far - 1)
        text = f"{title}: {so_far / total:.0%} done, about {timedelta(seconds=round(left))} left"
        if is_screen:
            bar = bar or stack.enter_context(_rich_bar(total))
            bar.update(bar.task_ids[0], completed=so_far, description=text)
        elif left >= interval:
            print(text, file=sys.stderr, flush=True)

    with contextlib.ExitStack() as stack, progress_shown(False):
        yield advance


def _rich_bar(total: float) -> Any:
    """Make a bar that clears itself. Quick work never gets here, and so never imports rich."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task("", total=total)
    return bar


def memory_size() -> float:
    """Give the bytes of memory of the machine or its container; infinite if that is unknown."""
    sizes = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def require_memory(numbers: float, work: str, mend: str) -> None:
    """Refuse work that would hold more of these 8-byte numbers than there is room for."""
    needed = 8 * numbers
    if needed > 1e8:
        size = memory_size()
        if needed > size:
            raise InputError(
                f"{work} would need about {needed / 1e9:,.0f} GB of memory, and there is "
                f"{size / 1e9:,.0f} GB. {mend}"
            )
