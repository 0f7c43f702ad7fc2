"""The estimates from a plain nest, on the survey itself and on resamples of it."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting, require_known
from stt_core.toolkit.formulas import Values, parse_formula
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys.nest.joint import NestedModel
from stt_methods.surveys.nest.mean_squares import MeanSquares
from stt_methods.surveys.nest.scaled import Estimates, ScaledSurvey, allowing_for_autocorrelation
from stt_methods.surveys.nest.survey import Survey
from stt_methods.surveys.nest.tree import first_rows
from stt_methods.surveys.spatial import Recipe, lowest_eigenvalue

INDEFINITE_BELOW = -1e-9
"""A correlation matrix with an eigenvalue below this is impossible, beyond mere rounding."""

_SINGULAR_BELOW = 1e-6


@attrs.frozen(eq=False)
class NestFit:
    """A survey's components, with all that is needed to estimate them again.

    Attributes:
        scaled: The survey.
        estimates: On each variable's own scale, with the units taken as independent.
        recipe: How the numbers become variation.
        parameters: The model's values, which a measured covariance may use.
    """

    scaled: ScaledSurvey
    estimates: Mapping[str, Estimates]
    recipe: Recipe
    parameters: Values

    @classmethod
    def of(cls, scaled: ScaledSurvey, recipe: Recipe, parameters: Values) -> NestFit:
        """Estimate every component, or raise InputError if a fit fails."""
        estimates = scaled.estimates(scaled.survey.each_unit_once)
        for name, estimate in estimates.items():
            if not np.isnan(estimate.variance).any():
                continue
            if name in scaled.errors:
                raise InputError(
                    f"The fit to the counts of {name} did not converge. Take a level out of "
                    f"{format_setting('nest')}."
                )
            raise InputError(
                f"REML did not converge for {name}. Try {format_setting('method', 'anova')}."
            )
        fit = cls(scaled, estimates, recipe, parameters)
        if not all(np.isfinite(array).all() for array in fit.numbers.values()):
            raise InputError("The moments are not finite on the natural scale. Drop the transform.")
        return fit

    @cached_property
    def mean_squares(self) -> dict[str, MeanSquares]:
        """Each variable's mean squares, which are ANOVA's error strata; none without positions."""
        if self.scaled.positions is None:
            return {}
        corrected = self.corrected(self.estimates)
        return {name: self.scaled.mean_squares(name, corrected[name]) for name in corrected}

    @cached_property
    def reported(self) -> dict[str, Estimates]:
        """The estimates, allowing for any autocorrelation."""
        reported = dict(self.estimates)
        for name, squares in self.mean_squares.items():
            reported[name] = allowing_for_autocorrelation(reported[name], squares)
        return reported

    @cached_property
    def _corrections(self) -> dict[str, Array]:
        """For each variable that is counted, the change in its log mean and in each variance."""
        return {
            name: self.scaled.correction(name, self.estimates[name]) for name in self.scaled.errors
        }

    def corrected(self, estimates: Mapping[str, Estimates]) -> dict[str, Estimates]:
        """Move estimates from counts as far as the adjusted likelihood moves the survey's own."""
        corrected = dict(estimates)
        for name, change in self._corrections.items():
            mean = estimates[name].mean + change[0]
            variance = estimates[name].variance + change[1:]
            corrected[name] = estimates[name]._replace(mean=mean, variance=np.maximum(variance, 0))
        return corrected

    def numbers_at(self, estimates: Mapping[str, Estimates]) -> Numbers:
        """Return the numbers on the natural scale, for some estimates from the survey itself."""
        repeats = self.scaled.survey.each_unit_once
        batch = numbers_from(self.scaled, self.recipe, estimates, repeats, self.parameters)
        return {name: values[0] for name, values in batch.items()}

    @cached_property
    def joint(self) -> NestedModel | None:
        """The fit of all the variables together, where mean products will not do.

        That is so for counts, and where mean products would give a correlation beyond ±1.
        """
        scaled = self.scaled
        if len(self.recipe.names) < 2 or scaled.positions is not None or not self.all_vary:
            return None
        if scaled.errors:
            return NestedModel.of(scaled, self.estimates)

        covariance = scaled.survey_covariance(self.estimates)
        among_patches = covariance[: self.recipe.spatial_levels].sum(axis=0)
        is_impossible = lowest_eigenvalue(among_patches) < INDEFINITE_BELOW
        # The likelihood has no maximum if the rows themselves are perfectly correlated.
        is_mendable = is_impossible and lowest_eigenvalue(covariance[-1]) > _SINGULAR_BELOW
        if not is_mendable or scaled.method != "reml" or self.recipe.measured:
            return None
        with contextlib.suppress(InputError):
            model = NestedModel.of(scaled, self.estimates)
            if np.isfinite(model.fit.estimate).all():
                return model
        return None

    @property
    def all_vary(self) -> bool:
        """Whether no variable is a constant."""
        densities = self.scaled.densities.values()
        return all(np.nanmin(values) < np.nanmax(values) for values in densities)

    @cached_property
    def _separate_numbers(self) -> Numbers:
        """The numbers from fitting one variable at a time."""
        return self.numbers_at(self.corrected(self.reported))

    @cached_property
    def numbers(self) -> Numbers:
        """What goes into averages."""
        if self.joint is None:
            return self._separate_numbers
        return {**self._separate_numbers, **self.joint.natural_at(self.joint.fit.corrected)}

    def refit(self, row_repeats: Array, earlier: Values) -> Numbers:
        """Estimate the numbers on a batch of resamples.

        Args:
            row_repeats: How often each resample holds each row of the table.
            earlier: The parameters that earlier steps gave on the same resamples.
        """
        if self.scaled.positions is not None:
            raise InputError(
                "Resampling takes the units to be independent, so it cannot allow for position. "
                "Leave out interval_method and units, or else position."
            )
        repeats = self.scaled.survey.unit_repeats(row_repeats)
        parameters = {**self.parameters, **earlier}
        with np.errstate(all="ignore"):
            estimates = self.corrected(self.scaled.estimates(repeats, self.estimates))
            numbers = numbers_from(self.scaled, self.recipe, estimates, repeats, parameters)
        # Resamples are fitted one variable at a time, and moved as the joint fit moves the survey.
        if self.joint:
            for name in ("mean", "covariance"):
                numbers[name] = numbers[name] + self.numbers[name] - self._separate_numbers[name]
        numbers["covariance"] = without_negative_variances(numbers["covariance"])
        return numbers


