"""Getting numbers and labels out of a table's columns, and recording what was done to the table."""

from stt_core.columns.absences import blanks_look_like_zeros
from stt_core.columns.arrays import (
    Codes,
    Columns,
    as_named_columns,
    as_table,
    find_column,
    is_nested_in,
    is_written_once,
    label_codes,
    match_inputs,
    missing_value_code,
    nest_codes,
    numeric_column,
    require_column,
    select_columns,
    similar_label_warnings,
    split_column_list,
    split_levels,
    table_name,
    table_standing,
    unit_codes,
    with_notes,
)
from stt_core.columns.chains import Chains
from stt_core.columns.filtering import as_labels, filter_rows, meets_conditions
from stt_core.columns.in_words import describe_rows
from stt_core.columns.kinds import has_scattered_gaps, is_time, surely_lacks_zeros
from stt_core.columns.likeness import label_effect
from stt_core.columns.names import (
    LABEL_KINDS,
    kind_from_name,
    kind_of_numeric_column,
    words_in_name,
)
from stt_core.columns.numerals import (
    MISSING_TEXTS,
    decimal_marks_in,
    looks_numeric,
    normalise_text,
    to_numbers,
)
from stt_core.columns.structure import Structure
from stt_core.columns.survey import select_survey

__all__ = [
    "LABEL_KINDS",
    "MISSING_TEXTS",
    "Chains",
    "Codes",
    "Columns",
    "Structure",
    "as_labels",
    "as_named_columns",
    "as_table",
    "blanks_look_like_zeros",
    "decimal_marks_in",
    "describe_rows",
    "filter_rows",
    "find_column",
    "has_scattered_gaps",
    "is_nested_in",
    "is_time",
    "is_written_once",
    "kind_from_name",
    "kind_of_numeric_column",
    "label_codes",
    "label_effect",
    "looks_numeric",
    "match_inputs",
    "meets_conditions",
    "missing_value_code",
    "nest_codes",
    "normalise_text",
    "numeric_column",
    "require_column",
    "select_columns",
    "select_survey",
    "similar_label_warnings",
    "split_column_list",
    "split_levels",
    "surely_lacks_zeros",
    "table_name",
    "table_standing",
    "to_numbers",
    "unit_codes",
    "with_notes",
    "words_in_name",
]
