"""Saying how long slow work will take, and refusing work that cannot fit in memory."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from datetime import timedelta
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

from stt_core.errors import InputError


class _Pace(NamedTuple):
    """The seconds before the first report of progress, and between reports."""

    wait: float
    interval: float


_ON_SCREEN = _Pace(wait=1.5, interval=0.3)
_IN_LOG = _Pace(wait=5.0, interval=20.0)  # A log gets few reports, and only of long work.

_BYTES_PER_NUMBER = 8
_BYTES_ALWAYS_AVAILABLE = 1e8

# True where progress is not wanted, or where some outer work is already reporting it.
_is_silenced: ContextVar[bool] = ContextVar("is_silenced", default=False)


@contextlib.contextmanager
def progress_shown(wanted: bool) -> Iterator[None]:
    """Silence all reports of progress within a ``with`` block, unless they are wanted.

    Args:
        wanted: Whether to allow reports. ``True`` does not undo an outer block's silence.

    Yields:
        Nothing.
    """
    token = _is_silenced.set(_is_silenced.get() or not wanted)
    try:
        yield
    finally:
        _is_silenced.reset(token)


@contextlib.contextmanager
def progress_bar(title: str, total: float, wanted: bool = True) -> Iterator[Callable[..., None]]:
    """Report the progress of slow work on standard error: as a bar on a screen, or else as lines.

    Quick work shows nothing. Where such blocks are nested, only the outermost reports.

    Args:
        title: What the work is called, such as "Averaging".
        total: The amount of work, in any unit. A total of 1 or less is never reported.
        wanted: Whether to report at all.

    Yields:
        A function to call with the amount of work done since the last call, by default 1.
    """
    if _is_silenced.get() or total <= 1:
        yield lambda done=1: None
        return
    is_screen = bool(sys.stderr and sys.stderr.isatty())
    pace = _ON_SCREEN if is_screen else _IN_LOG
    start = monotonic()
    next_report = start + pace.wait
    completed = 0.0
    bar = None

    def advance(done: float = 1) -> None:
        nonlocal completed, next_report, bar
        completed = completed + done
        now = monotonic()
        is_under_way = 0 < completed < total
        if not wanted or now < next_report or not is_under_way:
            return
        next_report = now + pace.interval
        seconds_left = (now - start) * (total / completed - 1)
        time_left = timedelta(seconds=round(seconds_left))
        text = f"{title}: {completed / total:.0%} done, about {time_left} left"
        if is_screen:
            if bar is None:
                bar = stack.enter_context(_rich_bar(total))
            bar.update(bar.task_ids[0], completed=completed, description=text)
        elif seconds_left >= pace.interval:
            print(text, file=sys.stderr, flush=True)

    with contextlib.ExitStack() as stack, progress_shown(False):
        yield advance


def _rich_bar(total: float) -> Any:
    """Make a bar that clears itself. Quick work never gets here, and so never imports rich."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", total=total)
    return bar


def memory_size() -> float:
    """Return the bytes of memory of the machine or its container; infinite if that is unknown."""
    sizes = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def require_memory(numbers: float, work: str, mend: str) -> None:
    """Raise InputError if some work needs more memory than the machine has.

    Args:
        numbers: How many 8-byte numbers the work would hold at once.
        work: The subject of the message, such as "A sweep of 1,000 points".
        mend: A sentence of advice that ends the message, such as "Use fewer points."
    """
    needed = _BYTES_PER_NUMBER * numbers
    if needed <= _BYTES_ALWAYS_AVAILABLE:
        return
    available = memory_size()
    if needed > available:
        raise InputError(
            f"{work} would need about {needed / 1e9:,.0f} GB of memory, and there is "
            f"{available / 1e9:,.0f} GB. {mend}"
        )
