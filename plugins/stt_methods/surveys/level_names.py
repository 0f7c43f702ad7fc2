"""Matching the name of a survey's level."""

from __future__ import annotations

from collections.abc import Sequence

from stt_core.toolkit.columns import normalise_text


def level_named(name: str, levels: Sequence[str]) -> str | None:
    """Find the level of this name, or else one that differs only in case or padding."""
    alike = [level for level in levels if normalise_text(level) == normalise_text(name)]
    if name in levels:
        return name
    return alike[0] if len(alike) == 1 else None
