"""The keys of a study's ``[data.NAME]`` that say how a table is read and reshaped."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core import key
from stt_methods.tables.dates import DateOrder
from stt_methods.tables.joining import JoinKeys
from stt_methods.tables.reader import has_another_reader, read_table
from stt_methods.tables.successors import NextKeys
from stt_methods.tables.tally import TallyKeys
from stt_registry.toolkit.files import read_file
from stt_registry.toolkit.studies import TableKeys, Where


@attrs.frozen(kw_only=True, eq=False)
class ReadingKeys(TableKeys):
    """The arguments of ``read_table``, with other tables by their names."""

    where: Where = key({}, "Use only matching rows.", "COLUMN=VALUE")
    sheet: str | None = key(None, "The workbook's sheet.", "NAME")
    header_row: int | None = key(None, "The row that holds the column names, counting from 1.", "N")
    delimiter: str | None = key(None, "What separates the columns.", "CHAR")
    decimal: str | None = key(None, "The decimal mark: . or ,", "CHAR")
    encoding: str | None = key(None, "The text encoding, such as cp1252.", "NAME")
    missing: Sequence[str | int | float] = key((), "A further code for a missing value.", "TEXT")
    fill_down: Sequence[str] = key((), "Give its empty cells the label above them.", "COLUMN")
    date_order: DateOrder | None = key(None, "How to read a date such as 03/04/2021.")
    blank_is_zero: Sequence[str] | bool = key(
        (), "Its empty cells are 0. With true, those of every numeric column.", "COLUMN|true"
    )
    tally: TallyKeys | None = key(
        None, "Add the absent zeros, for samples marked by these columns."
    )
    join: JoinKeys | Sequence[str | pd.DataFrame | JoinKeys] = key(
        (), "Add its columns, matched on those that both have.", "TABLE"
    )
    next: NextKeys | None = key(None, "Give each numeric X a column next X, one step along this.")

    @property
    def tables_used(self) -> list[str]:
        """The names of the tables that are joined to this one, and of any census."""
        sources: list[Any] = []
        for join in JoinKeys.each(self.join):
            sources += join.data
        if self.tally:
            sources.append(self.tally.census)
        return [source for source in sources if isinstance(source, str)]

    def prepare(self, source: Any, table: Callable[[Any], Any]) -> Any:
        """Read and reshape a table as these keys say.

        Args:
            source: A file's path, a DataFrame, or rasters.
            table: Looks up another of the study's tables by its name.

        Returns:
            The table. Rasters are returned unchanged.
        """
        if isinstance(source, Path) and has_another_reader(source):
            source = read_file(source)
        if isinstance(source, xr.Dataset):
            return source
        joins = []
        for join in JoinKeys.each(self.join):
            joined_tables = [table(name) for name in join.data]
            joins.append(attrs.evolve(join, data=joined_tables))
        arguments = self.given() | {"join": joins}
        if self.tally and self.tally.census is not None:
            census = self.tally.census
            if not isinstance(census, pd.DataFrame):
                census = str(census)
            arguments["tally"] = attrs.evolve(self.tally, census=table(census))
        return read_table(source, **arguments)
