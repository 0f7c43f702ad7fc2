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
from stt_registry.folders import GUIDE_FILE, MAIN_FILE, Writer, file_stem, write_all, write_folder

Results: TypeAlias = xr.Dataset | Mapping[str, xr.Dataset]
"""One result, or the parts of an analysis by name. The main one is ``"result"``, else the first."""


def parts_of(results: Results) -> dict[str, xr.Dataset]:
    """Return the parts by name, with the main one first."""
    if isinstance(results, xr.Dataset):
        return {"result": results}
    if not results:
        raise InputError("There are no results to write.")
    parts = {}
    if "result" in results:
        parts["result"] = results["result"]
    parts.update(results)
    return parts


def in_reading_order(results: Results) -> dict[str, xr.Dataset]:
    """Put a study's conclusions first, since the terms only lead up to those.

    Args:
        results: One result, or the parts of an analysis by name.

    Returns:
        The parts by name. One that is named after its layout or its question moves forward by its
        layout's ``precedence``. The rest keep their order, with the main one first.
    """
    parts = parts_of(results)

    def precedence(name: str) -> int:
        part = parts[name]
        if name in (part.attrs.get("layout"), part.attrs.get("question")):
            return layout_of(part).precedence
        return 0

    names = sorted(parts, key=precedence, reverse=True)
    return {name: parts[name] for name in names}


def save(results: Results, path: str | os.PathLike[str]) -> list[Path]:
    """Save results as one file, or as a folder.

    A folder gets ``result.nc``, ``terms.csv`` and ``report.html``, and a ``.nc`` and ``.csv`` for
    each further part. A single data file holds only the main part. A file that was read as an
    input is never replaced.

    Args:
        results: One result, or the parts of an analysis by name. The main part is ``"result"``,
            or else the first.
        path: A folder, or a ``.nc``, ``.csv``, ``.json`` or ``.html`` file. Plugins add further
            suffixes, such as ``.tif`` for a grid.

    Returns:
        The paths that were written.

    Examples:
        >>> import stt_core as stt
        >>> result = stt.decompose(stt.FormulaModel("N^2"), stt.Gamma("N", mean=4, variance=2))
        >>> [path.name for path in stt.save(result, "terms.csv")]
        ['terms.csv']
    """
    return store(results, Path(path))


def store(
    results: Results,
    path: Path,
    other_files: Mapping[Path, Writer] | None = None,
    protect_loaded_results: bool = False,
) -> list[Path]:
    """Save results as ``save`` does, with two further options.

    Args:
        results: One result, or the parts of an analysis by name.
        path: A file or a folder.
        other_files: Further files to write beside a folder's result.
        protect_loaded_results: Treat a result that was loaded as an input, and so never replace it.

    Returns:
        The paths that were written.
    """
    parts = parts_of(results)
    is_folder = check_destination(path)
    if is_folder:
        writers = _folder_writers(parts, path)
    else:
        write = registry().offered("writer")[path.suffix.lower()]
        writers = {path: partial(write, parts)}

    is_input = partial(was_read, even_as_result=protect_loaded_results)
    for file in writers:
        if is_input(file):
            raise InputError(
                f"{file} is the input to this or an earlier analysis, and would be lost. Choose "
                "another place."
            )
    if not is_folder:
        return write_all(writers)
    input_files = []
    if path.is_dir():
        input_files = [file for file in path.iterdir() if is_input(file)]
    return write_folder(path, writers, other_files or {}, keep=input_files)


def check_destination(path: Path) -> bool:
    """Raise InputError unless a path can take a result. Return whether it stands for a folder."""
    suffix = path.suffix.lower()
    writers = registry().offered("writer")
    if suffix in writers:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Choose another name for the file.")
        return False
    if path.is_dir():
        return True
    looks_like_a_file = re.fullmatch(r"\.[a-z]{2,4}", suffix)
    if path.exists() or looks_like_a_file:
        suffixes = ", ".join(writers)
        raise registry().refusal(f"Cannot write {path}. Use {suffixes} or a folder's name.")
    return True


