"""The keys of a study's ``[data.NAME]`` that say how a table is read and reshaped."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd
import xarray as xr

from stt_core import key
from stt_methods.tables.joining import JoinKeys
from stt_methods.tables.reader import DateOrder, has_another_reader, read_table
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
        joined = [table for keys in JoinKeys.each(self.join) for table in keys.data]
        return [one for one in (*joined, self.tally and self.tally.census) if isinstance(one, str)]

    def prepare(self, source: Any, table: Callable[[Any], Any]) -> Any:
        if isinstance(source, Path) and has_another_reader(source):
            source = read_file(source)
        if isinstance(source, xr.Dataset):
            return source
        joins = [
            attrs.evolve(one, data=[*map(table, one.data)]) for one in JoinKeys.each(self.join)
        ]
        reading = self.given() | {"join": joins}
        if self.tally:
            census = self.tally.census
            if census is not None:
                given = census if isinstance(census, pd.DataFrame) else str(census)
                reading["tally"] = attrs.evolve(self.tally, census=table(given))
        return read_table(source, **reading)
