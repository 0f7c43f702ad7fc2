"""A survey with positions, whose estimate is that of the same survey without them.

Correlation between neighbouring units changes only how well the variation is known.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

import attrs
import numpy as np

from stt_core import SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys import labels
from stt_methods.surveys.correlated_weights import draw_units
from stt_methods.surveys.fit import Effects, Report, SurveyFit
from stt_methods.surveys.mixture import MixtureFit
from stt_methods.surveys.nest.mean_squares import MeanSquares
from stt_methods.surveys.nest.report import position_warnings
from stt_methods.surveys.nest.solution import NestSolution
from stt_methods.surveys.patches import safe_ratio, sum_by_unit

_BAYESIAN_BOOTSTRAP = (
    "a Bayesian bootstrap (Rubin 1981) at the effective number of units, whose mean and variance "
    "were moved by the restricted likelihood of an exponential correlation with distance (Vecchia "
    "1988)"
)


@attrs.frozen(eq=False)
class MappedFit(SurveyFit):
    """The estimate of one fit, with draws that allow for the correlation found by another.

    Attributes:
        independent: The fit that the survey has with no positions.
        correlated: Its variance components, with a correlation that falls with distance.
    """

    independent: SurveyFit
    correlated: NestSolution

    @property
    def numbers(self) -> Numbers:
        return self.independent.numbers

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.independent.variation(numbers)

    @cached_property
    def effects(self) -> Effects:
        autocorrelation = self.correlated.effects.autocorrelation
        return attrs.evolve(self.independent.effects, autocorrelation=autocorrelation)

    @property
    def distributions(self) -> Mapping[str, SpatialVariation]:
        return self.independent.distributions

    @property
    def has_shape(self) -> bool:
        return self.independent.has_shape

    @property
    def _is_mixture(self) -> bool:
        return isinstance(self.independent, MixtureFit)

    @cached_property
    def model(self) -> SurveyFit:
        if self._is_mixture:
            return MappedFit(self.independent.model, self.correlated)
        return self

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        if not self._is_mixture:
            # The pivots are for the wider region, whose variance may lie well above the estimate.
            return {**self.correlated.rivals, "independent units": self.independent}
        if self.independent.rivals:
            return {"lognormal": self.model}
        return {}

    def within(self, merged: int) -> MappedFit | None:
        independent = self.independent.within(merged)
        if independent is None:
            return None
        return MappedFit(independent, self.correlated.within(merged))

    def report(self) -> Report:
        """Report the correlated model's components, and as ``corrected_`` what averages use."""
        independent = self.independent.report()
        correlated = self.correlated.report()
        for_averages = labels.natural_variables(self.independent.model.numbers, "corrected_")
        variables = for_averages | independent.variables
        for name, variable in correlated.variables.items():
            if name not in for_averages:
                variables[name] = variable
        inputs = {
            **correlated.inputs,
            "distribution": independent.inputs["distribution"],
            "averaged_as_independent": True,
        }
        warnings = [*position_warnings(self.correlated.fit), *independent.warnings]
        return correlated._replace(variables=variables, inputs=inputs, warnings=warnings)

    @cached_property
    def _most_correlated(self) -> MeanSquares | None:
        """The mean squares of the variable whose outermost units are worth the least.

        This is ``None`` if no correlation was fitted.
        """
        mean_squares = self.correlated.fit.mean_squares
        effective_shares = {}
        for name, squares in mean_squares.items():
            if squares.autocorrelation is not None:
                effective_shares[name] = squares.autocorrelation.effective_share
        if not effective_shares:
            return None
        return mean_squares[min(effective_shares, key=lambda name: effective_shares[name])]

    @property
    def _is_resampled(self) -> bool:
        """Whether it is a mixture whose units are too few to show any correlation."""
        return self._is_mixture and self._most_correlated is None

    @property
    def draw_method(self) -> str:
        if self._is_resampled:
            return ""
        if self._is_mixture:
            return _BAYESIAN_BOOTSTRAP
        return self.correlated.draw_method

    def refit(self, counts: Array, earlier: Values) -> Numbers:
        fit = self.independent if self._is_resampled else self.correlated
        return fit.refit(counts, earlier)

    def resampling_warnings(self) -> Iterable[str]:
        return self.independent.resampling_warnings()

    def draw(self, count: int, generator: np.random.Generator) -> Numbers:
        if not isinstance(self.independent, MixtureFit):
            return self.correlated.draw(count, generator)
        assert self._most_correlated is not None
        draws = draw_units(self._unit_densities, self._most_correlated, count, generator)
        survey = self.correlated.fit.scaled.survey
        outermost_units = survey.codes[0]
        row_weights = np.zeros((count, survey.data.positions.max() + 1))
        row_weights[:, survey.data.positions] = draws.weights[:, outermost_units]
        numbers = self.independent.refit(row_weights, {})
        return self.independent.widened(numbers, draws.added_variance, draws.multipliers)

    @cached_property
    def _unit_densities(self) -> Array:
        """The outermost units' counts per effort (variable, unit); NaN where there is no count."""
        scaled = self.correlated.fit.scaled
        outermost_units = scaled.survey.codes[0]
        row_counts = np.array(list(scaled.survey.data.values.values()))
        is_counted = ~np.isnan(row_counts)
        counts = sum_by_unit(np.nan_to_num(row_counts), outermost_units)
        efforts = sum_by_unit(scaled.effort * is_counted, outermost_units)
        return safe_ratio(counts, efforts)
