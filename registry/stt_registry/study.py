"""Running a study file, or planning from it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import xarray as xr

import stt_core as stt
from stt_core.analysis.answers import Parts
from stt_core.errors import InputError
from stt_core.result import add_warnings
from stt_core.tables.columns import standing_of
from stt_registry.catalogue import (
    get_averagers,
)
from stt_registry.schema import read_text
from stt_registry.study_file import QUESTIONS, StudyFile, picked
from stt_registry.study_steps import (
    columns_of,
    fit_step,
    landscape_options,
    placed_entry,
    plugged_step,
    variation_step,
)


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


@attrs.frozen(eq=False)
class Study(StudyFile):
    """A study file that can be carried out."""

    @cached_property
    def parts(self) -> dict[str, list[Any]]:
        """Each section's steps. Variation that is known appears as it is."""
        builders = {"fit": fit_step, "variation": variation_step, "estimate": plugged_step}
        placed = placed_entry(self)
        return {
            name: [build(self, entry) for entry in self.entries(name) if entry is not placed]
            for name, build in builders.items()
        }

    def steps_using(self, estimator: str) -> list[stt.Step]:
        """The steps that name this registered estimator."""
        entries = (
            entry for section in ("fit", "variation", "estimate") for entry in self.entries(section)
        )
        return [
            plugged_step(self, entry) for entry in entries if entry.get("estimator") == estimator
        ]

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
        is_fitted = any(not entry.keys() & own for entry in self.entries("fit"))
        model, section = None if is_fitted else self.model(), self.section("model")
        options = self.section("averaging")
        return [*fits, *(source for source in sources if isinstance(source, stt.Step))], options | {
            "model": model and self.declared(model),
            "variation": stt.Joint(known) if known else None,
            "parameters": section.get("parameters"),
            "draws": self.table(section["draws"]) if "draws" in section else None,
            "methods": get_averagers(options.get("methods")),
        }

    def _analyse(self, progress: bool, scheduler: Any) -> dict[str, xr.Dataset]:
        steps, options = self._arguments()
        entries = self.entries("variation")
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
            dynamics = {"redraw": [name for e in fresh for name in columns_of(self, e)], **dynamics}
        return stt.analyse(
            *steps,
            **options,
            **({} if options["model"] else picked(self.section("model"), ("time", "state"))),
            progress=progress,
            scheduler=scheduler,
            dynamics=dynamics,
            curve=self.document.get("curve"),
            simulation=landscape_options(self, "simulation"),
            coexistence=landscape_options(self, "coexistence"),
        )

    def plan(self, given: Mapping[str, Any]) -> xr.Dataset:
        """Take the study's estimates as the truth, and try designs."""
        steps, options = self._arguments()
        if "by" in options:
            raise InputError("A plan is for one group. In place of by, pick its rows with where.")
        errors = [e["error"] for e in self.entries("variation") if "means" in e and "error" in e]
        result = stt.plan(*steps, **{**options, "error": errors[0] if errors else None, **given})
        return self._signed({"plan": result})["plan"]
