"""Variance and covariance components of a nested survey."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np
import pandas as pd

from stt_core.errors import InputError, require_known
from stt_core.estimation.components.finding import ComponentsFinding, numbers_from
from stt_core.estimation.components.scaled import Estimates, ScaledSurvey
from stt_core.estimation.components.spatial import ActsAt, Recipe, Shape, spatial_levels
from stt_core.estimation.components.survey import Survey
from stt_core.estimation.components.transforms import TRANSFORMS
from stt_core.interfaces import Estimator, LocalModel
from stt_core.quantities import Array, Values, one_of
from stt_core.tables.columns import (
    Columns,
    as_columns,
    as_table,
    level_named,
    numbers_in,
    select,
    split_path,
)
from stt_core.tables.positions import positions_in
from stt_core.variation.distributions import Lognormal

Method = Literal["reml", "anova"]
Named: TypeAlias = str | Sequence[str] | Mapping[str, str]
ByName: TypeAlias = str | Mapping[str, str] | None
COUNT_ERRORS = ("poisson", "negbin")


def as_named_columns(given: Named) -> dict[str, str]:
    """Accept one column, several, or columns under the model's own names."""
    if isinstance(given, Mapping):
        return dict(given)
    return {column: column for column in as_columns(given)}


@attrs.frozen
class Components(Estimator):
    """Variance components by REML or ANOVA, or of the density behind counts.

    Attributes:
        values: Columns, or ``{name: column}``. Each may be missing on some rows, or be constant
            within the units at which it was measured.
        nest: Label columns from the outermost in, as ``"site/plot"``. Labels may repeat within
            different parents. What varies among rows of the innermost unit is ``residual``.
        transform: ``log``, ``log1p`` or ``sqrt``, for all values or by name.
        error: ``poisson`` or ``negbin``, for all values or by name. They are then counts: noisy
            samples of a lognormal density, whose components are on the log scale.
        effort: The column of each count's area, volume or time. Density is per unit of it.
        position: The column or columns that say where or when each row is. Correlation between
            units is then estimated, and allowed for.

    These say how an analysis turns the components into variation:
        acts_at: The level at which the nonlinearity acts. Levels below it are sampling error.
            It may give a level for each process, which then meets that level's means.
        distribution: A kind such as ``Lognormal``, one for each name, or ``"empirical"`` for the
            units' own means with their sampling error taken out. For counts it is lognormal.
        measured: Pairs (function, partner) whose covariance is measured directly, at the fitted
            parameters. The function is a formula, or the name of a process that is proportional to
            the partner. See ``MeasuredCovariance``.
    """

    values: dict[str, str] = attrs.field(converter=as_named_columns)
    nest: tuple[str, ...] = attrs.field(default=(), converter=split_path)
    method: Method = attrs.field(default="reml", kw_only=True, validator=one_of("method", Method))
    transform: ByName = attrs.field(default=None, kw_only=True)
    error: ByName = attrs.field(default=None, kw_only=True)
    effort: str | None = attrs.field(default=None, kw_only=True)
    position: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=as_columns)
    acts_at: ActsAt = attrs.field(default=None, kw_only=True)
    distribution: Shape | Literal["empirical"] = attrs.field(default=None, kw_only=True)
    measured: Sequence[Sequence[str]] = attrs.field(default=(), kw_only=True)

    uses_model = True

    def __attrs_post_init__(self) -> None:
        if not self.values:
            raise InputError("Give at least one --value COLUMN.")
        if "residual" in self.nest:
            raise InputError("The innermost level is called residual. Rename that column.")
        if isinstance(self.distribution, str) and self.distribution != "empirical":
            raise InputError("distribution takes a kind such as stt.Gamma, or 'empirical'.")
        for by_name in (self.transform, self.error, self.distribution):
            if isinstance(by_name, Mapping):
                require_known("value", by_name, self.values)
        require_known("transform", filter(None, map(self.transform_of, self.values)), TRANSFORMS)
        require_known("error for counts", self._errors.values(), COUNT_ERRORS)
        levels = (*self.nest, "residual")
        if isinstance(self.acts_at, Mapping):
            named = {
                key: level_named(level, levels) or level for key, level in self.acts_at.items()
            }
            object.__setattr__(self, "acts_at", named)
            if self.measured:
                raise InputError("A measured covariance needs one acts_at for all processes.")
        elif self.acts_at is not None:
            object.__setattr__(self, "acts_at", level_named(self.acts_at, levels) or self.acts_at)
        spatial_levels(levels, self.acts_at)
        if self.effort and not self._errors:
            raise InputError("--effort goes with counts. Add --error poisson or --error negbin.")
        if self.measured and (self._errors or self.position):
            raise InputError("A measured covariance cannot be combined with error or position.")
        if self._errors and self.method == "anova":
            raise InputError("Counts are fitted by maximum likelihood. Leave out --method anova.")
        for name in self._errors:
            if self.transform_of(name):
                raise InputError(
                    f"{name} has --error {self._errors[name]}, which works on the log scale "
                    "itself. Leave out its transform."
                )

    def transform_of(self, name: str) -> str | None:
        """Name the transform of one value, if it has one."""
        return _for_name(self.transform, name)

    @property
    def _errors(self) -> dict[str, str]:
        return {name: error for name in self.values if (error := _for_name(self.error, name))}

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> ComponentsFinding:
        scaled = self._scaled(as_table(table))
        recipe = self._recipe(scaled.survey.levels, model)
        settings = {
            "nest": self.nest,
            "method": self.method,
            "transform": {name: self.transform_of(name) for name in self.values},
            "error": self._errors,
            "effort": self.effort,
            "position": self.position,
        }
        fixed = model.values if model else {}
        return ComponentsFinding.of(scaled, recipe, self.nest[:1], fixed, settings)

    def numbers(
        self,
        survey: ScaledSurvey,
        parts: Mapping[str, Estimates],
        counts: Array,
        parameters: Values,
    ) -> dict[str, Array]:
        """Natural-scale means and covariances, and what else the variation needs."""
        recipe = self._recipe(survey.survey.levels, None)
        return numbers_from(survey, recipe, parts, counts, parameters)

    @property
    def _rows_are_patches(self) -> bool:
        named = self.acts_at.values() if isinstance(self.acts_at, Mapping) else [self.acts_at]
        return not self.nest or "residual" in named

    def _scaled(self, table: pd.DataFrame) -> ScaledSurvey:
        survey = Survey.of(select(table, self.values, self.nest, ragged=True), self.nest)
        data, errors = survey.data, self._errors
        for name, values in data.values.items():
            if np.isnan(values).all():
                raise InputError(f"{data.source}: {self.values[name]!r} has no values.")
        count_levels = len(self.nest) + self._rows_are_patches
        if self._rows_are_patches and errors.keys() == self.values.keys():
            survey = attrs.evolve(survey, levels=(*self.nest, "row"))  # Counts have no residual.
        for name in errors:
            _require_counts(survey, name, count_levels)
        return ScaledSurvey(
            survey,
            self.method,
            {name: "log" if name in errors else self.transform_of(name) for name in self.values},
            errors,
            count_levels,
            self._effort(table, data),
            positions_in(table, self.position, data) if self.position else None,
        )

    def _effort(self, table: pd.DataFrame, data: Columns) -> Array:
        if not self.effort:
            return np.ones(len(data))
        effort = numbers_in(table, self.effort)[data.positions]
        counted = ~np.isnan([data.values[name] for name in self._errors]).all(axis=0)
        data.require((effort > 0) | ~counted, self.effort, "each count needs an effort above 0")
        return np.where(counted, effort, 1.0)

    def _recipe(self, levels: tuple[str, ...], model: LocalModel | None) -> Recipe:
        acts_at, distribution = self.acts_at, self.distribution
        if self._errors.keys() == self.values.keys():
            distribution = distribution or Lognormal
            if isinstance(acts_at, Mapping):
                acts_at = {k: levels[-1] if at == "residual" else at for k, at in acts_at.items()}
            else:
                acts_at = levels[-1] if self._rows_are_patches else acts_at or self.nest[-1]
        elif isinstance(distribution, Mapping):
            distribution = {**dict.fromkeys(self._errors, Lognormal), **distribution}
        measured = [_written_out(model, *pair) for pair in self.measured]
        return Recipe(tuple(self.values), levels, acts_at, distribution, measured)


def _for_name(given: ByName, name: str) -> str | None:
    return given.get(name) if isinstance(given, Mapping) else given


def _require_counts(survey: Survey, name: str, levels: int) -> None:
    data = survey.data
    counts, is_missing = data.values[name], np.isnan(data.values[name])
    data.require(is_missing | (counts >= 0), name, "a count cannot be negative")
    advice = "a count is a whole number. Give the counts themselves, and their areas with --effort"
    data.require(is_missing | (counts % 1 == 0), name, advice)
    if not np.nansum(counts):
        raise InputError(f"{data.source}: {data.origins[name]!r} is 0 in every row.")
    survey.require_replication(name, np.flatnonzero(~is_missing), levels - 1)


def _written_out(model: LocalModel | None, function: str, partner: str) -> tuple[str, str]:
    """A process's name stands for that process with the partner at 1, whichever form was chosen."""
    for process in model.processes if model else ():
        if process.name == function and process.text:
            without = re.sub(rf"\b{re.escape(partner)}\b", "1", process.text)
            return re.sub(r"(?<!\*)\*1$", "", without), partner
    return function, partner
