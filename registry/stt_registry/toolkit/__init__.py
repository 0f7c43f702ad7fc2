"""The helpers that a method may import, in a module for each job.

The names below are those of release 0.4.0. They keep working as aliases, and new code does not use
them.
"""

from typing import TYPE_CHECKING

from stt_core.lazy import on_first_use

if TYPE_CHECKING:
    from stt_registry.added_keys import StepKeys, TableKeys
    from stt_registry.cli.inputs import is_study, local_model
    from stt_registry.cli.inputs import parse_assignments as assignments
    from stt_registry.cli.inputs import parse_index as index_of
    from stt_registry.cli.inputs import parse_named_formulas as named_formulas
    from stt_registry.cli.inputs import parse_number as number
    from stt_registry.cli.inputs import parse_numbers as numbers
    from stt_registry.cli.inputs import parse_values as plain_values
    from stt_registry.cli.inputs import read_study_with_options as changed_study
    from stt_registry.cli.inputs import study_of_table as with_table
    from stt_registry.cli.inputs import with_standard_errors as with_errors
    from stt_registry.cli.output import print_paragraph as say
    from stt_registry.cli.output import print_warning as warn
    from stt_registry.cli.output import save_and_print as deliver
    from stt_registry.figures.terms import plot_terms_by_level as by_level
    from stt_registry.files import decode_text as decode
    from stt_registry.files import read_bytes, read_file, require_file
    from stt_registry.folders import write_all
    from stt_registry.lookup import call_with_options as call_with
    from stt_registry.lookup import get_averagers, get_candidates, get_distributions
    from stt_registry.storage import decode_times, in_reading_order
    from stt_registry.study import build_study as study_of
    from stt_registry.study import run_file
    from stt_registry.study import with_study_record as signed
    from stt_registry.study_document import StudyDocument, section_named
    from stt_registry.study_file import Source, StudyFile
    from stt_registry.study_sections import STEP_KEYS, Where
    from stt_registry.study_steps import sample_estimator as plain_sample
    from stt_registry.summaries.base import column_heading as heading
    from stt_registry.summaries.base import format_level as level_of
    from stt_registry.summaries.base import format_table as as_text
    from stt_registry.summaries.base import format_with_interval as with_interval
    from stt_registry.summaries.base import (
        interval_methods,
        interval_of,
        long_table,
        process_rows,
        standing_sentence,
    )
    from stt_registry.summaries.base import select_with_intervals as with_intervals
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
    "warn",
    "with_errors",
    "with_interval",
    "with_intervals",
    "with_table",
    "write_all",
]
