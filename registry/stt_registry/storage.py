"""Saving and opening results."""

from __future__ import annotations

import contextlib
import json
import os
import re
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from stt_core.errors import InputError
from stt_core.layouts import layout_of
from stt_core.result import FORMAT_VERSION
from stt_registry.catalogue import registry
from stt_registry.earlier_results import migrate_result
from stt_registry.files import read_saved_result, was_read
from stt_registry.folders import GUIDE, Writer, file_stem, write_all, write_folder

Results: TypeAlias = xr.Dataset | Mapping[str, xr.Dataset]
"""One result, or the parts of an analysis by name. The main one is ``"result"``, else the first."""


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

    def precedence(name: str) -> int:
        marks = parts[name].attrs.get("layout"), parts[name].attrs.get("question")
        if name in marks:
            return layout_of(parts[name]).precedence
        return 0

    return {name: parts[name] for name in sorted(parts, key=precedence, reverse=True)}


def save(results: Results, path: str | os.PathLike[str]) -> list[Path]:
    """Write a ``.nc``, ``.csv``, ``.json`` or ``.html`` file, or a folder; return what was written.

    A folder gets ``result.nc``, ``terms.csv`` and ``report.html``, and a ``.nc`` and ``.csv`` for
    each further part. A single data file holds only the main part. Plugins add further suffixes,
    such as ``.tif`` for a grid.
    """
    return store(results, Path(path))


def store(
    results: Results, path: Path, beside: Mapping[Path, Writer] | None = None, strict: bool = False
) -> list[Path]:
    """Do as ``save`` does, with further files beside a folder's result.

    A file that was read as an input is never replaced; if ``strict``, nor a result that was loaded.
    """
    parts = parts_of(results)
    files = _writers(parts, path)
    is_input = partial(was_read, even_as_result=strict)
    lost = list(filter(is_input, files))
    if lost:
        raise InputError(
            f"{lost[0]} is the input to this or an earlier analysis, and would be lost. Choose "
            "another place."
        )
    if path in files:
        return write_all(files)
    inputs = list(filter(is_input, path.iterdir())) if path.is_dir() else []
    return write_folder(path, files, beside or {}, inputs)


def check_destination(path: Path) -> bool:
    """Refuse a place that cannot take a result, and say whether it is a folder."""
    suffix = path.suffix.lower()
    writers = registry().offered("writer")
    is_file = suffix in writers
    if is_file and path.is_dir():
        raise InputError(f"{path} is a folder. Choose another name for the file.")
    if (
        not is_file
        and not path.is_dir()
        and (path.exists() or re.fullmatch(r"\.[a-z]{2,4}", suffix))
    ):
        raise registry().refusal(
            f"Cannot write {path}. Use {', '.join(writers)} or a folder's name."
        )
    return not is_file


def _writers(parts: Mapping[str, xr.Dataset], path: Path) -> dict[Path, Writer]:
    (first, main), *others = parts.items()
    writers = registry().offered("writer")
    if not check_destination(path):
        return {path: partial(writers[path.suffix.lower()], parts)}
    files: dict[Path, Writer] = {
        file: partial(writers[file.suffix], parts)
        for file in (path / "result.nc", path / "terms.csv", path / "report.html")
        if file.suffix in writers
    }
    # A section of a study is always written under its own name.
    own = [(first, main)] if first == main.attrs.get("layout") else []
    stems = {}
    for name, part in (*own, *others):
        stem = file_stem(name)
        while path / f"{stem}.csv" in files or path / f"{stem}.nc" in files:
            stem += "-2"
        files |= {
            path / f"{stem}{end}": partial(writers[end], {name: part}) for end in (".nc", ".csv")
        }
        stems[stem] = name
    if others:
        files[path / GUIDE] = partial(_guide, stems, parts)
    return files


def _guide(stems: Mapping[str, str], parts: Mapping[str, xr.Dataset], path: Path) -> None:
    def listed(aside: bool) -> str:
        chosen = {s: n for s, n in stems.items() if ("side_analysis" in parts[n].attrs) == aside}
        return "".join(f"    {s}: {n}\n" if s != n else f"    {s}\n" for s, n in chosen.items())

    own = listed(False)
    asides = listed(True)
    text = (
        "Open report.html in a browser. It has the finding, the figures and the methods.\n\n"
        "terms.csv opens in a spreadsheet, and result.nc holds every number for Python or R.\n"
    )
    if own:
        text += f"Each further part of the study has a .csv and a .nc too:\n\n{own}"
    text += "\nIf there is a study.toml, edit it and its tables, then use: "
    text += "stt run study.toml --out NEW\n"
    if asides:
        text += "\nThe rest are side analyses that come with the example. Your own study will not "
        text += f"have them.\n\n{asides}"
    path.write_text(text, encoding="utf-8")


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result from a ``.nc`` or ``.json`` file, or from a folder's ``result.nc``."""
    path = Path(path) / "result.nc" if Path(path).is_dir() else Path(path)
    read_saved_result(path, 1)
    try:
        if path.suffix.lower() == ".json":
            result = _from_json(json.loads(read_saved_result(path)))
        else:
            result = decode_times(xr.load_dataset(path, engine="h5netcdf", decode_times=False))
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not a saved result. Give a .nc or .json that this package saved."
        ) from None
    version = result.attrs.get("format_version")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{path} was not written by scale-transition: it has no format_version.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade scale-transition."
        )
    return migrate_result(result)


def _from_json(document: dict[str, Any]) -> xr.Dataset:
    for group in ("coords", "data_vars"):
        for entry in document[group].values():
            shape = [document["dims"][dim] for dim in entry["dims"]]
            entry["data"] = np.array(entry["data"], dtype=entry["dtype"]).reshape(shape)
    return decode_times(xr.Dataset.from_dict(document))


def decode_times(data: xr.Dataset) -> xr.Dataset:
    """Turn times into dates, in any calendar. Those that are no dates, such as months, stay."""
    for name, variable in data.variables.items():
        if " since " in str(variable.attrs.get("units", "")):
            with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings():
                warnings.simplefilter("ignore", xr.SerializationWarning)
                dates = xr.coders.CFDatetimeCoder().decode(variable.to_base_variable()).load()
                if name in data.coords:
                    data = data.assign_coords({name: dates})
    return data
