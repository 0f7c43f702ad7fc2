"""A study file's tables and its model, looked up by their names."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeAlias

import attrs
import pandas as pd

import stt_core as stt
from stt_core.columns.lookup import as_table
from stt_core.columns.provenance import name_if_unnamed
from stt_core.errors import InputError, require_known
from stt_core.quantities import base_and_subscripts, require_mapping
from stt_core.routes import in_a_study_file
from stt_core.study.estimates import with_time
from stt_registry.added_keys import added_keys
from stt_registry.files import read_file
from stt_registry.lookup import get_model
from stt_registry.study_document import StudyDocument
from stt_registry.study_indices import labels_for
from stt_registry.study_sections import STEP_KEYS, STUDY_FORMAT, DataSection, EstimateSection
from stt_registry.toml_files import read_text, read_toml

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]


@attrs.frozen(eq=False)
class StudyFile:
    """A study's checked keys.

    Attributes:
        path: Its file, if it has one.
        frames: The tables that were handed over, in place of files. It is ``None`` for keys that
            a command has written, which name files and not tables.
    """

    document: StudyDocument
    path: Path | None = None
    frames: Mapping[str, pd.DataFrame] | None = attrs.field(default=None, kw_only=True)
    _read: dict[str, Any] = attrs.field(factory=dict, repr=False)

    @classmethod
    def read(cls, study: Source, data: Any = None) -> Self:
        """Open a file, or a folder's ``study.toml``; or take the same keys as a mapping."""
        if isinstance(study, Mapping):
            path = None
            document = StudyDocument.of({k: study[k] for k in study if k != "format"})
        else:
            if Path(study).is_dir():
                path = Path(study) / "study.toml"
            else:
                path = Path(study)
            document = read_toml(path, StudyDocument.of, STUDY_FORMAT)
        if isinstance(data, pd.DataFrame):
            data = {next(iter(document.data)) if len(document.data) == 1 else "table": data}
        frames = {name: as_table(table) for name, table in require_mapping(data or {}).items()}
        for name, frame in frames.items():
            name_if_unnamed(frame, name)
        declared = {**document.data, **{n: document.data.get(n, DataSection()) for n in frames}}
        found = cls(attrs.evolve(document, data=declared), path, frames=frames)
        with found.explained():
            for name in declared:
                if not (declared[name].file or name in frames):
                    raise InputError(f"[data.{name}] needs file.")
        return found

    @property
    def has_named_tables(self) -> bool:
        """Whether a user wrote these keys, and not a command."""
        return self.frames is not None

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Word any message for a study file, and say that it is about this one."""
        try:
            with in_a_study_file() if self.has_named_tables else nullcontext():
                yield
        except InputError as error:
            if self.path is None:
                raise
            encoding = "".join(f" {warning}" for warning in read_text(self.path)[1])
            raise InputError(f"{self.path}: {error}{encoding}") from None

    def changed(self, **sections: Any) -> StudyFile:
        """Replace some sections. Tables that have been read are not read again."""
        return attrs.evolve(self, document=attrs.evolve(self.document, **sections))

    def _beside(self, name: str) -> Path:
        if self.path:
            return self.path.parent / name
        return Path(name)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each declared table, leaving out any rasters."""
        found = {name: self._declared(name) for name in self.document.data}
        return {name: table for name, table in found.items() if isinstance(table, pd.DataFrame)}

    def _declared(self, name: str, waiting: tuple[str, ...] = ()) -> Any:
        """Read a table, after any that go into it. ``waiting`` are those that it goes into."""
        if name in waiting:
            raise InputError(f"The table {name} goes into itself, by way of others. Remove one.")
        if name not in self._read:
            entry = self.document.data[name]
            source = (self.frames or {}).get(name, self._beside(entry.file))
            self._read[name] = self._prepared(source, entry, (*waiting, name))
            if not isinstance(self._read[name], pd.DataFrame):
                entry.allow_only(["file"], f"the raster {entry.file}")
        return self._read[name]

    def _prepared(self, source: Any, entry: DataSection, waiting: tuple[str, ...]) -> Any:
        for keys in added_keys("data", entry):
            source = keys.prepare(source, lambda other: self.table(other, waiting))
        if isinstance(source, Path):
            return read_file(source)
        return source

    def table(self, name: str | pd.DataFrame, waiting: tuple[str, ...] = ()) -> Any:
        """Give a declared table or raster, or else read a file. A DataFrame stands for itself."""
        if isinstance(name, pd.DataFrame):
            return as_table(name)
        declared = self.document.data if self.has_named_tables else {}
        if name in declared:
            return self._declared(name, waiting)
        if not Path(name).suffix and self.has_named_tables:
            require_known("table", [name], declared)
        return self._prepared(self._beside(name), DataSection(), waiting)

    def chains(self, names: Sequence[str | pd.DataFrame]) -> list[pd.DataFrame] | None:
        """Read the tables of draws. A name may be a pattern, such as ``fit-*.csv``."""
        tables: list[pd.DataFrame] = []
        for name in names:
            is_pattern = isinstance(name, str) and "*" in name
            if is_pattern:
                matches = sorted(glob.glob(str(name), root_dir=self._beside(".")))
            else:
                matches = []
            tables += map(self.table, matches or [name])
        return tables or None

    @cached_property
    def tables_with_other_jobs(self) -> list[str]:
        """The names of the tables that the model, the questions or other tables use."""
        document = self.document
        jobs = list[Any](self.document.model.draws)
        model = document.model
        jobs += [one.get("data") for one in model.parameters.values() if isinstance(one, Mapping)]
        jobs += [one.partition(".")[0] for one in model.index.values() if isinstance(one, str)]
        for entry in document.data.values():
            jobs += [name for keys in added_keys("data", entry) for name in keys.tables_used]

        def note(table: Any) -> Any:
            jobs.append(table)
            return table

        for question in document.questions.values():
            question.map_tables(note)
        return [name for name in jobs if isinstance(name, str)]

    def table_for(self, given: str | None) -> str:
        """Name a step's table: the one that it gives, or else the only one with no other job."""
        if given is None:
            free = [name for name in self.tables if name not in self.tables_with_other_jobs]
            # A table that gives an index its labels may well be the one that is fitted too.
            sources = [str(one).partition(".")[0] for one in self.document.model.index.values()]
            free = free or [name for name in self.tables if name in sources]
            free = free or list(self.tables)
            if len(free) != 1:
                raise InputError(
                    'Each step needs data = "NAME", for a table declared as [data.NAME].'
                )
            return free[0]
        require_known("table", [given], self.tables)
        return given

    def step(self, entry: EstimateSection, estimator: stt.Estimator) -> stt.Step:
        """Make an entry's step, with this estimator."""
        name = self.table_for(entry.data)
        keys = entry.given([*STEP_KEYS, "staged"])
        keys.pop("data", None)
        return stt.Step(estimator, self.tables[name], units=self.document.data[name].units, **keys)

    @cached_property
    def index(self) -> dict[str, Any]:
        """Each letter's labels: as ``[model]`` gives them, or else as a fit's table has them."""
        found = labels_for(self.document.model.index, self.table)
        for entry in self.document.fit:
            for keys in added_keys("fit", entry):
                found = keys.labels(entry, self) | found
        return found

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Those of ``[model]``, with any tables in the place of their names."""
        found = dict(self.document.model.parameters)
        indexing = self.model.indexing if self.model else None
        if indexing:
            indexed = {element.base for element in indexing.elements.values()}
        else:
            indexed = set()
        for name, given in found.items():
            if isinstance(given, Mapping) and "data" in given:
                found[name] = {**given, "data": self.table(str(given["data"]))}
            elif isinstance(given, tuple) and base_and_subscripts(name)[0] not in indexed:
                raise InputError(f"parameters.{name} must be a number, since it has no index.")
        return found

    @cached_property
    def model(self) -> stt.LocalModel | None:
        """The model that ``[model]`` gives, if any."""
        keys = self.document.model
        if keys.states:
            formulas = {
                k: {"total": f} if isinstance(f, str) else f for k, f in keys.states.items()
            }
            return stt.FormulaModel(
                formulas, time=keys.time, derived=keys.derived, index=self.index
            )
        if keys.formula == "":
            raise InputError('Fill in [model]\'s formula, as formula = "N/(1 + N)".')
        model: stt.LocalModel
        if keys.formula is not None:
            model = stt.FormulaModel(keys.formula, derived=keys.derived, index=self.index)
        elif keys.name is not None:
            model = get_model(keys.name)
        else:
            return None
        if keys.time or keys.state:
            return with_time(model, keys.time, keys.state)
        return model

    def declared(self, model: stt.LocalModel) -> stt.LocalModel:
        """Add ``[model]``'s units, and its roles for the inputs that this model has."""
        keys = self.document.model
        variables = dict(model.variables)
        if model.indexing:
            roles = model.indexing.by_element(keys.roles, model.inputs)
        else:
            roles = keys.roles
        for name in roles:
            if name in model.inputs:
                variables[name] = attrs.evolve(
                    variables.get(name, stt.Variable()), role=roles[name]
                )
        units = model.units if keys.units is None else keys.units
        return attrs.evolve(model, variables=variables, units=units)
