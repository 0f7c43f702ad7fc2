"""A whole study file as checked keys, with the sections that the installed plugins give it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from stt_core.errors import InputError, unknown_name
from stt_core.interfaces.question import Question
from stt_core.sections import Section, checked
from stt_core.study.specification import Averaging, as_sweep
from stt_registry.added_keys import extended, keys_added_to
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
_PLAIN: dict[str, Any] = {"title": str, "sweep": Mapping[str, Any]}  # These declare no keys.


def headings() -> list[str]:
    """List every section that a study file may have."""
    return [*_SECTIONS, *registry().offered("question")]


def section_named(heading: str) -> type[Section]:
    """Give the class that has all the keys of one section."""
    if heading in _SECTIONS:
        added = keys_added_to(heading)
        section: Any = _SECTIONS[heading]
        if added:
            return extended(section, added)
        return _SECTIONS[heading]
    if (
        heading not in registry().offered("question")
        and heading not in registry().items["question"]
    ):
        raise unknown_name("key", heading, [*_PLAIN, *headings()])
    question: type[Section] = registry().offered("question")[heading]
    return question


@attrs.frozen(kw_only=True, eq=False)
class StudyDocument:
    """A whole study file."""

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
        """Check every section. ``None`` stands for one that is left out."""
        sections: dict[str, Any] = {}
        try:
            for heading, keys in given.items():
                kind = _type_of(str(heading))
                if keys is not None:
                    sections[heading] = checked(keys, kind, heading, from_file)
        except InputError as error:
            # A key may be unknown only because its plugin is broken.
            raise registry().refusal(str(error)) from None
        asked = [heading for heading in sections if heading not in (*_PLAIN, *_SECTIONS)]
        questions = {heading: sections.pop(heading) for heading in asked}
        return cls(**sections, questions=questions)


def _type_of(heading: str) -> Any:
    if heading in _PLAIN:
        return _PLAIN[heading]
    section: Any = section_named(heading)
    if heading == "data":
        return Mapping[str, section]
    if heading in ("fit", "variation", "estimate"):
        return Sequence[section]
    return section
