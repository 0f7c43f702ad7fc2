"""A whole study file as checked keys, with the sections that the installed plugins give it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from stt_core.errors import InputError, unknown_name
from stt_core.interfaces.question import Question
from stt_core.sections import Section, check_value
from stt_core.study.specification import Averaging, as_sweep
from stt_registry.added_keys import extended_section, key_classes_added_to
from stt_registry.catalogue import registry
from stt_registry.study_sections import (
    DataSection,
    EstimateSection,
    FitSection,
    ModelSection,
    VariationSection,
)

_SECTIONS: dict[str, type[Section]] = {
    "model": ModelSection,
    "data": DataSection,
    "fit": FitSection,
    "variation": VariationSection,
    "estimate": EstimateSection,
    "averaging": Averaging,
}
_REPEATED_SECTIONS = ("fit", "variation", "estimate")
# These headings hold a plain value of this type, and declare no keys.
_PLAIN_VALUES: dict[str, Any] = {"title": str, "sweep": Mapping[str, Any]}


def headings() -> list[str]:
    """List every section that a study file may have."""
    return [*_SECTIONS, *registry().offered("question")]


def section_named(heading: str) -> type[Section]:
    """Look up the class that declares the keys of one section of a study file.

    Args:
        heading: Such as ``"variation"``, or the name of a question.

    Returns:
        The class, which includes any keys that plugins add to the section.
    """
    if heading in _SECTIONS:
        section: Any = _SECTIONS[heading]
        key_classes = key_classes_added_to(heading)
        if key_classes:
            return extended_section(section, key_classes)
        return _SECTIONS[heading]
    # Asking for the questions alone is quick. Every plugin is loaded only if that fails.
    is_offered = heading in registry().offered("question")
    if not is_offered and heading not in registry().items["question"]:
        raise unknown_name("key", heading, [*_PLAIN_VALUES, *headings()])
    question: type[Section] = registry().offered("question")[heading]
    return question


@attrs.frozen(kw_only=True, eq=False)
class StudyDocument:
    """The checked keys of a whole study file. No table has been read yet.

    Attributes:
        title: What the report calls the study.
        model: The keys of ``[model]``.
        data: The keys of each ``[data.NAME]``, by name.
        fit: The keys of each ``[[fit]]``.
        variation: The keys of each ``[[variation]]``.
        estimate: The keys of each ``[[estimate]]``.
        averaging: The keys of ``[averaging]``.
        sweep: The values of each name in ``[sweep]``.
        questions: Each further section, by its heading.
    """

    title: str = ""
    model: ModelSection = attrs.field(factory=ModelSection)
    data: Mapping[str, DataSection] = attrs.field(factory=dict)
    fit: Sequence[FitSection] = ()
    variation: Sequence[VariationSection] = ()
    estimate: Sequence[EstimateSection] = ()
    averaging: Averaging = attrs.field(factory=Averaging)
    sweep: Mapping[str, Any] = attrs.field(factory=dict, converter=as_sweep)
    questions: Mapping[str, Question] = attrs.field(factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, Any], *, from_file: bool = False) -> StudyDocument:
        """Check a study's keys and their values.

        Args:
            given: Each section's keys, by heading. ``None`` stands for one that is left out.
            from_file: Whether they come from a file, where keys for Python alone are refused.

        Returns:
            The document.
        """
        sections: dict[str, Any] = {}
        questions: dict[str, Question] = {}
        try:
            for heading, keys in given.items():
                expected_type = _type_under(str(heading))
                if keys is None:
                    continue
                section = check_value(keys, expected_type, heading, from_file)
                if heading in _PLAIN_VALUES or heading in _SECTIONS:
                    sections[heading] = section
                else:
                    questions[heading] = section
        except InputError as error:
            # A key may be unknown only because its plugin is broken.
            raise registry().refusal(str(error)) from None
        return cls(**sections, questions=questions)


def _type_under(heading: str) -> Any:
    """Return the type of what a study file holds under a heading."""
    if heading in _PLAIN_VALUES:
        return _PLAIN_VALUES[heading]
    section: Any = section_named(heading)
    if heading == "data":
        return Mapping[str, section]
    if heading in _REPEATED_SECTIONS:
        return Sequence[section]
    return section
