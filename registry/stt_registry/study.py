"""Study files: the model, the tables, the fits, the variation and the averaging, written down."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import attrs
import pandas as pd
import xarray as xr

import stt_core as stt
from stt_core.analysis.answers import Parts
from stt_core.analysis.pipeline import with_time
from stt_core.errors import InputError, require_known
from stt_core.grids.files import read_rasters
from stt_core.result import add_warnings
from stt_core.tables.columns import match_inputs, standing_of
from stt_core.variation.families import with_distribution
from stt_registry.catalogue import (
    call_with,
    get_averagers,
    get_candidates,
    get_distributions,
    get_model,
    registry,
)
from stt_registry.schema import read_text, read_toml
from stt_registry.study_keys import (
    KNOWN,
    LIKELIHOOD,
    NESTED,
    PLUGGED,
    READING,
    SCHEMA,
    STEP,
    STUDY_FORMAT,
    YEARS,
)

QUESTIONS = ("dynamics", "curve", "simulation", "coexistence")

_RASTERS = (".nc", ".nc4", ".tif", ".tiff", ".zarr")


def run_study(
    path: str | os.PathLike[str], *, progress: bool = True, scheduler: Any = None
) -> dict[str, xr.Dataset]:
    """Run a study file. The decomposition is ``"result"``, and the rest have their names."""
    study = Study.read(path)
    with study.explained():
        return study.run(progress, scheduler)


def run_section(path: str, section: str, changes: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """Answer one of a study's questions, with some of its keys changed."""
    study = Study.read(path).only(section, changes)
    with study.explained():
        results = study.run(True, None)
    main = results.pop("result", results[section]).attrs
    return results | {
        section: results[section].assign_attrs(title=main["title"], study=main["study"])
    }


