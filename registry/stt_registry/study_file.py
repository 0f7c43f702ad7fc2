"""A study file's text, its tables and its model."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import attrs
import pandas as pd

import stt_core as stt
from stt_core.analysis.pipeline import with_time
from stt_core.errors import InputError, require_known
from stt_core.grids.files import read_rasters
from stt_registry.catalogue import (
    get_model,
)
from stt_registry.schema import read_text, read_toml
from stt_registry.study_keys import (
    READING,
    SCHEMA,
    STUDY_FORMAT,
)

QUESTIONS = ("dynamics", "curve", "simulation", "coexistence")

_RASTERS = (".nc", ".nc4", ".tif", ".tiff", ".zarr")


def picked(entry: Mapping[str, Any], keys: Any) -> dict[str, Any]:
    """Those of these keys that an entry has."""
    return {key: entry[key] for key in keys if key in entry}


@attrs.frozen(eq=False)
class StudyFile:
    """A study file that has passed the checks on its keys and types."""

    path: Path
    document: Mapping[str, Any]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file, or a folder's ``study.toml``."""
        path = Path(path) / "study.toml" if Path(path).is_dir() else Path(path)
        return cls(path, read_toml(path, SCHEMA, STUDY_FORMAT))

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Say in any message that it is about this file."""
        try:
            yield
        except InputError as error:
            has_option = re.search(r" --(?!design|cost)", str(error))
            hint = " (In a study file, --an-option is the key an_option.)" if has_option else ""
            encoding = "".join(f" {doubt}" for doubt in read_text(self.path)[1])
            raise InputError(f"{self.path}: {error}{hint}{encoding}") from None

    def only(self, section: str, changes: Mapping[str, Any]) -> Self:
        """The same study with just one of its questions, and with these keys changed there."""
        if section not in self.document:
            raise InputError(f"{self.path} has no [{section}] section. Add one.")
        document = {k: v for k, v in self.document.items() if k not in (*QUESTIONS, "estimate")}
        changes, model = dict(changes), self.section("model")
        model["parameters"] = {**model.get("parameters", {}), **changes.pop("parameters", {})}
        return attrs.evolve(
            self, document={**document, "model": model, section: self.section(section) | changes}
        )

    def entries(self, section: str) -> list[dict[str, Any]]:
        """Those of a section that may be repeated."""
        entries = self.document.get(section, [])
        return [entries] if isinstance(entries, dict) else list(entries)

    def section(self, name: str) -> dict[str, Any]:
        """A copy of a section, which is empty if it is absent."""
        return dict(self.document.get(name, {}))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table, from a path that is relative to the study file."""
        tables = {}
        for name, entry in self.section("data").items():
            if "file" not in entry:
                raise InputError(f'[data.{name}] needs file = "...".')
            if Path(entry["file"]).suffix.lower() not in _RASTERS:
                tables[name] = stt.read_table(
                    self.path.parent / entry["file"], **picked(entry, READING)
                )
        return tables

    def model(self) -> stt.LocalModel | None:
        """The one that [model] gives, if any."""
        entry = self.section("model")
        given = [key for key in ("name", "formula", "states") if key in entry]
        if len(given) > 1:
            raise InputError(f"[model] takes a {given[0]} or a {given[1]}, not both.")
        if entry.get("derived") and given[:1] in ([], ["name"]):
            raise InputError("derived goes with [model]'s formula or states.")
        model: stt.LocalModel | None = None
        derived = entry.get("derived", {})
        if "states" in entry:
            if "time" not in entry or "state" in entry:
                raise InputError('states need time = "discrete" or "continuous", and no state.')
            formulas = {
                k: {"total": f} if isinstance(f, str) else f for k, f in entry["states"].items()
            }
            return stt.FormulaModel(formulas, time=entry["time"], derived=derived)
        if "formula" in entry:
            if entry["formula"] == "":
                raise InputError('Fill in [model]\'s formula, as formula = "N/(1 + N)".')
            model = stt.FormulaModel(entry["formula"], derived=derived)
        elif "name" in entry:
            model = get_model(entry["name"])
        is_timed = "time" in entry or "state" in entry
        return (
            with_time(model, entry.get("time"), entry.get("state")) if model and is_timed else model
        )

    def declared(self, model: stt.LocalModel) -> stt.LocalModel:
        """Add [model]'s roles and units."""
        entry = self.section("model")
        roles = {
            name: role for name, role in entry.get("roles", {}).items() if name in model.inputs
        }
        units = entry.get("units", model.units)
        return attrs.evolve(model, variables={**model.variables, **roles}, units=units)

    def table(self, name: str) -> Any:
        """A declared table or raster, or else a file."""
        declared = self.section("data")
        if name in declared or not Path(name).suffix:
            require_known("table", [name], declared)
        path = self.path.parent / declared.get(name, {"file": name})["file"]
        if path.suffix.lower() in _RASTERS:
            return read_rasters(path)
        return self.tables[name] if name in declared else stt.read_table(path)

    @property
    def surveys(self) -> list[str]:
        """The tables that have no other job."""
        landscapes = [self.section(name) for name in ("simulation", "coexistence")]
        jobs = [own.get(key) for own in landscapes for key in ("patches", "matrix")]
        jobs += [name for job in jobs if isinstance(job, dict) for name in job.values()]
        others = [
            name for name in self.tables if name not in (self.section("model").get("draws"), *jobs)
        ]
        return others or list(self.tables)
