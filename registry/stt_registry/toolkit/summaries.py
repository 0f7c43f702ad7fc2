"""The tables, sentences and figures that summarise a result."""

from typing import TYPE_CHECKING

from stt_core.lazy import on_first_use

if TYPE_CHECKING:
    from stt_registry.figures.terms import plot_terms_by_level
    from stt_registry.storage import in_reading_order
    from stt_registry.summaries.base import (
        column_heading,
        format_level,
        format_table,
        format_with_interval,
        interval_methods,
        interval_of,
        long_table,
        process_rows,
        select_with_intervals,
        standing_sentence,
    )
    from stt_registry.summaries.terms import decomposition_methods, subject_of
else:
    __getattr__ = on_first_use(globals())

__all__ = [
    "column_heading",
    "decomposition_methods",
    "format_level",
    "format_table",
    "format_with_interval",
    "in_reading_order",
    "interval_methods",
    "interval_of",
    "long_table",
    "plot_terms_by_level",
    "process_rows",
    "select_with_intervals",
    "standing_sentence",
    "subject_of",
]
