"""Which parts of a study hold its main finding."""

from collections.abc import Iterable


def leading_parts(names: Iterable[str]) -> list[str]:
    """Return the names up to and including ``result``, or else the first.

    The names must be in reading order.
    """
    names = list(names)
    if "result" in names:
        return names[: names.index("result") + 1]
    return names[:1]
