"""Variance and covariance components of a survey."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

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
from stt_methods.surveys.rows import SurveyRows, label_columns, read_rows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.tables.positions import Positions

# The limits on a mixture that the user did not ask for.
_MOST_LIKELIHOODS = 2e6
_FEWEST_UNITS = 3


class _BestFit(NamedTuple):
    """A survey's fit, and what kept counts with no named distribution from having a mixture."""

    fit: SurveyFit
    mixture_obstacle: str = ""


@attrs.frozen
class Components(SurveySettings, Estimator):
    """The variance and covariance components of a survey, from a mixed model.

    The last three attributes say how an analysis turns the components into variation.

    Attributes:
        values: Columns, or ``{name: column}``. Each may be missing on some rows, or be constant
            within the units at which it was measured.
        nest: Label columns from the outermost in, as ``"site/plot"``. Labels may repeat within
            different parents. What varies among rows of the innermost unit is ``residual``.
        method: ``reml``, or ``anova`` for nested ANOVA. That is only for measurements, with no
            occasion, strata, adjust or se.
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
        acts_at: The level at which the nonlinearity acts. Levels below it are sampling error.
            It may give a level for each process, which then meets that level's means.
        distribution: A kind such as ``Lognormal``, one for each name, or ``"empirical"`` for the
            units' own means with their sampling error taken out. For counts and amounts that is a
            nonparametric mixture. They have a mixture by default too, and its intervals then also
            span the lognormal's, unless the data reject the lognormal. That takes at least 15
            sites, 15 of any occasions, and no ``adjust``.
        measured: Pairs (function, partner) whose covariance is measured directly, at the fitted
            parameters. The function is a formula, or the name of a process that is proportional to
            the partner. See ``MeasuredCovariance``.
    """

    uses_model = True

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        return self.find_nested(table, model)

    def parameters_used(self, model: LocalModel) -> Collection[str]:
        """Name the parameters on which the components depend.

        Args:
            model: The local model, whose processes ``measured`` may name.

        Returns:
            The model's inputs that appear in the function of a measured covariance, apart from
            those that this survey measures.
        """
        processes = {process.name: process for process in model.processes}
        used: set[str] = set()
        for function, _ in self.measured:
            if function in processes:
                used.update(processes[function].inputs)
            else:
                used.update(parse_formula(function).names)
        return [name for name in model.inputs if name in used and name not in self.values]

    def find_nested(self, table: pd.DataFrame, model: LocalModel | None) -> SurveyFinding:
        """Do the work of ``find``, for callers that need to know that it is a ``SurveyFinding``."""
        table = as_table(table)
        rows = read_rows(table, self)
        fit, mixture_obstacle = self._fit(rows, model)
        distance_unit = Positions.of(table, self.position).unit if self.position else ""
        survey = FittedSurvey(self, rows, fit, mixture_obstacle, distance_unit)
        return SurveyFinding(survey, fit, self._independent_units)

    @property
    def _independent_units(self) -> tuple[str, ...]:
        """The columns that mark the units to resample. With none, each row is a unit."""
        if self.nest and self.strata:
            return self.strata, self.nest[0]
        if self.nest:
            return (self.nest[0],)
        if self.occasion:
            return (self.occasion,)
        return ()

    def _fit(self, rows: SurveyRows, model: LocalModel | None) -> _BestFit:
        """Fit the survey, with any correlation that its positions show."""
        has_named_distribution = self.distribution not in (None, "empirical")
        if rows.positions is None or has_named_distribution:
            # A named distribution is a model of the wider region, so positions enter its fit.
            return self._fit_variation(rows, model)
        independent = self._fit_variation(attrs.evolve(rows, positions=None), model)
        settings = self
        if isinstance(independent.fit, MixtureFit):
            settings = attrs.evolve(self, distribution=None)
        correlated = NestSolution.of(rows, settings, model)
        return _BestFit(MappedFit(independent.fit, correlated), independent.mixture_obstacle)

    def _fit_variation(self, rows: SurveyRows, model: LocalModel | None) -> _BestFit:
        """Fit the mixed model, and the mixture where there can be one."""
        if self.distribution == "empirical" and self.can_be_mixture:
            lognormal = attrs.evolve(self, distribution=None)._fit_mixed_model(rows, model)
            return _BestFit(self._mixture(rows, lognormal, spans_lognormal=False))

        fit = self._fit_mixed_model(rows, model)
        needs_a_shape = any(not self.family_of(name) for name in self.errors)
        if not needs_a_shape:
            return _BestFit(fit)
        if self.against_a_mixture:
            return _BestFit(fit, self.against_a_mixture)
        if self.distribution:
            return _BestFit(fit, "some named distributions")
        if rows.outermost_units < _FEWEST_UNITS:
            return _BestFit(fit, f"only two {rows.terms[0].name} units")
        mixture = self._mixture(rows, fit, spans_lognormal=True)
        if mixture.likelihood_count > _MOST_LIKELIHOODS:
            return _BestFit(fit, "so many patches, unless it is asked for")
        return _BestFit(mixture)

    def _fit_mixed_model(self, rows: SurveyRows, model: LocalModel | None) -> SurveyFit:
        if self.is_plain_nest:
            return NestSolution.of(rows, self, model)
        return MixedSolution.of(rows, self)

    def _mixture(self, rows: SurveyRows, lognormal: SurveyFit, spans_lognormal: bool) -> MixtureFit:
        counted = CountedPatches.of(rows, lognormal.effects, self.strata)
        return MixtureFit(counted, lognormal, spans_lognormal, tuple(self.adjust))

    def with_defaults(self, table: pd.DataFrame) -> Components:
        if not self.adjust and not self.strata:
            return self
        data = select_columns(table, self.values, label_columns(self), ragged=True)
        references = {}
        for column, reference in self.adjust.items():
            references[column] = adjustment(table, data, column, reference).reference
        if self.nest:
            units = data.nested(self._independent_units)[-1]
        else:
            units = np.arange(len(data))
        strata = strata_of(table, data, self.strata, self.areas, units)
        areas = self.areas
        if self.strata and not areas:
            areas = dict(zip(strata.labels, strata.sizes.tolist(), strict=True))
        return attrs.evolve(self, adjust=references, areas=areas)

    def numbers(
        self,
        survey: ScaledSurvey,
        parts: Mapping[str, Estimates],
        counts: Array,
        parameters: Values,
    ) -> dict[str, Array]:
        """Return a plain nest's natural means and covariances, and all else its variation needs.

        Args:
            survey: The survey, on the scales of the analysis.
            parts: Each variable's estimates on its scale.
            counts: How often each unit is counted, in each of a batch of resamples.
            parameters: The values of any parameters in a measured covariance.

        Returns:
            The arrays that ``Recipe`` describes, with a leading axis for the batch.
        """
        return numbers_from(survey, recipe_for(survey, self, None), parts, counts, parameters)
