"""Keys that a plugin adds to a study's tables and steps, through the hook ``stt_keys``.

Each method is given the whole ``entry``, with every plugin's keys, and the ``StudyFile``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar

import attrs

from stt_core.interfaces.estimator import Estimator
from stt_core.interfaces.local_model import LocalModel
from stt_core.sections import Section, keys_of
from stt_registry.catalogue import registry


@attrs.frozen(kw_only=True, eq=False)
class TableKeys(Section, ABC):
    """Further keys of ``[data.NAME]``. They act in the order of the plugins."""

    extends: ClassVar[str] = "data"

    @abstractmethod
    def prepare(self, source: Any, table: Callable[[str], Any]) -> Any:
        """Read or change a source: a file's path, a DataFrame or rasters.

        ``table`` gives another one by its name. A path that is handed back goes to its reader.
        """

    @property
    def tables_used(self) -> Sequence[str]:
        """The other tables that go into this one."""
        return ()


@attrs.frozen(kw_only=True, eq=False)
class StepKeys(Section, ABC):
    """Further keys of the section that it ``extends``: ``fit`` or ``variation``."""

    extends: ClassVar[str]

    @abstractmethod
    def estimator(self, entry: Any, study: Any) -> Estimator | None:
        """Make the entry's estimator, or give ``None`` if the entry is not for this plugin."""

    def candidates(self, entry: Any, study: Any) -> dict[str, LocalModel]:
        """Give the models that it fits, by name."""
        return {}

    @property
    def has_own_models(self) -> bool:
        """Whether it fits models of its own. If not, it fits the study's."""
        return True

    def labels(self, entry: Any, study: Any) -> dict[str, Any]:
        """Give the labels that its table has for any letters of an index."""
        return {}


def keys_added_to(heading: str) -> tuple[Any, ...]:
    """List the classes of keys that plugins add to one section."""
    return tuple(kind for kind in registry().offered("key").values() if kind.extends == heading)


def added_keys(heading: str, entry: Section) -> list[Any]:
    """Give each of those classes, filled in from an entry."""
    return [kind.among(entry.given()) for kind in keys_added_to(heading)]


@cache
def extended(section: type[Section], added: tuple[type[Section], ...]) -> type[Section]:
    """Make the class that has a section's own keys, and all that are added to it."""
    body: dict[str, Any] = {"__doc__": section.__doc__, "__annotations__": {}}
    for kind in added:
        for field in attrs.fields(kind):
            body[field.name] = attrs.field(default=field.default, metadata=field.metadata)
            body["__annotations__"][field.name] = keys_of(kind)[field.name].type
    return attrs.frozen(kw_only=True, eq=False)(type(section.__name__, (section,), body))
