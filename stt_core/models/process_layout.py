"""The three ways to lay out a model's processes, shared by formula and function models."""

from collections.abc import Iterator, Mapping
from typing import Any

from stt_core.errors import InputError


def each_process(definitions: Any) -> Iterator[tuple[str, str, Any]]:
    """Go through a model's processes, however they are laid out.

    Args:
        definitions: One formula or function, ``{process: definition}``, or
            ``{output: {process: definition}}``. A process with no name is called ``total``, and an
            output with no name is called ``value``.

    Yields:
        The output's name, the process's name and the process's definition.
    """
    for output, processes in _by_output(definitions).items():
        for process, definition in processes.items():
            if not isinstance(process, str) or not process.strip() or ":" in process:
                raise InputError(f"A process needs a name without a colon, not {process!r}.")
            yield output, process, definition


def _by_output(definitions: Any) -> Mapping[str, Mapping[Any, Any]]:
    """Return any of the three layouts as ``{output: {process: definition}}``."""
    if not isinstance(definitions, Mapping):
        return {"value": {"total": definitions}}
    are_nested = [isinstance(value, Mapping) for value in definitions.values()]
    if not any(are_nested):
        return {"value": definitions}
    if not all(are_nested):
        raise InputError(
            "Write either {process: ...} for one output, or {output: {process: ...}} for every one."
        )
    return definitions
