"""A plain nest as the mixed model, which makes its draws and fits counts jointly."""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys import labels
from stt_methods.surveys.fit import Variables
from stt_methods.surveys.links import CUBE_ROOT, natural_moments
from stt_methods.surveys.mixed.fit import MixedFit
from stt_methods.surveys.mixed.survey import MixedSurvey, Variable
from stt_methods.surveys.mixed.terms import possible_terms
from stt_methods.surveys.nest.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.transforms import transformed


@attrs.frozen(eq=False)
class NestedModel:
    """``places`` are the positions of the model's terms among all the survey's ``levels``."""

    survey: MixedSurvey
    fit: MixedFit
    places: list[int]
    levels: int

    @classmethod
    def of(cls, scaled: ScaledSurvey, near: Mapping[str, Estimates]) -> NestedModel:
        """Set up the model. ``near`` has each variable's own estimates, on the survey's scales."""
        links = scaled.transforms
        data = scaled.survey.data
        (*nest, last) = scaled.survey.levels
        variables = [
            Variable(name, scaled.errors[name], link, data.values[name], scaled.effort)
            if name in scaled.errors
            else Variable(name, None, link, transformed(data, name, link), None)
            for name, link in links.items()
        ]
        terms = possible_terms(
            dict(zip(nest, scaled.survey.codes, strict=False)), None, len(data), last
        )
        survey = MixedSurvey.of(variables, terms, (), scaled.count_levels > len(nest), data.source)
        places = [scaled.survey.levels.index(term.name) for term in survey.terms]
        own = [near[name] for name in links]
        sd = np.sqrt([one.variance[0, places] for one in own]).T / survey.scales
        terms_at, rows, columns = survey.model.entries
        dispersions = [
            counts.point[0, -1] for at in survey.model.dispersed if (counts := own[at].counts)
        ]
        means = [
            (one.mean[0] - at.centre) / at.scale for one, at in zip(own, survey.placed, strict=True)
        ]
        start = np.concatenate(
            [sd[terms_at, rows] * (rows == columns), np.sqrt(dispersions), means]
        )
        return cls(survey, MixedFit(survey.model, start), places, len(nest) + 1)

    def natural(self, points: Array) -> tuple[Array, Array]:
        """Give natural means (batch, variable), and components with a level and two variables."""
        own = self.survey.covariances(points)[:, 0]
        covariance = np.zeros((len(points), self.levels, *own.shape[2:]))
        covariance[:, self.places] = own
        means = self.survey.fixed_effects(points, [])[:, 0]
        links = [v.link for v in self.survey.variables]
        return natural_moments(means, np.cumsum(covariance, axis=1), links)

    def natural_at(self, point: Array) -> dict[str, Array]:
        """Give the same at one point, as a finding's numbers."""
        means, covariance = self.natural(point[None])
        return {"mean": means[0], "covariance": covariance[0]}

    def on_links(self, point: Array) -> tuple[Array, Array]:
        """Give the means, and the components at all the survey's levels, on the link scales."""
        own = self.survey.covariances(point[None])[0, 0]
        covariance = np.zeros((self.levels, *own.shape[1:]))
        covariance[self.places] = own
        return self.survey.fixed_effects(point[None], [])[0, 0], covariance

    def variables(self) -> Variables:
        """Give the estimates, for a result that has all the survey's levels."""
        found = labels.mixed_model(self.survey, self.fit, np.ones(1))
        del found["unit_count"]
        for name, (dims, values) in found.items():
            if dims[0] == "level":
                padded = np.full(
                    (self.levels, *values.shape[1:]), np.nan if name == "std_error" else 0.0
                )
                padded[self.places] = values
                found[name] = dims, padded
        found["joint_log_likelihood"] = (), self.fit.log_likelihood - self.survey.log_jacobian
        if not any(one.link for one in self.survey.variables):
            return found
        return found | labels.natural(self.natural_at(self.fit.estimate), "natural_")


def working_scale(scaled: ScaledSurvey, name: str, level: int, named: str | None) -> str | None:
    """Give the scale that a named distribution calls for, or the likeliest (Box & Cox 1964)."""
    values = scaled.densities[name]
    lowest = np.nanmin(values)
    if lowest < 0 or named == "natural" or lowest == np.nanmax(values):
        return None
    if named == CUBE_ROOT or lowest == 0:
        return CUBE_ROOT
    if named == "log":
        return "log"
    # It is the patches that must be normal. The errors within them often suit another scale.
    logs = np.log(scaled.survey.unit_means(values, level)[1])
    logs -= logs.mean()  # Over their geometric mean, the Box-Cox transforms need no Jacobian.
    choices = {"log": logs, CUBE_ROOT: 3 * np.exp(logs / 3), None: np.exp(logs)}
    return min(choices, key=lambda link: choices[link].var())