def plan_study(path: str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """Plan a survey, with a study file as the pilot. The options are those of ``stt_core.plan``."""
    study = Study.read(path)
    with study.explained():
        return study.plan(options)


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

    def only(self, section: str, changes: Mapping[str, Any]) -> Study:
        """The same study with just one of its questions, and with these keys changed there."""
        if section not in self.document:
            raise InputError(f"{self.path} has no [{section}] section. Add one.")
        document = {k: v for k, v in self.document.items() if k not in (*QUESTIONS, "estimate")}
        changes, model = dict(changes), self._section("model")
        model["parameters"] = {**model.get("parameters", {}), **changes.pop("parameters", {})}
        return attrs.evolve(
            self, document={**document, "model": model, section: self._section(section) | changes}
        )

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
            if Path(entry["file"]).suffix.lower() not in _RASTERS:
                tables[name] = stt.read_table(
                    self.path.parent / entry["file"], **_picked(entry, READING)
                )
        return tables

    def _model(self) -> stt.LocalModel | None:
        entry = self._section("model")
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

    def _declared(self, model: stt.LocalModel) -> stt.LocalModel:
        """Add [model]'s roles and units."""
        entry = self._section("model")
        roles = {
            name: role for name, role in entry.get("roles", {}).items() if name in model.inputs
        }
        units = entry.get("units", model.units)
        return attrs.evolve(model, variables={**model.variables, **roles}, units=units)

    def _table(self, name: str) -> Any:
        """A declared table or raster, or else a file."""
        declared = self._section("data")
        if name in declared or not Path(name).suffix:
            require_known("table", [name], declared)
        path = self.path.parent / declared.get(name, {"file": name})["file"]
        if path.suffix.lower() in _RASTERS:
            return read_rasters(path)
        return self.tables[name] if name in declared else stt.read_table(path)

    @property
    def _surveys(self) -> list[str]:
        """The tables that have no other job."""
        landscapes = [self._section(name) for name in ("simulation", "coexistence")]
        jobs = [own.get(key) for own in landscapes for key in ("patches", "matrix")]
        jobs += [name for job in jobs if isinstance(job, dict) for name in job.values()]
        others = [
            name for name in self.tables if name not in (self._section("model").get("draws"), *jobs)
        ]
        return others or list(self.tables)

    def _step(self, entry: Mapping[str, Any], estimator: stt.Estimator) -> stt.Step:
        surveys = self._surveys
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
            [*STEP, *PLUGGED, "staged"],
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
        if not candidates:
            if model is None:
                raise InputError("Give a model: in [model], or as each fit's models or formulas.")
            name = self._section("model").get("name")
            candidates = get_candidates(name) if name else {"model": model}
        candidates = {name: self._declared(one) for name, one in candidates.items()}
        averaging = self._section("averaging")
        fit = stt.Likelihood(
            candidates, **_picked(entry, LIKELIHOOD), **_picked(averaging, ["level"])
        )
        if "calibrate" in entry:
            if "simex" in entry:
                raise InputError("A fit takes simex or calibrate, not both.")
            options = {"fit": fit, **entry["calibrate"]}
            return self._step(entry, call_with(stt.Calibration, options, "calibrate"))
        if "simex" not in entry:
            return self._step(entry, fit)
        options = {"fit": fit, **entry["simex"], **_picked(averaging, ["seed"])}
        return self._step(entry, call_with(stt.Simex, options, "simex"))

    def _variation(self, entry: Mapping[str, Any]) -> stt.Step | stt.SpatialVariation:
        if "estimator" in entry:
            return self._plugged(entry)
        entry = self._chosen(entry) if "choices" in entry else entry
        shape = entry.get("distribution")
        distribution = shape if shape == "empirical" else get_distributions(shape)
        if "means" in entry:
            return self._known(entry, distribution)
        entry = {key: value for key, value in entry.items() if key != "over"}
        is_nested = "nest" in entry or "error" in entry or distribution
        if entry.get("method", "reml" if is_nested else "sample") == "sample":
            keys = ("weight", "position")
            _only(
                entry, [*STEP, *keys, "columns", "method", "order"], "a plain sample, with no nest"
            )
            step = self._step(
                entry, stt.SampleMoments(entry.get("columns", {}), **_picked(entry, keys))
            )
            if entry.get("order") != "recorded":
                return step
            # A record is what happened, and no sample of anything.
            return stt.Sample(step.rows()[0], self._columns_of(entry), _complete=True)
        _only(entry, [*STEP, *NESTED, "columns", "distribution"], "variance components")
        if "columns" not in entry or any(len(pair) != 2 for pair in entry.get("measured", ())):
            raise InputError(
                'Variance components need columns = { NAME = "COLUMN" }, and anything measured as '
                '[["FORMULA", "NAME"]].'
            )
        options = _picked(entry, NESTED)
        return self._step(
            entry, stt.Components(entry["columns"], distribution=distribution, **options)
        )

    def _chosen(self, entry: Mapping[str, Any]) -> dict[str, Any]:
        """An entry with only those of its choices that the model uses, as its columns."""
        model, choices = self._model(), entry["choices"]
        if model is None or "columns" in entry:
            raise InputError("choices go with [model]'s formula, and in place of columns.")
        used = {name: column for name, column in choices.items() if name in model.inputs}
        if not used:
            raise InputError(f"The formula uses none of {', '.join(choices)}. Use those names.")
        chosen = {key: value for key, value in entry.items() if key != "choices"} | {
            "columns": used
        }
        for key in ("error", "transform", "distribution"):
            if isinstance(chosen.get(key), dict):
                require_known(f"name in {key}", chosen[key], choices)
                chosen[key] = {name: kind for name, kind in chosen[key].items() if name in used}
                if not chosen[key]:
                    del chosen[key]
        if "error" not in chosen:
            chosen.pop("effort", None)
        return chosen

    def _known(self, entry: Mapping[str, Any], distribution: Any) -> stt.SpatialVariation:
        by_level = ("components", "acts_at") if "components" in entry else ()
        allowed = [*(("means", *by_level) if by_level else KNOWN), *YEARS, "distribution", "error"]
        _only(entry, allowed, "variation that is given by its means")
        if distribution == "empirical":
            raise InputError("An empirical distribution needs a table.")
        if not by_level:
            return with_distribution(
                stt.Moments(*(entry.get(key, {}) for key in KNOWN)), distribution
            )
        spatial = [level for level in entry["components"] if level not in ("residual", "row")]
        acts_at = entry.get("acts_at", spatial[-1] if spatial else None)
        return stt.Nested(
            entry["means"], entry["components"], acts_at=acts_at, distribution=distribution
        )

    def _columns_of(self, entry: Mapping[str, Any]) -> Mapping[str, str]:
        """The inputs that one [[variation]] is about."""
        entry = self._chosen(entry) if "choices" in entry else entry
        if "means" in entry or "columns" in entry:
            return dict(entry.get("columns") or entry["means"])
        model = self._model()
        if model is None:
            raise InputError('Name this variation\'s columns, as columns = { NAME = "COLUMN" }.')
        table = self._step(entry, stt.SampleMoments()).table
        fixed = {**model.values, **self._section("model").get("parameters", {})}
        return match_inputs(table, [n for n in model.inputs if n != "t"], fixed, {})

    def _landscape(self, section: str) -> dict[str, Any] | None:
        """The keyword arguments of ``simulate`` or ``coexist``."""
        if section not in self.document:
            return None
        options, model = self._section(section), self._model()
        own = {key: options.pop(key) for key in ("columns", "weight", "position") if key in options}
        initial = options.get("initial", {})
        if not isinstance(initial, dict):
            states = model.states if model else [self._section("model").get("state", "")]
            initial = dict.fromkeys(states, initial)
        options["initial"] = {name: v for name, v in initial.items() if not isinstance(v, str)}
        if columns := {name: v for name, v in initial.items() if isinstance(v, str)}:
            own["columns"] = own.get("columns", {}) | columns
        if isinstance(options.get("patches"), str):
            options["patches"] = stt.Landscape(self._table(options["patches"]), **own)
        elif own:
            raise InputError(f'In [{section}], {min(own)} needs patches = "TABLE".')
        elif placed := self._placed():
            step = self._step(placed, stt.SampleMoments())
            keys = _picked(placed, ("columns", "weight", "position"))
            options["patches"] = stt.Landscape(step.rows()[0], **keys)
        if isinstance(matrix := options.get("matrix"), dict):
            options["matrix"] = {state: self._table(name) for state, name in matrix.items()}
        elif matrix:
            options["matrix"] = self._table(matrix)
        for key in YEARS:
            entries = [entry for entry in self._entries("variation") if key in entry]
            if entries:
                options[key] = {n: entry[key] for entry in entries for n in self._columns_of(entry)}
        return options

    def _placed(self) -> Mapping[str, Any] | None:
        """A table of variation with positions, if a kernel needs its rows to be the patches."""
        sections = [self._section(name) for name in ("simulation", "coexistence")]
        if not any("kernel" in own and not isinstance(own.get("patches"), str) for own in sections):
            return None
        plain = {*STEP, "columns", "weight", "position", "method"}
        return next(
            (e for e in self._entries("variation") if "position" in e and e.keys() <= plain), None
        )

    @cached_property
    def parts(self) -> dict[str, list[Any]]:
        """Each section's steps. Variation that is known appears as it is."""
        builders = {"fit": self._fit, "variation": self._variation, "estimate": self._plugged}
        placed = self._placed()
        return {
            name: [build(entry) for entry in self._entries(name) if entry is not placed]
            for name, build in builders.items()
        }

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
        asks = fits or sources or any(name in self.document for name in QUESTIONS)
        if not (asks or extras):
            raise InputError("There is nothing to do. Add [[variation]], [[fit]] or [[estimate]].")
        results = self._analyse(progress, scheduler) if asks else {}
        for at, step in enumerate(extras):
            name = step.name or f"estimate {at + 1}"
            if name in results:
                raise InputError(f"Two steps are called {name!r}. Rename one.")
            results[name if results else "result"] = step.estimator.estimate(step.rows()[0])
        return self._signed(results)

    def _signed(self, results: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """With the tables' standing on every result, and the study's text on the first."""
        main, marks = next(iter(results)), list(map(standing_of, self.tables.values()))
        if main == "result":
            marks.append(results[main].attrs.get("standing", ""))
        signed = {name: stt.add_standing(one, ", ".join(marks)) for name, one in results.items()}
        text, doubts = read_text(self.path)
        signed[main] = add_warnings(signed[main], doubts)
        signed[main].attrs.update(title=self.document.get("title", ""), study=text)
        return Parts(signed)

    def _arguments(self) -> tuple[list[stt.Step], dict[str, Any]]:
        """What ``analyse`` and ``plan`` both take."""
        fits, sources, _ = self.parts.values()
        known = [source for source in sources if not isinstance(source, stt.Step)]
        own = ("estimator", "models", "formulas")
        is_fitted = any(not entry.keys() & own for entry in self._entries("fit"))
        model, section = None if is_fitted else self._model(), self._section("model")
        options = self._section("averaging")
        return [*fits, *(source for source in sources if isinstance(source, stt.Step))], options | {
            "model": model and self._declared(model),
            "variation": stt.Joint(known) if known else None,
            "parameters": section.get("parameters"),
            "draws": self._table(section["draws"]) if "draws" in section else None,
            "methods": get_averagers(options.get("methods")),
        }

    def _analyse(self, progress: bool, scheduler: Any) -> dict[str, xr.Dataset]:
        steps, options = self._arguments()
        entries = self._entries("variation")
        if any("means" in entry and "error" in entry for entry in entries):
            raise InputError(
                "error has no meaning for variation that is given by its means, except in a plan."
            )
        is_yearly = any(entry.get("over") == "years" or "order" in entry for entry in entries)
        asked = {name for name in QUESTIONS if name in self.document}
        if is_yearly and not (asked and asked <= {"simulation", "coexistence"}):
            raise InputError(
                'Only [simulation] and [coexistence] can take over = "years" or an order.'
            )
        dynamics = self.document.get("dynamics")
        fresh = [e for e in entries if e.get("over") == "patches and years"]
        if dynamics and dynamics.get("closure") == "moments" and fresh:
            dynamics = {"redraw": [name for e in fresh for name in self._columns_of(e)], **dynamics}
        return stt.analyse(
            *steps,
            **options,
            **({} if options["model"] else _picked(self._section("model"), ("time", "state"))),
            progress=progress,
            scheduler=scheduler,
            dynamics=dynamics,
            curve=self.document.get("curve"),
            simulation=self._landscape("simulation"),
            coexistence=self._landscape("coexistence"),
        )

    def plan(self, given: Mapping[str, Any]) -> xr.Dataset:
        """Take the study's estimates as the truth, and try designs."""
        steps, options = self._arguments()
        if "by" in options:
            raise InputError("A plan is for one group. In place of by, pick its rows with where.")
        errors = [e["error"] for e in self._entries("variation") if "means" in e and "error" in e]
        result = stt.plan(*steps, **{**options, "error": errors[0] if errors else None, **given})
        return self._signed({"plan": result})["plan"]
