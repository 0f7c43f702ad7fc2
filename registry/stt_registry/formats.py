"""Writing one result as netCDF, CSV or JSON."""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from stt_core.result import warnings_of
from stt_registry.summaries.results import summarise

# A spreadsheet takes a cell that starts like this for a formula.
_FORMULA_START = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
# Where semicolons or tabs divide columns, a bare one inside a cell would start a new cell.
_FORMULA_AFTER_SEPARATOR = re.compile(r"[;\t]\s*[-+=@]")


def _main_result(results: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Return the main result, which a writer is always given first."""
    return next(iter(results.values()))


def _write_netcdf(results: Mapping[str, xr.Dataset], path: Path) -> None:
    # HDF5 can crash the process if the disk fills while it writes, so it only writes to memory.
    content = _main_result(results).drop_encoding().to_netcdf(engine="h5netcdf")
    path.write_bytes(content)


def _write_tidy_table(results: Mapping[str, xr.Dataset], path: Path) -> None:
    result = _main_result(results)
    table = summarise(result).tidy
    # A table travels without the rest of the result, so its first row carries any warnings.
    if result.attrs.get("warnings") and "warnings" not in table and len(table):
        column = [""] * len(table)
        column[0] = " ".join(warnings_of(result))
        table = table.assign(warnings=column)
    write_csv(table, path)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table in which a spreadsheet cannot take any text for a formula."""
    escaped = table.rename(columns=_escape_formula)
    for column in escaped.select_dtypes(exclude=["number", "bool"]):
        escaped[column] = escaped[column].map(_escape_formula)

    cells: list[Any] = [str(heading) for heading in escaped.columns]
    cells.extend(escaped.select_dtypes(exclude="number").to_numpy().ravel())
    needs_quotes = any(
        isinstance(cell, str) and _FORMULA_AFTER_SEPARATOR.search(cell) for cell in cells
    )
    is_ascii = all(str(cell).isascii() for cell in cells)
    escaped.to_csv(
        path,
        index=False,
        lineterminator="\n",
        encoding="utf-8" if is_ascii else "utf-8-sig",
        quoting=csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL,
    )


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that looks like a formula, which marks it as text."""
    if isinstance(cell, str) and _FORMULA_START.match(cell):
        return f"'{cell}"
    return cell


def _write_json(results: Mapping[str, xr.Dataset], path: Path) -> None:
    result = _encode_calendar_dates(_main_result(results))
    document = result.to_dict()
    for group in ("coords", "data_vars"):
        for name, variable in document[group].items():
            dtype = result[name].dtype
            variable["dtype"] = "str" if dtype.kind in "OU" else dtype.name
    text = json.dumps(_as_strict_json(document), ensure_ascii=False, allow_nan=False, default=str)
    path.write_text(text, encoding="utf-8")


def _encode_calendar_dates(result: xr.Dataset) -> xr.Dataset:
    """Turn dates in other calendars into CF numbers, since JSON has no such dates."""
    for name, coordinate in result.coords.items():
        if coordinate.size and hasattr(coordinate.values.flat[0], "calendar"):
            encoded = xr.coders.CFDatetimeCoder().encode(coordinate.variable)
            result = result.assign_coords({name: encoded})
    return result


def _as_strict_json(data: Any) -> Any:
    """Replace the numbers that JSON lacks, at any depth: NaN by null, and infinity by text."""
    if isinstance(data, dict):
        return {key: _as_strict_json(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_as_strict_json(value) for value in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else str(data)
    return data


WRITERS = {".nc": _write_netcdf, ".csv": _write_tidy_table, ".json": _write_json}
