"""Study files: their keys, the names in them, and running them."""

from typing import TYPE_CHECKING

from stt_core.lazy import on_first_use

if TYPE_CHECKING:
    from stt_registry.added_keys import StepKeys, TableKeys
    from stt_registry.lookup import (
        call_with_options,
        get_averagers,
        get_candidates,
        get_distributions,
    )
    from stt_registry.study import build_study, run_file, with_study_record
    from stt_registry.study_document import StudyDocument, section_named
    from stt_registry.study_file import Source, StudyFile
    from stt_registry.study_sections import STEP_KEYS, Where
    from stt_registry.study_steps import sample_estimator
else:
    __getattr__ = on_first_use(globals())

__all__ = [
    "STEP_KEYS",
    "Source",
    "StepKeys",
    "StudyDocument",
    "StudyFile",
    "TableKeys",
    "Where",
    "build_study",
    "call_with_options",
    "get_averagers",
    "get_candidates",
    "get_distributions",
    "run_file",
    "sample_estimator",
    "section_named",
    "with_study_record",
]
