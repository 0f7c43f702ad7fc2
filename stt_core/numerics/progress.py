"""Saying how long slow work will take, and refusing work that cannot fit in memory."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from time import monotonic

from stt_core.errors import InputError

_is_taken: ContextVar[bool] = ContextVar("is_taken", default=False)

# Seconds before the first line, and between lines. A log file gets few, and only of long work.
_ON_SCREEN, _IN_LOG = (1.5, 0.3), (5.0, 20.0)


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
    line = _Line(title, total)
    try:
        with progress_shown(False):
            yield line.advance if wanted else lambda done=1: None
    finally:
        line.clear()


class _Line:
    """One line on standard error, which is written over where the screen allows."""

    def __init__(self, title: str, total: float) -> None:
        self.title, self.total, self.done, self.width = title, total, 0.0, 0
        self.is_screen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        wait, self.interval = _ON_SCREEN if self.is_screen else _IN_LOG
        self.start = monotonic()
        self.due = self.start + wait

    def advance(self, done: float = 1) -> None:
        self.done += done
        now = monotonic()
        if now < self.due or not 0 < self.done < self.total:
            return
        left = (now - self.start) * (self.total / self.done - 1)
        if not self.is_screen and left < self.interval:
            return
        self.due = now + self.interval
        text = f"{self.title}: {self.done / self.total:.0%} done, about {_duration(left)} left"
        if self.is_screen:
            print(f"\r{text:<{self.width}}", end="", file=sys.stderr, flush=True)
            self.width = len(text)
        else:
            print(text, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.width:
            print(f"\r{'':<{self.width}}\r", end="", file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def memory_size() -> float:
    """The machine's memory in bytes, or its container's. Infinite if the system does not say."""
    sizes = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def require_memory(numbers: float, work: str, mend: str) -> None:
    """Refuse work that would hold more of these 8-byte numbers than there is room for."""
    needed = 8 * numbers
    if needed > 1e8 and needed > (size := memory_size()):
        raise InputError(
            f"{work} would need about {needed / 1e9:,.0f} GB of memory, and there is "
            f"{size / 1e9:,.0f} GB. {mend}"
        )
