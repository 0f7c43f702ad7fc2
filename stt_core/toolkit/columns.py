"""Getting numbers and labels out of a table's columns, and recording what was done to the table."""

from stt_core.columns.arrays import (
    Codes,
    is_nested_in,
    label_codes,
    nest_codes,
    numeric_column,
    unit_codes,
)
from stt_core.columns.chains import Chains
from stt_core.columns.filtering import as_labels, filter_rows, meets_conditions
from stt_core.columns.lookup import (
    as_named_columns,
    as_table,
    columns_behind,
    find_column,
    match_inputs,
    require_column,
    split_column_list,
    split_levels,
    table_standing,
    words_in_name,
)
from stt_core.columns.numerals import (
    MISSING_TEXTS,
    decimal_marks_fitting,
    normalise_text,
    number_readings,
    parse_numbers,
)
from stt_core.columns.provenance import (
    Provenance,
    provenance_of,
    record_of,
    set_record,
    table_name,
    with_notes,
)
from stt_core.columns.usable_rows import Columns, describe_rows, select_columns, select_survey

__all__ = [
    "MISSING_TEXTS",
    "Chains",
    "Codes",
    "Columns",
    "Provenance",
    "as_labels",
    "as_named_columns",
    "as_table",
    "columns_behind",
    "decimal_marks_fitting",
    "describe_rows",
    "filter_rows",
    "find_column",
    "is_nested_in",
    "label_codes",
    "match_inputs",
    "meets_conditions",
    "nest_codes",
    "normalise_text",
    "number_readings",
    "numeric_column",
    "parse_numbers",
    "provenance_of",
    "record_of",
    "require_column",
    "select_columns",
    "select_survey",
    "set_record",
    "split_column_list",
    "split_levels",
    "table_name",
    "table_standing",
    "unit_codes",
    "with_notes",
    "words_in_name",
]
