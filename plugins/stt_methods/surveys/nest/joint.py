"""A plain nest as the mixed model, which makes its draws and fits several variables jointly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys import labels
from stt_methods.surveys.fit import Variables
from stt_methods.surveys.links import natural_moments
from stt_methods.surveys.mixed.fit import MixedFit
from stt_methods.surveys.mixed.survey import MixedSurvey, Variable
from stt_methods.surveys.mixed.terms import possible_terms
from stt_methods.surveys.nest.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.transforms import transformed_values


@attrs.frozen(eq=False)
class NestedModel:
    """The mixed model of a plain nest, which may have a term for only some of its levels.

    Attributes:
        survey, fit: The mixed model and its estimates.
        term_levels: The index of each of the model's terms among the nest's levels.
        level_count: The number of those levels, counting the rows.
    """

    survey: MixedSurvey
    fit: MixedFit
    term_levels: list[int]
    level_count: int

    @classmethod
    def of(cls, scaled: ScaledSurvey, near: Mapping[str, Estimates]) -> NestedModel:
        """Set up the model. ``near`` has each variable's own estimates, on the survey's scales."""
        data = scaled.survey.data
        variables = []
        for name, link in scaled.transforms.items():
            if name in scaled.errors:
                error = scaled.errors[name]
                variables.append(Variable(name, error, link, data.values[name], scaled.effort))
            else:
                variables.append(
                    Variable(name, None, link, transformed_values(data, name, link), None)
                )

        levels = scaled.survey.levels
        nest = dict(zip(levels[:-1], scaled.survey.codes[:-1], strict=True))
        terms = possible_terms(nest, None, len(data), levels[-1])
        rows_are_patches = scaled.count_levels == len(levels)
        survey = MixedSurvey.of(variables, terms, (), rows_are_patches, data.source)
        term_levels = [levels.index(term.name) for term in survey.terms]
        estimates = [near[name] for name in scaled.transforms]
        point = _point_near(survey, estimates, term_levels)
        return cls(survey, MixedFit(survey.model, point), term_levels, len(levels))

    def _on_link_scales(self, points: Array) -> tuple[Array, Array]:
        """Return the means, and the components at every level. A level with no term has 0."""
        by_term = self.survey.covariances(points)[:, 0]
        covariance = np.zeros((len(points), self.level_count, *by_term.shape[2:]))
        covariance[:, self.term_levels] = by_term
        means = self.survey.fixed_effects(points, [])[:, 0]
        return means, covariance

    def on_links(self, point: Array) -> tuple[Array, Array]:
        """Return one point's means and components (level, variable, variable), on link scales."""
        means, covariance = self._on_link_scales(point[None])
        return means[0], covariance[0]

    def natural(self, points: Array) -> tuple[Array, Array]:
        """Return the natural means and the components at every level, for a batch of points."""
        means, covariance = self._on_link_scales(points)
        links = [variable.link for variable in self.survey.variables]
        return natural_moments(means, np.cumsum(covariance, axis=1), links)

    def natural_at(self, point: Array) -> dict[str, Array]:
        """Return one point's natural means and components, as a finding's numbers."""
        means, covariance = self.natural(point[None])
        return {"mean": means[0], "covariance": covariance[0]}

    def variables(self) -> Variables:
        """Return the estimates, for a result that has all the survey's levels."""
        variables = labels.mixed_model_variables(self.survey, self.fit, np.ones(1))
        del variables["unit_count"]
        for name, (dims, values) in variables.items():
            if dims[0] != "level":
                continue
            fill = np.nan if name == "std_error" else 0.0
            padded = np.full((self.level_count, *values.shape[1:]), fill)
            padded[self.term_levels] = values
            variables[name] = (dims, padded)
        variables["joint_log_likelihood"] = ((), self.fit.log_likelihood - self.survey.log_jacobian)
        if any(variable.link for variable in self.survey.variables):
            variables |= labels.natural_variables(self.natural_at(self.fit.estimate), "natural_")
        return variables


def _point_near(
    survey: MixedSurvey, estimates: Sequence[Estimates], term_levels: list[int]
) -> Array:
    """Return the mixed model's parameters for these separate estimates, with no correlations."""
    entries = survey.model.entries
    variances = [estimate.variance[0, term_levels] for estimate in estimates]
    sds = np.sqrt(variances).T / survey.scales
    factor_entries = np.where(entries.is_diagonal, sds[entries.terms, entries.rows], 0)
    overdispersions = []
    for index in survey.model.dispersed:
        count_fit = estimates[index].count_fit
        if count_fit is not None:
            overdispersions.append(count_fit.point[0, -1])
    means = []
    for estimate, placement in zip(estimates, survey.placements, strict=True):
        means.append((estimate.mean[0] - placement.centre) / placement.scale)
    return np.concatenate([factor_entries, np.sqrt(overdispersions), means])