def without_negative_variances(covariance: Array) -> Array:
    """Set to 0 any variance that rounding or a shift has taken below it."""
    is_variance = np.eye(covariance.shape[-1], dtype=bool)
    return np.where(is_variance, covariance.clip(0), covariance)


def numbers_from(
    scaled: ScaledSurvey,
    recipe: Recipe,
    estimates: Mapping[str, Estimates],
    repeats: Array,
    parameters: Values,
) -> dict[str, Array]:
    """Return the numbers that ``recipe`` needs, with a leading axis for the batch.

    Args:
        scaled: The survey.
        recipe: How the numbers become variation.
        estimates: Each variable's, on its own scale.
        repeats: How often each resample holds each outermost unit.
        parameters: The values that a measured covariance may use.

    Returns:
        The natural ``mean`` and ``covariance``. An empirical distribution adds the patches'
        ``weights``, and measured covariances add ``measured``.
    """
    survey = scaled.survey
    means, covariance = scaled.natural(estimates, repeats)
    numbers = {"mean": means, "covariance": covariance}
    if recipe.distribution == "empirical":
        patch_rows = first_rows(survey.codes[recipe.spatial_levels - 1])
        numbers["weights"] = repeats[:, survey.codes[0][patch_rows]]
    if recipe.measured:
        components = [
            _measured_covariance(survey, function, partner, repeats, parameters)
            for function, partner in recipe.measured
        ]
        by_level = np.stack(components, axis=-1)
        numbers["measured"] = by_level[:, : recipe.spatial_levels].sum(axis=1)
    return numbers


def _measured_covariance(
    survey: Survey, function: str, partner: str, repeats: Array, parameters: Values
) -> Array:
    """Return the components (batch, level) of Cov(function, partner)."""
    expression = parse_formula(function)
    columns = survey.data.values
    inputs = {name: np.asarray(value)[..., None] for name, value in parameters.items()}
    inputs.update(columns)
    require_known("name in a measured covariance", [*expression.names, partner], inputs)
    sources = [columns[name] for name in expression.names if name in columns]
    if not sources or partner not in columns:
        raise InputError(f"Both sides of Cov({function}, {partner}) must use a column.")
    return survey.covariances(expression(inputs), columns[partner], repeats, sources).components
