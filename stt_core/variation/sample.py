"""A table of patches used as the distribution itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core.columns.lookup import as_table, match_inputs, missing_column_advice, split_levels
from stt_core.columns.provenance import table_name
from stt_core.columns.table_checks import installed_checks
from stt_core.columns.usable_rows import Columns, describe_rows, select_survey
from stt_core.errors import InputError, require_known
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import PatchTable, Rule, SpatialVariation
from stt_core.quantities import Array, Values, as_texts, require_mapping
from stt_core.routes import format_setting
from stt_core.variation.pointwise import shifted_and_stretched


@attrs.frozen(eq=False)
class WeightedPatches(SpatialVariation):
    """Weighted patches as plain arrays. Moments have divisor n, as for a whole population."""

    values: Mapping[str, Array]
    weights: Array  # They add up to 1 along the last axis.
    rows: Any = None

    vectorised = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.values)

    @property
    def has_distribution(self) -> bool:
        return True

    @cached_property
    def _means(self) -> dict[str, Array]:
        return {name: np.vecdot(values, self.weights) for name, values in self.values.items()}

    def _centred(self, name: str) -> Array:
        return self.values[name] - np.asarray(self._means[name])[..., None]

    def mean_of(self, name: str) -> Array:
        return np.asarray(self._means[name])

    def covariance_of(self, first: str, second: str) -> Array:
        centred = self._centred(first)
        other = centred if first == second else self._centred(second)
        return np.asarray(np.vecdot(centred * other, self.weights))

    def rule(self, names: Sequence[str], size: int) -> Rule:
        return Rule({name: self.values[name] for name in names}, self.weights, True, self.rows)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        # Sorted, so that draws do not depend on the order of the rows.
        count = self.weights.shape[-1]
        order = np.lexsort([self.values[name].reshape(-1, count)[-1] for name in reversed(names)])
        edges = np.cumsum(self.weights[..., order], axis=-1)[..., :-1]
        chosen = order[np.apply_along_axis(np.searchsorted, -1, edges, uniforms[:, 0])]
        if chosen.ndim == 1:
            return {name: self.values[name][..., chosen] for name in names}
        drawn = {}
        for name in names:
            sweep = np.broadcast_shapes(self.values[name].shape[:-1], chosen.shape[:-1])
            values = np.broadcast_to(self.values[name], (*sweep, count))
            places = np.broadcast_to(chosen, (*sweep, len(uniforms)))
            drawn[name] = np.take_along_axis(values, places, axis=-1)
        return drawn

    def rescaled(self, means: Values, variances: Values) -> WeightedPatches:
        values = dict(self.values)
        for name, mean in means.items():
            old = self.mean_of(name), self.covariance_of(name, name)
            values[name] = shifted_and_stretched(values[name], *old, mean, variances[name])
        return WeightedPatches(values, self.weights)

    def map_settings(self, change: Callable[[str, Any], Any]) -> WeightedPatches:
        return self  # The values are data, and not settings.

    def describe(self) -> dict[str, Any]:
        return {"kind": "Sample", "rows": self.weights.shape[-1]}


@attrs.frozen
class Sample(SpatialVariation):
    """One row for each patch. Moments have divisor n, so quadratic is exact for quadratic models.

    Attributes:
        table: A DataFrame, or arrays by name.
        columns: The column, or formula of columns, for each input that has no column of its own
            name. An input that has a value in the model varies if a column has exactly its name.
        weight: A column of areas or other weights.
        units: The column or columns (``"site/pulse"``) that intervals resample. By default, rows.
        position: The column or columns that say where or when each row is. Intervals then allow
            for autocorrelation, and a kernel takes its distances from them.
        known: Whether the rows are the whole population or a designed profile. They then add no
            uncertainty to intervals.
    """

    table: pd.DataFrame = attrs.field(
        converter=as_table, eq=attrs.cmp_using(eq=pd.DataFrame.equals), repr=False
    )
    columns: Mapping[str, str] = attrs.field(factory=dict, converter=require_mapping)
    weight: str | None = attrs.field(default=None, kw_only=True)
    units: str | None = attrs.field(default=None, kw_only=True)
    position: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=as_texts)
    known: bool = attrs.field(default=False, kw_only=True)
    _notes: tuple[str, ...] = attrs.field(default=(), kw_only=True, repr=False, alias="_notes")
    _complete: bool = attrs.field(default=False, kw_only=True, repr=False, alias="_complete")

    vectorised = True
    is_shifted_by_closures = True

    @classmethod
    def behind(cls, variation: SpatialVariation) -> Sample | None:
        """Give the sample that any variation declares itself to be, if it does."""
        if isinstance(variation, cls):  # Its rows have perhaps been read already.
            return variation
        declared = variation.patch_table()
        if declared:
            return cls(**attrs.asdict(declared, recurse=False), _complete=True)
        return None

    def patch_table(self) -> PatchTable:
        return PatchTable(
            self.table, self._chosen, self.weight, self.units, self.position, self.known
        )

    @cached_property
    def _chosen(self) -> dict[str, str]:
        if self.columns:
            return dict(self.columns)
        numeric = self.table.select_dtypes("number")
        return {
            str(name): str(name) for name in numeric if name not in (self.weight, *self.position)
        }

    @cached_property
    def data(self) -> Columns:
        """The usable rows. Any weights are under the empty name."""
        columns = {**self._chosen, **({"": self.weight} if self.weight else {})}
        data = select_survey(self.table, columns, split_levels(self.units), explained=self.position)
        if self.weight:
            data.require(data.values[""] >= 0, "", "a weight cannot be negative")
            if not data.values[""].any():
                raise InputError(f"{data.source}: every weight in {self.weight!r} is 0.")
        return data

    @cached_property
    def points(self) -> WeightedPatches:
        """The rows that have any weight, as plain arrays."""
        data = self.data
        weights = data.values.get("", np.ones(len(data)))
        used = slice(None) if weights.all() else weights > 0
        values = {name: column[used] for name, column in data.values.items() if name}
        return WeightedPatches(values, weights[used] / weights.sum(), data.rows[used])

    def bind(self, model: LocalModel) -> Sample:
        require_known("model input", self.columns, model.inputs)
        if self._complete:
            return self
        matched = match_inputs(self.table, model.inputs, model.values, self.columns)
        if not matched:
            wanted = [name for name in model.inputs if name not in model.values] or model.inputs
            raise InputError(
                f"{table_name(self.table)} has no column for {' or '.join(wanted)}. Name one, as "
                f"in {format_setting('columns', {wanted[0]: 'COLUMN'})}. Its columns: "
                f"{', '.join(map(str, self.table))}." + missing_column_advice(self.table, wanted[0])
            )
        notes = [
            f"{name} varies as in the table's column of that name, in place of its value in the "
            "model. Rename the column if it means something else."
            for name in matched
            if name in model.values and name not in self.columns
        ]
        if matched == self.columns:
            return self
        return attrs.evolve(self, columns=matched, _notes=(*self._notes, *notes))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._chosen)

    @property
    def has_distribution(self) -> bool:
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [*self._notes, *self.data.notes]
        if len(self.data) == 1:
            notes.append("The table has one usable row, so nothing varies.")
        for checks in installed_checks():
            for name, values in self.points.values.items():
                notes += checks.check_patch_values(name, values)
        return tuple(notes)

    def mean_of(self, name: str) -> Array:
        return self.points.mean_of(name)

    def covariance_of(self, first: str, second: str) -> Array:
        return self.points.covariance_of(first, second)

    def rule(self, names: Sequence[str], size: int) -> Rule:
        return self.points.rule(names, size)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        return self.points.draw(names, uniforms)

    def rescaled(self, means: Values, variances: Values) -> WeightedPatches:
        return self.points.rescaled(means, variances)

    def map_settings(self, change: Callable[[str, Any], Any]) -> Sample:
        return self

    @cached_property
    def in_words(self) -> str:
        """A sentence on what its rows are."""
        return describe_rows(self.data, (), self.names)

    def describe(self) -> dict[str, Any]:
        return {"kind": "Sample", "weight": self.weight, **self.data.describe()}


def samples_in(variation: SpatialVariation) -> list[Sample]:
    """List the parts of a variation that are tables of patches."""
    return [found for part in variation.independent_parts() if (found := Sample.behind(part))]
