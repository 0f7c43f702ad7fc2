"""The three ways to lay out a model's processes, shared by formula and function models."""

from collections.abc import Iterator, Mapping
from typing import Any

from stt_core.errors import InputError


def each_process(given: Any) -> Iterator[tuple[str, str, Any]]:
    """Yield output, process and definition.

    ``given`` is one definition, ``{process: definition}``, or ``{output: {process: definition}}``.
    """
    if not isinstance(given, Mapping):
        given = {"total": given}
    nested = [isinstance(entry, Mapping) for entry in given.values()]
    if any(nested) and not all(nested):
        raise InputError(
            "Write either {process: ...} for one output, or {output: {process: ...}} for every one."
        )
    for output, processes in (given if any(nested) else {"value": given}).items():
        for process, definition in processes.items():
            if not isinstance(process, str) or not process.strip() or ":" in process:
                raise InputError(f"A process needs a name without a colon, not {process!r}.")
            yield output, process, definition
