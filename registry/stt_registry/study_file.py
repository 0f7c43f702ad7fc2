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
from stt_core.study.assembly import with_time
from stt_registry.added_keys import added_keys
from stt_registry.files import read_file
from stt_registry.lookup import get_model
from stt_registry.study_document import StudyDocument
from stt_registry.study_indices import read_index_labels
from stt_registry.study_sections import STEP_KEYS, STUDY_FORMAT, DataSection, EstimateSection
from stt_registry.toml_files import read_text, read_toml

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
"""A study file, its folder, or the same keys as a mapping."""


@attrs.frozen(eq=False)
class StudyFile:
    """A study's checked keys, with the tables and the model that they name.

    Attributes:
        document: The keys.
        path: Its file, if it has one. Other files are found relative to this.
        frames: The tables that were handed over, in place of files. It is ``None`` for keys that
            a command has written, which name files and not tables.
        read: The tables and rasters that have been read so far, by name. Leave this out.
    """

    document: StudyDocument
    path: Path | None = None
    frames: Mapping[str, pd.DataFrame] | None = attrs.field(default=None, kw_only=True)
    _read: dict[str, Any] = attrs.field(factory=dict, repr=False)

    @classmethod
    def read(cls, study: Source, data: Any = None) -> Self:
        """Read and check a study's keys. Its tables are read later, when they are needed.

        Args:
            study: A study file, a folder that has a ``study.toml``, or the keys as a mapping.
            data: DataFrames by their names in the study, or a lone DataFrame for its only table.

        Returns:
            The study.
        """
        if isinstance(study, Mapping):
            path = None
            sections = {heading: study[heading] for heading in study if heading != "format"}
            document = StudyDocument.of(sections)
        else:
            path = Path(study)
            if path.is_dir():
                path = path / "study.toml"
            document = read_toml(path, StudyDocument.of, STUDY_FORMAT)

        frames = _frames_by_name(data, document)
        declared_tables = dict(document.data)
        for name in frames:
            declared_tables.setdefault(name, DataSection())
        file = cls(attrs.evolve(document, data=declared_tables), path, frames=frames)
        with file.explained():
            for name, table_keys in declared_tables.items():
                if not table_keys.file and name not in frames:
                    raise InputError(f"[data.{name}] needs file.")
        return file

    @property
    def has_named_tables(self) -> bool:
        """Whether a user wrote these keys, and not a command."""
        return self.frames is not None

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Within this context, word messages for a study file, and start errors with its path."""
        wording = in_a_study_file() if self.has_named_tables else nullcontext()
        try:
            with wording:
                yield
        except InputError as error:
            if self.path is None:
                raise
            _, encoding_warnings = read_text(self.path)
            raise InputError(" ".join([f"{self.path}: {error}", *encoding_warnings])) from None

    def changed(self, **sections: Any) -> StudyFile:
        """Return a copy with some sections replaced. It shares the tables that have been read."""
        return attrs.evolve(self, document=attrs.evolve(self.document, **sections))

    def _path_of(self, file_name: str) -> Path:
        """Return the path of a file that the study names, relative to the study's own file."""
        if self.path:
            return self.path.parent / file_name
        return Path(file_name)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each declared table, leaving out any rasters."""
        tables = {}
        for name in self.document.data:
            content = self._declared_table(name)
            if isinstance(content, pd.DataFrame):
                tables[name] = content
        return tables

    def _declared_table(self, name: str, waiting: tuple[str, ...] = ()) -> Any:
        """Read the table or raster of ``[data.NAME]``, once. ``waiting`` is as for ``table``."""
        if name in waiting:
            raise InputError(f"The table {name} goes into itself, by way of others. Remove one.")
        if name in self._read:
            return self._read[name]
        table_keys = self.document.data[name]
        if self.frames and name in self.frames:
            source = self.frames[name]
        else:
            source = self._path_of(table_keys.file)
        content = self._prepare_table(source, table_keys, (*waiting, name))
        self._read[name] = content
        if not isinstance(content, pd.DataFrame):
            table_keys.allow_only(["file"], f"the raster {table_keys.file}")
        return content

    def _prepare_table(self, source: Any, table_keys: DataSection, waiting: tuple[str, ...]) -> Any:
        """Pass a path or a DataFrame through each plugin's keys. Read it if none of them has."""

        def other_table(name: str) -> Any:
            return self.table(name, waiting)

        for plugin_keys in added_keys("data", table_keys):
            source = plugin_keys.prepare(source, other_table)
        if isinstance(source, Path):
            return read_file(source)
        return source

    def table(self, name: str | pd.DataFrame, waiting: tuple[str, ...] = ()) -> Any:
        """Return a declared table or raster, or else read a file.

        Args:
            name: The name in ``[data.NAME]``, or a file's path. A DataFrame stands for itself.
            waiting: The tables that are being built from this one. If it is among them, the tables
                form a circle, and that is an ``InputError``.

        Returns:
            A DataFrame, or a Dataset of rasters.
        """
        if isinstance(name, pd.DataFrame):
            return as_table(name)
        if self.has_named_tables:
            if name in self.document.data:
                return self._declared_table(name, waiting)
            if not Path(name).suffix:
                require_known("table", [name], self.document.data)
        return self._prepare_table(self._path_of(name), DataSection(), waiting)

    def chains(self, names: Sequence[str | pd.DataFrame]) -> list[pd.DataFrame] | None:
        """Read tables of draws, such as the chains of a posterior.

        Args:
            names: Anything that ``table`` takes, or patterns such as ``fit-*.csv``.

        Returns:
            The tables, or ``None`` if there are no names.
        """
        tables: list[pd.DataFrame] = []
        for name in names:
            matches = []
            if isinstance(name, str) and "*" in name:
                matches = sorted(glob.glob(name, root_dir=self._path_of(".")))
            if matches:
                tables += [self.table(match) for match in matches]
            else:
                tables.append(self.table(name))
        return tables or None

    @cached_property
    def tables_with_other_jobs(self) -> list[str]:
        """The names of the tables that the model, the questions or other tables use."""
        document = self.document
        used_tables: list[Any] = list(document.model.draws)
        for parameter in document.model.parameters.values():
            if isinstance(parameter, Mapping):
                used_tables.append(parameter.get("data"))
        for labels in document.model.index.values():
            if isinstance(labels, str):
                used_tables.append(_table_named_in(labels))
        for table_keys in document.data.values():
            for plugin_keys in added_keys("data", table_keys):
                used_tables.extend(plugin_keys.tables_used)

        def note_table(table: Any) -> Any:
            used_tables.append(table)
            return table

        for question in document.questions.values():
            question.map_tables(note_table)
        return [name for name in used_tables if isinstance(name, str)]

    def table_for(self, given: str | None) -> str:
        """Return the name of a step's table.

        Args:
            given: The step's ``data`` key, if it has one.

        Returns:
            That name; or else the name of the only table that has no other job.
        """
        if given is not None:
            require_known("table", [given], self.tables)
            return given
        candidates = [name for name in self.tables if name not in self.tables_with_other_jobs]
        if not candidates:
            # A table that gives an index its labels may well be the one that is fitted too.
            index = self.document.model.index
            label_tables = [_table_named_in(str(labels)) for labels in index.values()]
            candidates = [name for name in self.tables if name in label_tables]
        if not candidates:
            candidates = list(self.tables)
        if len(candidates) != 1:
            raise InputError('Each step needs data = "NAME", for a table declared as [data.NAME].')
        return candidates[0]

    def step(self, entry: EstimateSection, estimator: stt.Estimator) -> stt.Step:
        """Make the step that runs an estimator on an entry's table, with the entry's settings."""
        table_name = self.table_for(entry.data)
        settings = entry.given([*STEP_KEYS, "staged"])
        settings.pop("data", None)
        units = self.document.data[table_name].units
        return stt.Step(estimator, self.tables[table_name], units=units, **settings)

    @cached_property
    def index(self) -> dict[str, Any]:
        """Each letter's labels: as ``[model]`` gives them, or else as a fit's table has them."""
        labels = read_index_labels(self.document.model.index, self.table)
        for entry in self.document.fit:
            for fit_keys in added_keys("fit", entry):
                labels = fit_keys.labels(entry, self) | labels
        return labels

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The parameters of ``[model]``, with any tables in the place of their names."""
        indexed_names = set()
        if self.model and self.model.indexing:
            indexed_names = {element.base for element in self.model.indexing.elements.values()}
        parameters = dict(self.document.model.parameters)
        for name, value in self.document.model.parameters.items():
            if isinstance(value, Mapping) and "data" in value:
                parameters[name] = {**value, "data": self.table(str(value["data"]))}
            elif isinstance(value, tuple):
                base, _ = base_and_subscripts(name)
                if base not in indexed_names:
                    raise InputError(f"parameters.{name} must be a number, since it has no index.")
        return parameters

    @cached_property
    def model(self) -> stt.LocalModel | None:
        """The model that ``[model]`` gives, if any."""
        keys = self.document.model
        if keys.states:
            processes_by_state = {}
            for state, formulas in keys.states.items():
                if isinstance(formulas, str):
                    formulas = {"total": formulas}
                processes_by_state[state] = formulas
            return stt.FormulaModel(
                processes_by_state, time=keys.time, derived=keys.derived, index=self.index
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
        """Return a model with ``[model]``'s units, and its roles for the inputs that it has."""
        keys = self.document.model
        roles = keys.roles
        if model.indexing:
            roles = model.indexing.by_element(roles, model.inputs)
        variables = dict(model.variables)
        for name, role in roles.items():
            if name in model.inputs:
                variable = variables.get(name, stt.Variable())
                variables[name] = attrs.evolve(variable, role=role)
        units = model.units if keys.units is None else keys.units
        return attrs.evolve(model, variables=variables, units=units)


def _frames_by_name(data: Any, document: StudyDocument) -> dict[str, pd.DataFrame]:
    """Return the tables that were handed over. A lone one takes the name of the only table."""
    if isinstance(data, pd.DataFrame):
        if len(document.data) == 1:
            (name,) = document.data
        else:
            name = "table"
        data = {name: data}
    frames = {name: as_table(table) for name, table in require_mapping(data or {}).items()}
    for name, frame in frames.items():
        name_if_unnamed(frame, name)
    return frames


def _table_named_in(reference: str) -> str:
    """Return the ``TABLE`` of ``"TABLE.COLUMN"``."""
    table_name, _, _ = reference.partition(".")
    return table_name
