"""Variance and covariance components of a nested survey."""

from __future__ import annotations

import re
from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from stt_core import Estimator, Finding, InputError, LocalModel, Lognormal, Normal
from stt_core.toolkit import Array, Columns, Family, Values, as_table, numbers_in, select_survey
from stt_methods.surveys.finding import ComponentsFinding
from stt_methods.surveys.mixed_finding import MixedFinding
from stt_methods.surveys.mixed_reading import require_counts
from stt_methods.surveys.mixture import MixtureFinding, instead_of
from stt_methods.surveys.nest_fit import NestFit, numbers_from
from stt_methods.surveys.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.spatial import Recipe
from stt_methods.surveys.survey import Survey
from stt_methods.tables.positions import Positions, positions_in


@attrs.frozen
class Components(SurveySettings, Estimator):
    """The variance and covariance components of a survey, from a mixed model.

    Attributes:
        values: Columns, or ``{name: column}``. Each may be missing on some rows, or be constant
            within the units at which it was measured.
        nest: Label columns from the outermost in, as ``"site/plot"``. Labels may repeat within
            different parents. What varies among rows of the innermost unit is ``residual``.
        transform: ``log``, ``log1p`` or ``sqrt``, for all values or by name.
        error: ``poisson`` or ``negbin``, for all values or by name. They are then counts: noisy
            samples of a lognormal density, whose components are on the log scale. With
            ``binomial`` they are hits, and the variable is their probability, on the logit scale.
        trials: For binomial errors, the column of the numbers of trials, or that one number.
        se: For each value that is an estimate, the column of its standard errors, before any
            transform.
        occasion: The label that is crossed with the nest, as when sites are visited each year.
        strata: The label of the strata, each of which has its own mean and its own units.
        areas: Each stratum's weight. By default, its number of outermost units.
        adjust: Columns that change what is observed, and not the density. Averages are at the
            first label or at a number's mean, unless it is given as ``{"gear": "A"}``.
        effort: The column of each count's area, volume or time. Density is per unit of it.
        position: The column or columns that say where or when each row is. Correlation between
            units is then estimated, and allowed for.

    These say how an analysis turns the components into variation:
        acts_at: The level at which the nonlinearity acts. Levels below it are sampling error.
            It may give a level for each process, which then meets that level's means.
        distribution: A kind such as ``Lognormal``, one for each name, or ``"empirical"`` for the
            units' own means with their sampling error taken out. For counts that is a nonparametric
            mixture. By default counts are lognormal, unless that does not fit them.
        measured: Pairs (function, partner) whose covariance is measured directly, at the fitted
            parameters. The function is a formula, or the name of a process that is proportional to
            the partner. See ``MeasuredCovariance``.
    """

    uses_model = True

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        found: MixedFinding | ComponentsFinding = (
            MixedFinding.of(as_table(table), self)
            if self.design_keys
            else self.find_nested(table, model)
        )
        if self.can_be_mixture and self.distribution == "empirical":
            return MixtureFinding(self, found)
        if self.can_be_mixture and not self.distribution and (failures := found.failures()):
            return MixtureFinding(self, found, instead_of(failures))
        return found

    def find_nested(self, table: pd.DataFrame, model: LocalModel | None) -> ComponentsFinding:
        """Estimate the components of a plain nest."""
        scaled = self._scaled(as_table(table))
        recipe = self._recipe(scaled, model)
        fixed = model.values if model else {}
        return ComponentsFinding(NestFit.of(scaled, recipe, fixed), self.nest[:1], self.describe())

    def numbers(
        self,
        survey: ScaledSurvey,
        parts: Mapping[str, Estimates],
        counts: Array,
        parameters: Values,
    ) -> dict[str, Array]:
        """Natural-scale means and covariances, and what else the variation needs."""
        recipe = self._recipe(survey, None)
        return numbers_from(survey, recipe, parts, counts, parameters)

    def _scaled(self, table: pd.DataFrame) -> ScaledSurvey:
        survey = Survey.of(select_survey(table, self.values, self.nest, ragged=True), self.nest)
        data, errors = survey.data, self.errors
        for name, values in data.values.items():
            if np.isnan(values).all():
                raise InputError(f"{data.source}: {self.values[name]!r} has no values.")
        count_levels = len(self.nest) + self.rows_are_patches
        if self.rows_are_patches and errors.keys() == self.values.keys():
            survey = attrs.evolve(survey, levels=(*self.nest, "row"))  # Counts have no residual.
        for name in errors:
            require_counts(data, name)
            survey.require_replication(
                name, np.flatnonzero(~np.isnan(data.values[name])), count_levels - 1
            )
        return ScaledSurvey(
            survey,
            self.method,
            {name: "log" if name in errors else self.transform_of(name) for name in self.values},
            errors,
            count_levels,
            self._effort(table, data),
            positions_in(table, self.position, data) if self.position else None,
            Positions.of(table, self.position).unit if self.position else "",
        )

    def _effort(self, table: pd.DataFrame, data: Columns) -> Array:
        if not self.effort:
            return np.ones(len(data))
        effort = numbers_in(table, self.effort)[data.positions]
        counted = ~np.isnan([data.values[name] for name in self.errors]).all(axis=0)
        data.require((effort > 0) | ~counted, self.effort, "each count needs an effort above 0")
        return np.where(counted, effort, 1.0)

    def _recipe(self, scaled: ScaledSurvey, model: LocalModel | None) -> Recipe:
        levels, acts_at, distribution = scaled.survey.levels, self.acts_at, self.distribution
        if self.errors.keys() == self.values.keys():
            distribution = distribution or Lognormal
            if isinstance(acts_at, Mapping):
                acts_at = {k: levels[-1] if at == "residual" else at for k, at in acts_at.items()}
            else:
                acts_at = levels[-1] if self.rows_are_patches else acts_at or self.nest[-1]
        elif isinstance(distribution, Mapping):
            distribution = {**dict.fromkeys(self.errors, Lognormal), **distribution}
        elif self.errors and distribution is None:
            distribution = _implied_distributions(scaled)
        measured = [_written_out(model, *pair) for pair in self.measured]
        return Recipe(tuple(self.values), levels, acts_at, distribution, measured)


def _implied_distributions(scaled: ScaledSurvey) -> dict[str, Family] | None:
    """Give what the model implies, unless that would take a positive variable below 0."""
    found: dict[str, Family] = {}
    for name, link in scaled.transforms.items():
        values = scaled.densities[name]
        if link == "log":
            found[name] = Lognormal
        elif not link and (np.nanmin(values) < 0 or np.nanmean(values) > 4 * np.nanstd(values)):
            found[name] = Normal
        else:
            return None
    return found


def _written_out(model: LocalModel | None, function: str, partner: str) -> tuple[str, str]:
    """A process's name stands for that process with the partner at 1, whichever form was chosen."""
    for process in model.processes if model else ():
        if process.name == function and process.text:
            without = re.sub(rf"\b{re.escape(partner)}\b", "1", process.text)
            return re.sub(r"(?<!\*)\*1$", "", without), partner
    return function, partner
