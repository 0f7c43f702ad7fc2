"""Variance and covariance components of a survey."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import attrs
import numpy as np
import pandas as pd

from stt_core import Estimator, Finding, LocalModel
from stt_core.toolkit.columns import as_table, select_columns
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values, parse_formula
from stt_methods.surveys.counted import CountedPatches
from stt_methods.surveys.finding import SurveyFinding
from stt_methods.surveys.fit import SurveyFit
from stt_methods.surveys.mapped import MappedFit
from stt_methods.surveys.mixed.fixed import adjustment, strata_of
from stt_methods.surveys.mixed_solution import MixedSolution
from stt_methods.surveys.mixture import MixtureFit
from stt_methods.surveys.nest.fit import numbers_from
from stt_methods.surveys.nest.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.nest.solution import NestSolution, recipe_for
from stt_methods.surveys.result import FittedSurvey
from stt_methods.surveys.rows import SurveyRows, read_rows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.tables.positions import Positions

_LARGEST_UNASKED = 2e6  # Likelihoods, in a mixture that the user did not ask for.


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
            samples of a density, whose components are on the log scale. ``tweedie`` is the same for
            amounts with exact zeros, such as biomass. With ``binomial`` they are hits, and the
            variable is their probability, on the logit scale.
        trials: For binomial errors, the column of the numbers of trials, or that one number.
        se: For each value that is an estimate, the column of its standard errors, before any
            transform.
        occasion: The label that is crossed with the nest, as when sites are visited each year.
        strata: The label of the strata, each of which has its own mean and its own units. They have
            their own variances too, if AIC sets aside one for all.
        areas: Each stratum's weight. By default, its number of outermost units.
        adjust: Columns that change what is observed, and not the density. Averages are at the
            first label or at a number's mean, unless it is given as ``{"gear": "A"}``.
        effort: The column of each count's area, volume or time. Density is per unit of it.
        position: The column or columns that say where or when each row is. Correlation between
            units is then estimated, and the intervals allow for it. Averages stay as they are,
            unless a distribution is named: its variance then allows for the correlation too.

    These say how an analysis turns the components into variation:
        acts_at: The level at which the nonlinearity acts. Levels below it are sampling error.
            It may give a level for each process, which then meets that level's means.
        distribution: A kind such as ``Lognormal``, one for each name, or ``"empirical"`` for the
            units' own means with their sampling error taken out. For counts and amounts that is a
            nonparametric mixture. By default they have that, with intervals that span the
            lognormal's too, unless the data reject that, with at least 15 sites and occasions.
        measured: Pairs (function, partner) whose covariance is measured directly, at the fitted
            parameters. The function is a formula, or the name of a process that is proportional to
            the partner. See ``MeasuredCovariance``.
    """

    uses_model = True

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        return self.find_nested(table, model)

    def parameters_used(self, model: LocalModel) -> Collection[str]:
        """Name the parameters in the function of any measured covariance."""
        processes = {process.name: process for process in model.processes}
        used: set[str] = set()
        for function, _ in self.measured:
            used.update(
                processes[function].inputs
                if function in processes
                else parse_formula(function).names
            )
        return [name for name in model.inputs if name in used and name not in self.values]

    def find_nested(self, table: pd.DataFrame, model: LocalModel | None) -> SurveyFinding:
        """Do the work of ``find``."""
        table = as_table(table)
        rows = read_rows(table, self)
        fit, obstacle = self._fit(rows, model)
        unit = Positions.of(table, self.position).unit if self.position else ""
        units = [self.strata, self.nest[0]] if self.nest else [self.occasion]
        survey = FittedSurvey(self, rows, fit, obstacle, unit)
        return SurveyFinding(survey, fit, tuple(filter(None, units)))

    def _fit(self, rows: SurveyRows, model: LocalModel | None) -> tuple[SurveyFit, str]:
        """Fit the survey. Also says what kept counts with no named shape from a mixture."""
        is_named = self.distribution not in (None, "empirical")
        if rows.positions is None or is_named:
            # A named distribution is a model of the wider region, so positions enter its fit.
            return self._fit_variation(rows, model)
        fit, obstacle = self._fit_variation(attrs.evolve(rows, positions=None), model)
        if isinstance(fit, MixtureFit):
            settings = attrs.evolve(self, distribution=None)
        else:
            settings = self
        return MappedFit(fit, NestSolution.of(rows, settings, model)), obstacle

    def _fit_variation(self, rows: SurveyRows, model: LocalModel | None) -> tuple[SurveyFit, str]:
        """Fit the mixed model, and the mixture where there can be one."""
        is_asked = self.distribution == "empirical" and self.can_be_mixture
        settings = attrs.evolve(self, distribution=None) if is_asked else self
        fit: SurveyFit = (
            NestSolution.of(rows, settings, model)
            if self.is_plain_nest
            else MixedSolution.of(rows, settings)
        )
        if not is_asked and all(map(self.family_of, self.errors)):
            return fit, ""
        if self.against_a_mixture:
            return fit, self.against_a_mixture
        if settings.distribution:
            return fit, "some named distributions"
        if not is_asked and rows.outermost_units < 3:
            return fit, f"only two {rows.terms[0].name} units"
        counted = CountedPatches.of(rows, fit.effects, self.strata)
        mixture = MixtureFit(counted, fit, not is_asked, tuple(self.adjust))
        if not is_asked and mixture.size > _LARGEST_UNASKED:
            return fit, "so many patches, unless it is asked for"
        return mixture, ""

    def with_defaults(self, table: pd.DataFrame) -> Components:
        if not (self.adjust or self.strata):
            return self
        outer = [*filter(None, [self.strata]), *self.nest[:1]]
        labels = [*outer, *self.nest[1:], *filter(None, [self.occasion]), *self.adjust]
        data = select_columns(table, self.values, labels, ragged=True)
        adjust = {k: adjustment(table, data, k, at).reference for k, at in self.adjust.items()}
        units = data.nested(outer)[-1] if self.nest else np.arange(len(data))
        strata = strata_of(table, data, self.strata, self.areas, units)
        if self.strata:
            areas = dict(zip(strata.labels, strata.sizes.tolist(), strict=True))
        else:
            areas = {}
        return attrs.evolve(self, adjust=adjust, areas=self.areas or areas)

    def numbers(
        self,
        survey: ScaledSurvey,
        parts: Mapping[str, Estimates],
        counts: Array,
        parameters: Values,
    ) -> dict[str, Array]:
        """Natural-scale means and covariances, and what else the variation needs."""
        return numbers_from(survey, recipe_for(survey, self, None), parts, counts, parameters)
