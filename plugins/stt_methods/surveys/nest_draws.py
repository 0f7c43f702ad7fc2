"""Draws of a plain nest's moments, made on scales where its effects are about normal."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from stt_core.toolkit import Array, Numbers
from stt_methods.surveys.mixed.importance import Sample
from stt_methods.surveys.nest_fit import NestFit, without_negative_variances
from stt_methods.surveys.nested_model import NestedModel, working_scale
from stt_methods.surveys.pivots import pivotal_draws
from stt_methods.surveys.scaled import Estimates, ScaledSurvey
from stt_methods.surveys.strata import Strata


@attrs.frozen(eq=False)
class NestDraws:
    """The two sources of draws: the mixed model, and pivots for a survey with positions."""

    fit: NestFit

    def posterior(
        self, count: int, generator: np.random.Generator
    ) -> tuple[Sample, dict[str, Array]]:
        """Sample the mixed model's posterior. Also gives the numbers at each draw."""
        model = self.fit.joint if self.working is self.fit.scaled else None
        model = model or NestedModel.of(self.working, self._working_estimates)
        drawn = model.fit.draws(count, generator)
        return drawn, self._as_numbers(*model.natural(drawn.draws))

    def pivots(self, count: int, generator: np.random.Generator) -> Numbers:
        """Draw generalised pivots."""
        known = self.working, self._working_estimates, self._working_strata
        return self._as_numbers(
            *pivotal_draws(*known, self.fit.recipe.spatial_levels, count, generator)
        )

    @cached_property
    def working(self) -> ScaledSurvey:
        """The survey on scales where its effects are about normal."""
        links = {
            name: transform
            or working_scale(
                self.fit.scaled,
                name,
                self.fit.recipe.spatial_levels - 1,
                self.fit.recipe.normal_scale(name),
            )
            for name, transform in self.fit.scaled.transforms.items()
        }
        is_same = links == self.fit.scaled.transforms
        return self.fit.scaled if is_same else attrs.evolve(self.fit.scaled, transforms=links)

    @cached_property
    def _working_estimates(self) -> Mapping[str, Estimates]:
        if self.working is self.fit.scaled:
            return self.fit.corrected(self.fit.estimates)
        return self.fit.corrected(self.working.estimates(self.fit.scaled.survey.once))

    @cached_property
    def _working_strata(self) -> Mapping[str, Strata]:
        if self.working is self.fit.scaled:
            return self.fit.strata
        return {n: self.working.strata(n, own) for n, own in self._working_estimates.items()}

    def _as_numbers(self, means: Array, covariance: Array) -> dict[str, Array]:
        """Hold draws within what is possible, and add all else that the variation needs."""
        covariance = without_negative_variances(covariance)
        is_positive = [np.nanmin(values) >= 0 for values in self.fit.scaled.densities.values()]
        lowest = np.where(is_positive, self.fit.numbers["mean"] / 1000, -np.inf)
        numbers = {"mean": np.maximum(means, lowest), "covariance": covariance}
        if self.fit.recipe.distribution == "empirical":
            numbers["weights"] = np.tile(self.fit.numbers["weights"], (len(means), 1))
        return numbers
