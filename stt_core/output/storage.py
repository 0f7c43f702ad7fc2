"""Saving and opening results. Files are written whole and then renamed into place."""

from __future__ import annotations

import csv
import json
import math
import os
import re
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError
from stt_core.output.summaries import summarise
from stt_core.result import FORMAT_VERSION, lines, with_averager
from stt_core.tables.files import read_bytes

Results: TypeAlias = xr.Dataset | Mapping[str, xr.Dataset]
"""One result, or the parts of an analysis by name. The main one is ``"result"``, else the first."""

Writer: TypeAlias = Callable[[Path], object]


def parts_of(results: Results) -> dict[str, xr.Dataset]:
    """The parts by name, with the main one first."""
    if isinstance(results, xr.Dataset):
        return {"result": results}
    if not results:
        raise InputError("There are no results to write.")
    return dict(sorted(results.items(), key=lambda item: item[0] != "result"))


def save(results: Results, path: str | os.PathLike[str]) -> list[Path]:
    """Write a ``.nc``, ``.csv``, ``.json`` or ``.html`` file, or a folder; return what was written.

    A folder gets ``result.nc``, ``terms.csv`` and ``report.html``, and a ``.nc`` and ``.csv`` for
    each further part. A single data file holds only the main part.
    """
    return write_all(writers(results, Path(path)))


def check_destination(path: Path) -> bool:
    """Refuse a place that cannot take a result, and say whether it is a folder."""
    suffix = path.suffix.lower()
    is_file = suffix in (".nc", ".csv", ".json", ".html")
    if is_file and path.is_dir():
        raise InputError(f"{path} is a folder. Choose another name for the file.")
    if (
        not is_file
        and not path.is_dir()
        and (path.exists() or re.fullmatch(r"\.[a-z]{2,4}", suffix))
    ):
        raise InputError(f"Cannot write {path}. Use .nc, .csv, .json, .html or a folder's name.")
    return not is_file


def writers(results: Results, path: Path) -> dict[Path, Writer]:
    """What ``save`` would write, without writing it."""
    parts = parts_of(results)
    (_, main), *others = parts.items()
    formats: dict[str, Writer] = {
        ".nc": partial(_netcdf, main),
        ".csv": partial(_csv, main),
        ".json": partial(_json, main),
        ".html": partial(_html, parts),
    }
    if not check_destination(path):
        return {path: formats[path.suffix.lower()]}
    files = {path / n: formats[Path(n).suffix] for n in ("result.nc", "terms.csv", "report.html")}
    for name, part in others:
        stem = re.sub(r"[^\w-]+", "-", name).strip("-").lower() or "part"
        while path / f"{stem}.csv" in files or path / f"{stem}.nc" in files:
            stem += "-2"
        files[path / f"{stem}.nc"] = partial(_netcdf, part)
        files[path / f"{stem}.csv"] = partial(_csv, part)
    return files


def write_all(files: Mapping[Path, Writer]) -> list[Path]:
    """Write every file under a temporary name, and rename them only once all have succeeded."""
    drafts: dict[Path, Path] = {}
    try:
        for path, write in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path] = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
            write(drafts[path])
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Close any program that has it open, "
            "or choose another place."
        ) from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return list(drafts)


def _netcdf(result: xr.Dataset, path: Path) -> None:
    result.drop_encoding().to_netcdf(path, engine="h5netcdf")


def _csv(result: xr.Dataset, path: Path) -> None:
    table = summarise(result).tidy
    # A table travels without the rest of the result, so it carries what a reader must know.
    for name in ("standing", "warnings"):
        if result.attrs.get(name) and name not in table and len(table):
            note = " ".join(lines(result, name))
            table = table.assign(**{name: [note, *[""] * (len(table) - 1)]})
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

    document = result.to_dict()
    for group in ("coords", "data_vars"):
        for name, entry in document[group].items():
            dtype = result[name].dtype
            entry.update(dtype="str" if dtype.kind in "OU" else dtype.name)
    text = json.dumps(strict(document), ensure_ascii=False, allow_nan=False, default=str)
    path.write_text(text, encoding="utf-8")


def _html(parts: Mapping[str, xr.Dataset], path: Path) -> None:
    from stt_core.output.report import report

    path.write_text(report(parts), encoding="utf-8")


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result from a ``.nc`` or ``.json`` file, or from a folder's ``result.nc``."""
    path = Path(path) / "result.nc" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        read_bytes(path)
    try:
        if path.suffix.lower() == ".json":
            result = _from_json(json.loads(read_bytes(path)))
        else:
            result = xr.load_dataset(path, engine="h5netcdf")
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
    return xr.Dataset.from_dict(document)
