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


def _netcdf(results: Mapping[str, xr.Dataset], path: Path) -> None:
    result = next(iter(results.values()))
    # HDF5 can crash the process if the disk fills while it writes, so it only writes to memory.
    path.write_bytes(result.drop_encoding().to_netcdf(engine="h5netcdf"))


def _csv(results: Mapping[str, xr.Dataset], path: Path) -> None:
    result = next(iter(results.values()))
    table = summarise(result).tidy
    # A table travels without the rest of the result, so it carries what a reader must know.
    if result.attrs.get("warnings") and "warnings" not in table and len(table):
        note = " ".join(warnings_of(result))
        table = table.assign(warnings=[note, *[""] * (len(table) - 1)])
    write_csv(table, path)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table in which a spreadsheet cannot take any text for a formula."""

    def as_text(cell: Any) -> Any:
        risky = isinstance(cell, str) and re.match(r"[\t\r]|\s*[-+=@＝＋－＠]", cell)
        return f"'{cell}" if risky else cell

    safe = table.rename(columns=as_text)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(as_text)
    texts = [*map(str, safe.columns), *safe.select_dtypes(exclude="number").to_numpy().ravel()]
    # Where semicolons or tabs divide columns, a bare one inside a cell would start a new cell.
    divides = any(isinstance(text, str) and re.search(r"[;\t]\s*[-+=@]", text) for text in texts)
    plain = all(str(text).isascii() for text in texts)
    safe.to_csv(
        path,
        index=False,
        lineterminator="\n",
        encoding="utf-8" if plain else "utf-8-sig",
        quoting=csv.QUOTE_NONNUMERIC if divides else csv.QUOTE_MINIMAL,
    )


def _json(results: Mapping[str, xr.Dataset], path: Path) -> None:
    result = next(iter(results.values()))

    def strict(data: Any) -> Any:
        if isinstance(data, dict):
            return {key: strict(value) for key, value in data.items()}
        if isinstance(data, list | tuple):
            return [strict(value) for value in data]
        if isinstance(data, float) and not math.isfinite(data):
            return None if math.isnan(data) else str(data)
        return data

    # JSON has no dates in other calendars, so those are stored as CF numbers.
    for name, coord in result.coords.items():
        if coord.size and hasattr(coord.values.flat[0], "calendar"):
            result = result.assign_coords(
                {name: xr.coders.CFDatetimeCoder().encode(coord.variable)}
            )
    document = result.to_dict()
    for group in ("coords", "data_vars"):
        for name, entry in document[group].items():
            dtype = result[name].dtype
            entry.update(dtype="str" if dtype.kind in "OU" else dtype.name)
    text = json.dumps(strict(document), ensure_ascii=False, allow_nan=False, default=str)
    path.write_text(text, encoding="utf-8")


WRITERS = {".nc": _netcdf, ".csv": _csv, ".json": _json}
