"""Matching the name of a survey's level."""

from __future__ import annotations

from collections.abc import Sequence

from stt_core.toolkit.columns import normalise_text


def level_named(name: str, levels: Sequence[str]) -> str | None:
    """Return the level of this name, or else the only one that differs just in case or padding.

    If there is neither, return ``None``.
    """
    if name in levels:
        return name
    matches = [level for level in levels if normalise_text(level) == normalise_text(name)]
    if len(matches) == 1:
        return matches[0]
    return None
