"""Saving and opening results."""

from __future__ import annotations

import csv
import json
import math
import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError
from stt_core.grids.files import decode_times, write_geotiff
from stt_core.output.folders import GUIDE, Writer, file_stem, write_all, write_folder
from stt_core.output.summaries import summarise
from stt_core.result import FORMAT_VERSION, lines, with_averager
from stt_core.tables.files import name_as_read, read_bytes

Results: TypeAlias = xr.Dataset | Mapping[str, xr.Dataset]
"""One result, or the parts of an analysis by name. The main one is ``"result"``, else the first."""

_SUFFIXES = (".nc", ".csv", ".json", ".html", ".tif", ".tiff")


def parts_of(results: Results) -> dict[str, xr.Dataset]:
    """Return the parts by name, with the main one first."""
    if isinstance(results, xr.Dataset):
        return {"result": results}
    if not results:
        raise InputError("There are no results to write.")
    return dict(sorted(results.items(), key=lambda item: item[0] != "result"))


def in_reading_order(results: Results) -> dict[str, xr.Dataset]:
    """Return the parts with a study's conclusions first, since the terms only lead up to those."""
    parts = parts_of(results)
    first = [name for name in ("coexistence", "equilibria", "curve", "simulation") if name in parts]
    return {name: parts[name] for name in (*first, *parts)}


def save(results: Results, path: str | os.PathLike[str]) -> list[Path]:
    """Write a ``.nc``, ``.csv``, ``.json`` or ``.html`` file, or a folder; return what was written.

    A folder gets ``result.nc``, ``terms.csv`` and ``report.html``, and a ``.nc`` and ``.csv`` for
    each further part. A single data file holds only the main part. A grid can also be a ``.tif``.
    """
    return store(results, Path(path))


def store(
    results: Results, path: Path, beside: Mapping[Path, Writer] | None = None, strict: bool = False
) -> list[Path]:
    """Do as ``save`` does, with further files beside a folder's result.

    A file that the results were made from is never replaced; if ``strict``, nor any that was read.
    """
    parts = parts_of(results)
    files = _writers(parts, path)
    records = " ".join(str(p.attrs.get(k, "")) for p in parts.values() for k in ("inputs", "study"))

    def is_input(file: Path) -> bool:
        name = name_as_read(file)
        return bool(name and (strict or re.search(rf"(?<![\w.-]){re.escape(name)}", records)))

    if lost := list(filter(is_input, files)):
        raise InputError(f"{lost[0]} is the input too, and would be lost. Choose another --out.")
    if path in files:
        return write_all(files)
    inputs = list(filter(is_input, path.iterdir())) if path.is_dir() else []
    return write_folder(path, files, beside or {}, inputs)


def check_destination(path: Path) -> bool:
    """Refuse a place that cannot take a result, and say whether it is a folder."""
    suffix = path.suffix.lower()
    is_file = suffix in _SUFFIXES
    if is_file and path.is_dir():
        raise InputError(f"{path} is a folder. Choose another name for the file.")
    if (
        not is_file
        and not path.is_dir()
        and (path.exists() or re.fullmatch(r"\.[a-z]{2,4}", suffix))
    ):
        raise InputError(
            f"Cannot write {path}. Use .nc, .csv, .json, .html, .tif or a folder's name."
        )
    return not is_file


def _writers(parts: Mapping[str, xr.Dataset], path: Path) -> dict[Path, Writer]:
    (first, main), *others = parts.items()
    formats: dict[str, Writer] = {
        ".nc": partial(_netcdf, main),
        ".csv": partial(_csv, main),
        ".json": partial(_json, main),
        ".html": partial(_html, parts),
        **dict.fromkeys((".tif", ".tiff"), partial(write_geotiff, main)),
    }
    if not check_destination(path):
        return {path: formats[path.suffix.lower()]}
    files = {path / n: formats[Path(n).suffix] for n in ("result.nc", "terms.csv", "report.html")}
    # A section of a study is always written under its own name.
    own = [(first, main)] if first == main.attrs.get("layout") else []
    stems = {}
    for name, part in (*own, *others):
        stem = file_stem(name)
        while path / f"{stem}.csv" in files or path / f"{stem}.nc" in files:
            stem += "-2"
        files[path / f"{stem}.nc"] = partial(_netcdf, part)
        files[path / f"{stem}.csv"] = partial(_csv, part)
        stems[stem] = name
    if others:
        files[path / GUIDE] = partial(_guide, stems, parts)
    return files


def _guide(stems: Mapping[str, str], parts: Mapping[str, xr.Dataset], path: Path) -> None:
    def listed(aside: bool) -> str:
        chosen = {s: n for s, n in stems.items() if ("side_analysis" in parts[n].attrs) == aside}
        return "".join(f"    {s}: {n}\n" if s != n else f"    {s}\n" for s, n in chosen.items())

    own, asides = listed(False), listed(True)
    text = (
        "Open report.html in a browser. It has the finding, the figures and the methods.\n\n"
        "terms.csv opens in a spreadsheet, and result.nc holds every number for Python or R.\n"
    )
    text += f"Each further part of the study has a .csv and a .nc too:\n\n{own}" * bool(own)
    text += "\nIf there is a study.toml, edit it and its tables, then use: "
    text += "stt run study.toml --out NEW\n"
    if asides:
        text += "\nThe rest are side analyses that come with the example. Your own study will not "
        text += f"have them.\n\n{asides}"
    path.write_text(text, encoding="utf-8")


def _netcdf(result: xr.Dataset, path: Path) -> None:
    # HDF5 can crash the process if the disk fills while it writes, so it only writes to memory.
    path.write_bytes(result.drop_encoding().to_netcdf(engine="h5netcdf"))


def _csv(result: xr.Dataset, path: Path) -> None:
    table = summarise(result).tidy
    # A table travels without the rest of the result, so it carries what a reader must know.
    if result.attrs.get("warnings") and "warnings" not in table and len(table):
        note = " ".join(lines(result, "warnings"))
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


def _json(result: xr.Dataset, path: Path) -> None:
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


def _html(parts: Mapping[str, xr.Dataset], path: Path) -> None:
    from stt_core.output.report import report

    path.write_text(report(in_reading_order(parts)), encoding="utf-8")


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result from a ``.nc`` or ``.json`` file, or from a folder's ``result.nc``."""
    path = Path(path) / "result.nc" if Path(path).is_dir() else Path(path)
    read_bytes(path, 1)
    try:
        if path.suffix.lower() == ".json":
            result = _from_json(json.loads(read_bytes(path)))
        else:
            result = decode_times(xr.load_dataset(path, engine="h5netcdf", decode_times=False))
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a saved result. Give a .nc or .json from --out.") from None
    version = result.attrs.get("format_version")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path} was not written by scale-transition: it has no format_version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade scale-transition."
        )
    return with_averager(result)


def _from_json(document: dict[str, Any]) -> xr.Dataset:
    for group in ("coords", "data_vars"):
        for entry in document[group].values():
            shape = [document["dims"][dim] for dim in entry["dims"]]
            entry["data"] = np.array(entry["data"], dtype=entry["dtype"]).reshape(shape)
    return decode_times(xr.Dataset.from_dict(document))
