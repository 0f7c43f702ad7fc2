"""Reading a command's options, and printing what it finds."""

from typing import TYPE_CHECKING

from stt_core.lazy import on_first_use

if TYPE_CHECKING:
    from stt_registry.cli.inputs import (
        is_study,
        local_model,
        parse_assignments,
        parse_index,
        parse_named_formulas,
        parse_number,
        parse_numbers,
        parse_values,
        read_study_with_options,
        study_of_table,
        with_standard_errors,
    )
    from stt_registry.cli.output import print_paragraph, print_warning, save_and_print
else:
    __getattr__ = on_first_use(globals())

__all__ = [
    "is_study",
    "local_model",
    "parse_assignments",
    "parse_index",
    "parse_named_formulas",
    "parse_number",
    "parse_numbers",
    "parse_values",
    "print_paragraph",
    "print_warning",
    "read_study_with_options",
    "save_and_print",
    "study_of_table",
    "with_standard_errors",
]
