"""Study files: the model, the tables, the fits, the variation and the averaging, written down."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import attrs
import pandas as pd
import xarray as xr

import stt_core as stt
from stt_core.errors import InputError, require_known
from stt_core.result import add_warnings
from stt_core.tables.columns import standing_of
from stt_core.variation.families import with_distribution
from stt_registry.catalogue import (
    call_with,
    get_averagers,
    get_candidates,
    get_distributions,
    get_model,
    registry,
)
from stt_registry.schema import ByName, Either, read_text, read_toml

STUDY_FORMAT = 1

_TEXTS, _NUMBERS, _PATH = ByName(str), ByName(float), Either(str, [str])
_FORMULAS = Either(str, _TEXTS)
_WHERE = ByName(Either(str, float, bool, [Either(str, float)]))
_STEP = {"name": str, "data": str, "where": _WHERE}
_PLUGGED = {"estimator": str, "options": ByName(object)}
_READING = {
    "sheet": str,
    "header_row": int,
    "delimiter": str,
    "decimal": str,
    "encoding": str,
    "missing": [Either(str, float)],
    "fill_down": _PATH,
    "where": _WHERE,
}
_LIKELIHOOD = {
    "response": str,
    "error": str,
    "columns": _TEXTS,
    "trials": str,
    "state": str,
    "initial": str,
    "duration": Either(float, str),
    "fixed": _NUMBERS,
    "start": _NUMBERS,
    "bounds": ByName([float]),
    "replicates": _PATH,
    "round_counts": bool,
}
_FIT = {
    **_STEP,
    **_LIKELIHOOD,
    **_PLUGGED,
    "models": [str],
    "formulas": ByName(_FORMULAS),
    "staged": bool,
    "simex": {"variable": str, "error": str, "variance": float, "simulations": int},
}
_NESTED = {
    "nest": _PATH,
    "method": str,
    "transform": Either(str, _TEXTS),
    "error": Either(str, _TEXTS),
    "effort": str,
    "position": _PATH,
    "acts_at": str,
    "measured": [[str]],
}
_KNOWN = {"means": _NUMBERS, "variances": _NUMBERS, "covariances": _NUMBERS}
_VARIATION = {
    **_STEP,
    **_NESTED,
    **_KNOWN,
    **_PLUGGED,
    "columns": _TEXTS,
    "weight": str,
    "distribution": Either(str, _TEXTS),
}
SCHEMA: dict[str, Any] = {
    "title": str,
    "model": {
        "name": str,
        "formula": _FORMULAS,
        "parameters": ByName(Either(float, {"value": float, "se": float})),
        "draws": str,
        "roles": _TEXTS,
        "units": str,
    },
    "data": ByName({"file": str, "units": _PATH, **_READING}),
    "fit": Either([_FIT], _FIT),
    "variation": Either([_VARIATION], _VARIATION),
    "estimate": Either([{**_STEP, **_PLUGGED}], {**_STEP, **_PLUGGED}),
    "averaging": {
        "methods": [str],
        "intervals": int,
        "level": float,
        "seed": int,
        "interval_method": str,
    },
}


def run_study(
    path: str | os.PathLike[str], *, progress: bool = True, scheduler: Any = None
) -> dict[str, xr.Dataset]:
    """Run a study file. The main result is ``"result"``, and each step's is under its name."""
    study = Study.read(path)
    try:
        return study.run(progress, scheduler)
    except InputError as error:
        hint = (
            " (In a study file, --an-option is the key an_option.)" if " --" in str(error) else ""
        )
        encoding = "".join(f" {doubt}" for doubt in read_text(study.path)[1])
        raise InputError(f"{path}: {error}{hint}{encoding}") from None


def _only(entry: Mapping[str, Any], allowed: Any, what: str) -> None:
    if extra := entry.keys() - set(allowed):
        raise InputError(f"{min(extra)} has no meaning for {what}. Remove it.")


def _picked(entry: Mapping[str, Any], keys: Any) -> dict[str, Any]:
    return {key: entry[key] for key in keys if key in entry}


