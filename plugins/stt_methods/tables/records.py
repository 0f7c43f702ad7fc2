"""What this plugin remembers about a table, beside the core's ``Provenance``."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Reading(NamedTuple):
    """How a table's cells were read.

    Attributes:
        header_row: The row of the file that has the column names, from 1.
        encoding_guessed: Whether the file's encoding was a guess.
        date_order: The order of day, month and year, if the user gave it.
        never_blank: The columns in which every cell held something, if only NA.
        blank_is_zero: The columns whose blanks were turned into zeros.
        unreadable: For each joined column that is not numeric, the error in its own file's terms.
    """

    header_row: int = 1
    encoding_guessed: bool = False
    date_order: str | None = None
    never_blank: Sequence[str] = ()
    blank_is_zero: Sequence[str] = ()
    unreadable: Mapping[str, str] = {}


class Tallying(NamedTuple):
    """What a tally did to a table.

    Attributes:
        is_tallied: Whether there was a tally. If so, the table has all its zeros.
        species: The column of species, if there is a row for each.
        dropped_columns: The columns that were dropped because they differ within a sample.
    """

    is_tallied: bool = False
    species: str | None = None
    dropped_columns: Sequence[str] = ()


class AbsentZeros(NamedTuple):
    """The zeros that a filter showed to be absent.

    Attributes:
        warnings: The warning for each column, which is given only if that column is used.
    """

    warnings: Mapping[str, str] = {}
