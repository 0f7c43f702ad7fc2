"""A table of patches used as the distribution itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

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

_WEIGHT_KEY = ""  # The weights' name among a sample's columns, which no model input can have.


@attrs.frozen(eq=False)
class WeightedPatches(SpatialVariation):
    """Weighted patches as plain arrays. Moments have divisor n, as for a whole population.

    Attributes:
        values: Each variable's value in every patch. The patches run along the last axis, and any
            other axes are those of a sweep or of resamples.
        weights: The patches' weights, which add up to 1 along the last axis.
        rows: The patches' rows in a table, for messages, if they come from one.
    """

    values: Mapping[str, Array]
    weights: Array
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
        first_centred = self._centred(first)
        second_centred = first_centred if first == second else self._centred(second)
        return np.asarray(np.vecdot(first_centred * second_centred, self.weights))

    def rule(self, names: Sequence[str], size: int) -> Rule:
        points = {name: self.values[name] for name in names}
        return Rule(points, self.weights, exact=True, rows=self.rows)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        chosen = self._choose_patches(names, uniforms[:, 0])
        if chosen.ndim == 1:
            return {name: self.values[name][..., chosen] for name in names}
        # The weights differ along a sweep, so each of its points has chosen other patches.
        patch_count = self.weights.shape[-1]
        drawn = {}
        for name in names:
            sweep_shape = np.broadcast_shapes(self.values[name].shape[:-1], chosen.shape[:-1])
            values = np.broadcast_to(self.values[name], (*sweep_shape, patch_count))
            indices = np.broadcast_to(chosen, (*sweep_shape, len(uniforms)))
            drawn[name] = np.take_along_axis(values, indices, axis=-1)
        return drawn

    def _choose_patches(self, names: Sequence[str], uniforms: Array) -> NDArray[np.intp]:
        """Return the index of the patch that each uniform picks, in proportion to the weights."""
        # Sorted, so that draws do not depend on the order of the rows. In a sweep, the values at
        # its last point set the order. lexsort's last key counts most.
        patch_count = self.weights.shape[-1]
        sort_keys = [self.values[name].reshape(-1, patch_count)[-1] for name in reversed(names)]
        order = np.lexsort(sort_keys)
        edges = np.cumsum(self.weights[..., order], axis=-1)[..., :-1]
        ranks = np.apply_along_axis(np.searchsorted, -1, edges, uniforms)
        return np.asarray(order[ranks])

    def rescaled(self, means: Values, variances: Values) -> WeightedPatches:
        values = dict(self.values)
        for name, mean in means.items():
            old_mean = self.mean_of(name)
            old_variance = self.covariance_of(name, name)
            values[name] = shifted_and_stretched(
                values[name], old_mean, old_variance, mean, variances[name]
            )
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

    Examples:
        Four patches whose mean density is 3, on a saturating curve.

        >>> import stt_core as stt
        >>> patches = stt.Sample({"larvae": [0, 1, 3, 8]}, columns={"N": "larvae"})
        >>> result = stt.decompose(stt.FormulaModel("N/(1 + N)"), patches, methods="exact")
        >>> round(result.mean_field.item(), 3), round(result.regional.item(), 3)
        (0.75, 0.535)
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
    # Whether ``columns`` is the whole list, so that no other column is matched to an input.
    _complete: bool = attrs.field(default=False, kw_only=True, repr=False, alias="_complete")

    vectorised = True
    is_shifted_by_closures = True

    @classmethod
    def behind(cls, variation: SpatialVariation) -> Sample | None:
        """Return a variation as a sample, if it declares that it is a table of patches.

        Args:
            variation: Any variation.

        Returns:
            The sample of its ``patch_table``, or ``None`` if it has none.
        """
        if isinstance(variation, cls):  # Its rows have perhaps been read already.
            return variation
        patch_table = variation.patch_table()
        if patch_table:
            return cls(**attrs.asdict(patch_table, recurse=False), _complete=True)
        return None

    def patch_table(self) -> PatchTable:
        return PatchTable(
            self.table, self._input_columns, self.weight, self.units, self.position, self.known
        )

    @cached_property
    def _input_columns(self) -> dict[str, str]:
        """Each input's column. By default, every numeric one but the weight and the position."""
        if self.columns:
            return dict(self.columns)
        not_inputs = (self.weight, *self.position)
        numeric_columns = self.table.select_dtypes("number").columns
        return {str(name): str(name) for name in numeric_columns if name not in not_inputs}

    @cached_property
    def data(self) -> Columns:
        """The usable rows. Any weights are under the empty name."""
        columns = dict(self._input_columns)
        if self.weight:
            columns[_WEIGHT_KEY] = self.weight
        data = select_survey(self.table, columns, split_levels(self.units), explained=self.position)
        if self.weight:
            weights = data.values[_WEIGHT_KEY]
            data.require(weights >= 0, _WEIGHT_KEY, "a weight cannot be negative")
            if not weights.any():
                raise InputError(f"{data.source}: every weight in {self.weight!r} is 0.")
        return data

    @cached_property
    def points(self) -> WeightedPatches:
        """The rows that have any weight, as plain arrays."""
        data = self.data
        weights = data.values.get(_WEIGHT_KEY, np.ones(len(data)))
        # A slice, unlike a mask, makes no copy.
        weighted_rows = slice(None) if weights.all() else weights > 0
        values = {}
        for name, column in data.values.items():
            if name != _WEIGHT_KEY:
                values[name] = column[weighted_rows]
        shares = weights[weighted_rows] / weights.sum()
        return WeightedPatches(values, shares, data.rows[weighted_rows])

    def bind(self, model: LocalModel) -> Sample:
        require_known("model input", self.columns, model.inputs)
        if self._complete:
            return self
        columns = match_inputs(self.table, model.inputs, model.values, self.columns)
        if not columns:
            raise self._no_column_error(model)
        if columns == self.columns:
            return self
        notes = list(self._notes)
        for name in columns:
            if name in model.values and name not in self.columns:
                notes.append(
                    f"{name} varies as in the table's column of that name, in place of its value "
                    "in the model. Rename the column if it means something else."
                )
        return attrs.evolve(self, columns=columns, _notes=tuple(notes))

    def _no_column_error(self, model: LocalModel) -> InputError:
        """Build the error for a table that has no column for any of a model's inputs."""
        without_values = [name for name in model.inputs if name not in model.values]
        wanted = without_values or model.inputs
        alternatives = " or ".join(wanted)
        example = format_setting("columns", {wanted[0]: "COLUMN"})
        available = ", ".join(str(column) for column in self.table.columns)
        advice = missing_column_advice(self.table, wanted[0])
        return InputError(
            f"{table_name(self.table)} has no column for {alternatives}. Name one, as in "
            f"{example}. Its columns: {available}.{advice}"
        )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._input_columns)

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
    """List the parts of a variation that are tables of patches.

    Args:
        variation: Any variation, such as a ``Joint`` of samples and distributions.

    Returns:
        A ``Sample`` for each independent part that has a ``patch_table``.
    """
    samples = []
    for part in variation.independent_parts():
        sample = Sample.behind(part)
        if sample is not None:
            samples.append(sample)
    return samples
