"""Keys that a plugin adds to a study's tables and steps, through the hook ``stt_keys``.

The methods of ``StepKeys`` get the whole ``entry``, with every plugin's keys, and the
``StudyFile``.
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
        """Read or change a table, as these keys direct.

        Args:
            source: A file's path, a DataFrame or rasters.
            table: A function that returns another of the study's tables, given its name.

        Returns:
            The source for the next plugin. If it is still a path at the end, its reader opens it.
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
        """Make the estimator of one ``[[fit]]`` or ``[[variation]]``.

        Args:
            entry: The whole entry, with every plugin's keys.
            study: The ``StudyFile``.

        Returns:
            The estimator, or ``None`` if the entry is not for this plugin.
        """

    def candidates(self, entry: Any, study: Any) -> dict[str, LocalModel]:
        """Return the models that this entry fits, by name."""
        return {}

    @property
    def has_own_models(self) -> bool:
        """Whether it fits models of its own. If not, it fits the study's."""
        return True

    def labels(self, entry: Any, study: Any) -> dict[str, Any]:
        """Return each subscript's values in this entry's table, such as the species for i."""
        return {}


def key_classes_added_to(heading: str) -> tuple[Any, ...]:
    """List the classes of keys that plugins add to one section."""
    key_classes = registry().offered("key").values()
    return tuple(key_class for key_class in key_classes if key_class.extends == heading)


def added_keys(heading: str, entry: Section) -> list[Any]:
    """Return each plugin's keys for one section, with the values that this entry gives them."""
    return [key_class.among(entry.given()) for key_class in key_classes_added_to(heading)]


@cache
def extended_section(
    section: type[Section], key_classes: tuple[type[Section], ...]
) -> type[Section]:
    """Make a subclass of a section that also has the keys of each of these classes."""
    annotations: dict[str, Any] = {}
    class_body: dict[str, Any] = {"__doc__": section.__doc__, "__annotations__": annotations}
    for key_class in key_classes:
        for field in attrs.fields(key_class):
            class_body[field.name] = attrs.field(default=field.default, metadata=field.metadata)
            annotations[field.name] = keys_of(key_class)[field.name].type
    subclass = type(section.__name__, (section,), class_body)
    return attrs.frozen(kw_only=True, eq=False)(subclass)
