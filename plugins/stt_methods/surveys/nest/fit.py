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
from stt_methods.surveys.nest.solver import first_rows
from stt_methods.surveys.nest.survey import Survey
from stt_methods.surveys.spatial import Recipe, lowest_eigenvalue


@attrs.frozen(eq=False)
class NestFit:
    """A survey's components, with all that is needed to estimate them again.

    Attributes:
        estimates: On each variable's own scale, with the units taken as independent.
        fixed: The parameters that a measured covariance may use.
    """

    scaled: ScaledSurvey
    estimates: Mapping[str, Estimates]
    recipe: Recipe
    fixed: Values

    @classmethod
    def of(cls, scaled: ScaledSurvey, recipe: Recipe, fixed: Values) -> NestFit:
        """Estimate every component."""
        estimates = scaled.estimates(scaled.survey.once)
        for name, part in estimates.items():
            if np.isnan(part.variance).any() and name in scaled.errors:
                raise InputError(
                    f"The fit to the counts of {name} did not converge. Take a level out of "
                    f"{format_setting('nest')}."
                )
            if np.isnan(part.variance).any():
                raise InputError(
                    f"REML did not converge for {name}. Try {format_setting('method', 'anova')}."
                )
        fit = cls(scaled, estimates, recipe, fixed)
        if not all(np.isfinite(array).all() for array in fit.numbers.values()):
            raise InputError("The moments are not finite on the natural scale. Drop the transform.")
        return fit

    @cached_property
    def strata(self) -> dict[str, MeanSquares]:
        """How well each variable is known, where there are positions."""
        if self.scaled.positions is None:
            return {}
        corrected = self.corrected(self.estimates)
        return {name: self.scaled.strata(name, own) for name, own in corrected.items()}

    @cached_property
    def reported(self) -> dict[str, Estimates]:
        """The estimates, allowing for any autocorrelation."""
        reported = dict(self.estimates)
        for name, strata in self.strata.items():
            reported[name] = allowing_for_autocorrelation(reported[name], strata)
        return reported

    @cached_property
    def _corrections(self) -> dict[str, Array]:
        return {n: self.scaled.correction(n, self.estimates[n]) for n in self.scaled.errors}

    def corrected(self, estimates: Mapping[str, Estimates]) -> dict[str, Estimates]:
        """Move estimates from counts as far as the adjusted likelihood moves the survey's own."""
        corrected = dict(estimates)
        for name, change in self._corrections.items():
            mean = estimates[name].mean + change[0]
            variance = estimates[name].variance + change[1:]
            corrected[name] = estimates[name]._replace(mean=mean, variance=np.maximum(variance, 0))
        return corrected

    def numbers_at(self, estimates: Mapping[str, Estimates]) -> Numbers:
        """Take estimates to the natural scale."""
        once = self.scaled.survey.once
        found = numbers_from(self.scaled, self.recipe, estimates, once, self.fixed)
        return {name: values[0] for name, values in found.items()}

    @cached_property
    def joint(self) -> NestedModel | None:
        """The fit of all the variables together, where mean products will not do.

        That is so for counts, and where those would give a correlation beyond ±1.
        """
        scaled = self.scaled
        if len(self.recipe.names) < 2 or scaled.positions is not None or not self.all_vary:
            return None
        if scaled.errors:
            return NestedModel.of(scaled, self.estimates)
        levels = scaled.covariance(self.estimates, scaled.survey.once)[0]
        spatial = levels[: self.recipe.spatial_levels].sum(axis=0)
        # The likelihood has no maximum if the rows themselves are perfectly correlated.
        is_noise = lowest_eigenvalue(spatial) < -1e-9 and lowest_eigenvalue(levels[-1]) > 1e-6
        if is_noise and scaled.method == "reml" and not self.recipe.measured:
            with contextlib.suppress(InputError):
                model = NestedModel.of(scaled, self.estimates)
                if np.isfinite(model.fit.estimate).all():
                    return model
                return None
        return None

    @property
    def all_vary(self) -> bool:
        """Whether no variable is a constant."""
        return all(np.nanmin(own) < np.nanmax(own) for own in self.scaled.densities.values())

    @cached_property
    def _separate_numbers(self) -> Numbers:
        return self.numbers_at(self.corrected(self.reported))

    @cached_property
    def numbers(self) -> Numbers:
        """What goes into averages."""
        if self.joint is None:
            return self._separate_numbers
        return {**self._separate_numbers, **self.joint.natural_at(self.joint.fit.corrected)}

    def refit(self, counts: Array, earlier: Values) -> Numbers:
        """Estimate the numbers on resamples, given how often each holds each row."""
        if self.scaled.positions is not None:
            raise InputError(
                "Resampling takes the units to be independent, so it cannot allow for position. "
                "Leave out interval_method and units, or else position."
            )
        counts = self.scaled.survey.unit_counts(counts)
        parameters = {**self.fixed, **earlier}
        with np.errstate(all="ignore"):
            estimates = self.corrected(self.scaled.estimates(counts, self.estimates))
            found = numbers_from(self.scaled, self.recipe, estimates, counts, parameters)
        # Resamples are fitted one variable at a time, and moved as the joint fit moves the survey.
        if self.joint:
            for name in ("mean", "covariance"):
                found[name] = found[name] + self.numbers[name] - self._separate_numbers[name]
        return found | {"covariance": without_negative_variances(found["covariance"])}


def without_negative_variances(covariance: Array) -> Array:
    """Set to 0 any variance that rounding or a shift has taken below it."""
    is_variance = np.eye(covariance.shape[-1], dtype=bool)
    return np.where(is_variance, covariance.clip(0), covariance)


def numbers_from(
    scaled: ScaledSurvey,
    recipe: Recipe,
    estimates: Mapping[str, Estimates],
    counts: Array,
    parameters: Values,
) -> dict[str, Array]:
    """Return the numbers that ``recipe`` needs, with a leading axis for the batch."""
    survey = scaled.survey
    spatial = recipe.spatial_levels
    numbers = dict(zip(("mean", "covariance"), scaled.natural(estimates, counts), strict=True))
    if recipe.distribution == "empirical":
        numbers["weights"] = counts[:, survey.codes[0][first_rows(survey.codes[spatial - 1])]]
    if recipe.measured:
        by_level = [_measure(survey, f, y, counts, parameters) for f, y in recipe.measured]
        numbers["measured"] = np.stack(by_level, axis=-1)[:, :spatial].sum(axis=1)
    return numbers


def _measure(
    survey: Survey, function: str, partner: str, counts: Array, parameters: Values
) -> Array:
    """Return the components (batch, level) of Cov(function, partner)."""
    expression = parse_formula(function)
    columns = survey.data.values
    known = {**{k: np.asarray(v)[..., None] for k, v in parameters.items()}, **columns}
    require_known("name in a measured covariance", [*expression.names, partner], known)
    sources = [columns[name] for name in expression.names if name in columns]
    if not sources or partner not in columns:
        raise InputError(f"Both sides of Cov({function}, {partner}) must use a column.")
    return survey.covariances(expression(known), columns[partner], counts, sources)[0]