def _folder_writers(parts: Mapping[str, xr.Dataset], folder: Path) -> dict[Path, Writer]:
    """Return a writer for each file that a folder of these results has."""
    writer_by_suffix = registry().offered("writer")
    writers: dict[Path, Writer] = {}
    for file_name in (MAIN_FILE, "terms.csv", "report.html"):
        file = folder / file_name
        if file.suffix in writer_by_suffix:
            writers[file] = partial(writer_by_suffix[file.suffix], parts)

    main_name, *further_names = parts
    names = list(further_names)
    # A section of a study is always written under its own name, even if it is the main part.
    if main_name == parts[main_name].attrs.get("layout"):
        names.insert(0, main_name)
    name_by_stem = {}
    for name in names:
        stem = file_stem(name)
        while folder / f"{stem}.csv" in writers or folder / f"{stem}.nc" in writers:
            stem += "-2"
        for suffix in (".nc", ".csv"):
            write = writer_by_suffix[suffix]
            writers[folder / f"{stem}{suffix}"] = partial(write, {name: parts[name]})
        name_by_stem[stem] = name
    if further_names:
        writers[folder / GUIDE_FILE] = partial(_write_guide, name_by_stem, parts)
    return writers


def _write_guide(
    name_by_stem: Mapping[str, str], parts: Mapping[str, xr.Dataset], path: Path
) -> None:
    """Write the text file that tells a reader what a folder's files are."""
    study_lines = []
    side_analysis_lines = []
    for stem, name in name_by_stem.items():
        line = f"    {stem}\n" if stem == name else f"    {stem}: {name}\n"
        if "side_analysis" in parts[name].attrs:
            side_analysis_lines.append(line)
        else:
            study_lines.append(line)

    text = (
        "Open report.html in a browser. It has the finding, the figures and the methods.\n\n"
        "terms.csv opens in a spreadsheet, and result.nc holds every number for Python or R.\n"
    )
    if study_lines:
        text += "Each further part of the study has a .csv and a .nc too:\n\n"
        text += "".join(study_lines)
    text += "\nIf there is a study.toml, edit it and its tables, then use: "
    text += "stt run study.toml --out NEW\n"
    if side_analysis_lines:
        text += "\nThe rest are side analyses that come with the example. Your own study will not "
        text += "have them.\n\n"
        text += "".join(side_analysis_lines)
    path.write_text(text, encoding="utf-8")


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result that this release, or an earlier one, saved.

    Args:
        path: A ``.nc`` or ``.json`` file, or a folder that has a ``result.nc``.

    Returns:
        The result, held in memory.

    Examples:
        >>> import stt_core as stt
        >>> result = stt.decompose(stt.FormulaModel("N^2"), stt.Gamma("N", mean=4, variance=2))
        >>> paths = stt.save(result, "result.nc")
        >>> loaded = stt.load("result.nc")
        >>> round(float(loaded.transition.sel(method="exact")), 3)
        2.0
    """
    path = Path(path)
    if path.is_dir():
        path = path / MAIN_FILE
    # Reading one byte refuses a missing file in plain words, and notes that this one was read.
    read_saved_result(path, 1)
    try:
        if path.suffix.lower() == ".json":
            result = _from_json(json.loads(read_saved_result(path)))
        else:
            result = xr.load_dataset(path, engine="h5netcdf", decode_times=False)
        result = decode_times(result)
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
        for variable in document[group].values():
            shape = [document["dims"][dim] for dim in variable["dims"]]
            variable["data"] = np.array(variable["data"], dtype=variable["dtype"]).reshape(shape)
    return xr.Dataset.from_dict(document)


def decode_times(data: xr.Dataset) -> xr.Dataset:
    """Turn coordinates with units such as "days since 2000-01-01" into dates, in any calendar.

    Args:
        data: A dataset that was opened with ``decode_times=False``.

    Returns:
        The dataset with dates. Times that cannot be dates, such as months, stay as numbers.
    """
    for name, variable in data.variables.items():
        if " since " not in str(variable.attrs.get("units", "")):
            continue
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            dates = xr.coders.CFDatetimeCoder().decode(variable.to_base_variable()).load()
            if name in data.coords:
                data = data.assign_coords({name: dates})
    return data
