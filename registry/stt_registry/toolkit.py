"""The helpers that a method may import from the registry, for its keys, summaries and commands.

Each loads on first use. The manual lists them by job.
"""

from typing import TYPE_CHECKING

from stt_core.lazy import on_first_use

if TYPE_CHECKING:
    from stt_registry.added_keys import StepKeys, TableKeys
    from stt_registry.cli.inputs import (
        assignments,
        changed_study,
        index_of,
        is_study,
        local_model,
        named_formulas,
        number,
        numbers,
        plain_values,
        with_errors,
        with_table,
    )
    from stt_registry.cli.output import deliver, say, warn
    from stt_registry.earlier_results import up_to_date
    from stt_registry.figures.terms import by_level
    from stt_registry.files import decode, read_bytes, read_file, require_file
    from stt_registry.folders import write_all
    from stt_registry.lookup import call_with, get_averagers, get_candidates, get_distributions
    from stt_registry.storage import decode_times, in_reading_order
    from stt_registry.study import run_file, signed, study_of
    from stt_registry.study_document import StudyDocument, section_named
    from stt_registry.study_file import Source, StudyFile
    from stt_registry.study_sections import STEP_KEYS, Where
    from stt_registry.study_steps import plain_sample
    from stt_registry.summaries.base import (
        as_text,
        heading,
        interval_methods,
        interval_of,
        level_of,
        long_table,
        process_rows,
        standing_sentence,
        with_interval,
        with_intervals,
    )
    from stt_registry.summaries.terms import decomposition_methods, subject_of
    from stt_registry.toml_files import read_toml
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
    "as_text",
    "assignments",
    "by_level",
    "call_with",
    "changed_study",
    "decode",
    "decode_times",
    "decomposition_methods",
    "deliver",
    "get_averagers",
    "get_candidates",
    "get_distributions",
    "heading",
    "in_reading_order",
    "index_of",
    "interval_methods",
    "interval_of",
    "is_study",
    "level_of",
    "local_model",
    "long_table",
    "named_formulas",
    "number",
    "numbers",
    "plain_sample",
    "plain_values",
    "process_rows",
    "read_bytes",
    "read_file",
    "read_toml",
    "require_file",
    "run_file",
    "say",
    "section_named",
    "signed",
    "standing_sentence",
    "study_of",
    "subject_of",
    "up_to_date",
    "warn",
    "with_errors",
    "with_interval",
    "with_intervals",
    "with_table",
    "write_all",
]