@attrs.frozen(eq=False)
class Study:
    """A study file that has passed the checks on its keys and types."""

    path: Path
    document: Mapping[str, Any]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Study:
        """Open a file, or a folder's ``study.toml``."""
        path = Path(path) / "study.toml" if Path(path).is_dir() else Path(path)
        return cls(path, read_toml(path, SCHEMA, STUDY_FORMAT))

    def _entries(self, section: str) -> list[dict[str, Any]]:
        entries = self.document.get(section, [])
        return [entries] if isinstance(entries, dict) else list(entries)

    def _section(self, name: str) -> dict[str, Any]:
        return dict(self.document.get(name, {}))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table, from a path that is relative to the study file."""
        tables = {}
        for name, entry in self._section("data").items():
            if "file" not in entry:
                raise InputError(f'[data.{name}] needs file = "...".')
            tables[name] = stt.read_table(
                self.path.parent / entry["file"], **_picked(entry, _READING)
            )
        return tables

    def _model(self) -> stt.LocalModel | None:
        entry = self._section("model")
        if "name" in entry and "formula" in entry:
            raise InputError("[model] takes a name or a formula, not both.")
        if "formula" in entry:
            return stt.FormulaModel(entry["formula"])
        return get_model(entry["name"]) if "name" in entry else None

    def _declared(self, model: stt.LocalModel) -> stt.LocalModel:
        """Add [model]'s roles and units."""
        entry = self._section("model")
        roles = {
            name: role for name, role in entry.get("roles", {}).items() if name in model.inputs
        }
        units = entry.get("units", model.units)
        return attrs.evolve(model, variables={**model.variables, **roles}, units=units)

    def _draws(self) -> pd.DataFrame | None:
        """The parameters' draws: a declared table, or else a file."""
        name = self._section("model").get("draws")
        if name is None:
            return None
        if name in self.tables or not Path(name).suffix:
            require_known("table", [name], self.tables)
            return self.tables[name]
        return stt.read_table(self.path.parent / name)

    def _step(self, entry: Mapping[str, Any], estimator: stt.Estimator) -> stt.Step:
        surveys = [name for name in self.tables if name != self._section("model").get("draws")]
        if "data" not in entry and len(surveys) != 1:
            raise InputError('Each step needs data = "NAME", for a table declared as [data.NAME].')
        name = entry["data"] if "data" in entry else surveys[0]
        require_known("table", [name], self.tables)
        units = self._section("data")[name].get("units", ())
        return stt.Step(
            estimator, self.tables[name], units=units, **_picked(entry, ("name", "where", "staged"))
        )

    def _plugged(self, entry: Mapping[str, Any]) -> stt.Step:
        if "estimator" not in entry:
            raise InputError('[[estimate]] needs estimator = "NAME"; see stt list.')
        name = entry["estimator"]
        _only(
            entry,
            [*_STEP, *_PLUGGED, "staged"],
            f"the estimator {name!r}, whose settings go under options",
        )
        estimator = call_with(registry().get("estimator", name), entry.get("options", {}), name)
        return self._step(entry, estimator)

    def _fit(self, entry: Mapping[str, Any]) -> stt.Step:
        if "estimator" in entry:
            return self._plugged(entry)
        if "response" not in entry or "options" in entry:
            raise InputError(
                '[[fit]] needs response = "COLUMN", and takes options only with an estimator.'
            )
        candidates: dict[str, stt.LocalModel] = {}
        for name in entry.get("models", ()):
            candidates |= get_candidates(name)
        candidates |= {name: stt.FormulaModel(f) for name, f in entry.get("formulas", {}).items()}
        model = self._model()
        if bool(candidates) == bool(model):
            raise InputError(
                "Give the model once: in [model], or as each fit's models or formulas."
            )
        if model:
            name = self._section("model").get("name")
            candidates = get_candidates(name) if name else {"model": model}
        candidates = {name: self._declared(one) for name, one in candidates.items()}
        averaging = self._section("averaging")
        fit = stt.Likelihood(
            candidates, **_picked(entry, _LIKELIHOOD), **_picked(averaging, ["level"])
        )
        if "simex" not in entry:
            return self._step(entry, fit)
        options = {"fit": fit, **entry["simex"], **_picked(averaging, ["seed"])}
        return self._step(entry, call_with(stt.Simex, options, "simex"))

    def _variation(self, entry: Mapping[str, Any]) -> stt.Step | stt.SpatialVariation:
        if "estimator" in entry:
            return self._plugged(entry)
        shape = entry.get("distribution")
        distribution = shape if shape == "empirical" else get_distributions(shape)
        if "means" in entry:
            _only(entry, [*_KNOWN, "distribution"], "variation that is given by its means")
            if distribution == "empirical":
                raise InputError("An empirical distribution needs a table.")
            return with_distribution(
                stt.Moments(*(entry.get(key, {}) for key in _KNOWN)), distribution
            )
        is_nested = "nest" in entry or "error" in entry or distribution
        if entry.get("method", "reml" if is_nested else "sample") == "sample":
            keys = ("weight", "position")
            _only(entry, [*_STEP, *keys, "columns", "method"], "a plain sample, with no nest")
            sample = stt.SampleMoments(entry.get("columns", {}), **_picked(entry, keys))
            return self._step(entry, sample)
        _only(entry, [*_STEP, *_NESTED, "columns", "distribution"], "variance components")
        if "columns" not in entry or any(len(pair) != 2 for pair in entry.get("measured", ())):
            raise InputError(
                'Variance components need columns = { NAME = "COLUMN" }, and anything measured as '
                '[["FORMULA", "NAME"]].'
            )
        options = _picked(entry, _NESTED)
        return self._step(
            entry, stt.Components(entry["columns"], distribution=distribution, **options)
        )

    @cached_property
    def parts(self) -> dict[str, list[Any]]:
        """Each section's steps. Variation that is known appears as it is."""
        builders = {"fit": self._fit, "variation": self._variation, "estimate": self._plugged}
        return {name: list(map(build, self._entries(name))) for name, build in builders.items()}

    def steps_using(self, estimator: str) -> list[stt.Step]:
        """The steps that name this registered estimator."""
        entries = (
            entry
            for section in ("fit", "variation", "estimate")
            for entry in self._entries(section)
        )
        return [self._plugged(entry) for entry in entries if entry.get("estimator") == estimator]

    def run(self, progress: bool, scheduler: Any) -> dict[str, xr.Dataset]:
        """Carry out every step."""
        fits, sources, extras = self.parts.values()
        if not (fits or sources or extras):
            raise InputError("There is nothing to do. Add [[variation]], [[fit]] or [[estimate]].")
        results = self._analyse(fits, sources, progress, scheduler) if fits or sources else {}
        for at, step in enumerate(extras):
            name = step.name or f"estimate {at + 1}"
            if name in results:
                raise InputError(f"Two steps are called {name!r}. Rename one.")
            results[name if results else "result"] = step.estimator.estimate(step.rows()[0])
        marks = map(standing_of, self.tables.values())
        standing = ", ".join([*marks, results["result"].attrs.get("standing", "")])
        results = {name: stt.add_standing(result, standing) for name, result in results.items()}
        text, doubts = read_text(self.path)
        results["result"] = add_warnings(results["result"], doubts)
        results["result"].attrs.update(title=self.document.get("title", ""), study=text)
        return results

    def _analyse(
        self, fits: list[stt.Step], sources: list[Any], progress: bool, scheduler: Any
    ) -> dict[str, xr.Dataset]:
        known = [source for source in sources if not isinstance(source, stt.Step)]
        chooses = any("estimator" not in entry for entry in self._entries("fit"))
        model, averaging = None if chooses else self._model(), self._section("averaging")
        return stt.analyse(
            *fits,
            *(source for source in sources if isinstance(source, stt.Step)),
            model=model and self._declared(model),
            variation=stt.Joint(known) if known else None,
            parameters=self._section("model").get("parameters"),
            draws=self._draws(),
            methods=get_averagers(averaging.pop("methods", None)),
            progress=progress,
            scheduler=scheduler,
            **averaging,
        )
