"""Simulating the occasions of a survey whose patches are not normal on any scale."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import attrs
import numpy as np

from stt_core import Occasions, SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_methods.numerics.random_effects import RandomEffects, values_at_scores
from stt_methods.surveys.scores import Quantiles, grouped_components
from stt_methods.surveys.transformed import TransformedNormal


@attrs.frozen(eq=False)
class YearByYear:
    """How much of a patch's rank among the others lasts from one occasion to the next.

    Attributes:
        estimate: The estimated variation among patches.
        passing_levels: The levels whose effects are new on each occasion.
    """

    estimate: SpatialVariation
    passing_levels: Collection[str]

    @cached_property
    def quantiles(self) -> Quantiles:
        """The estimate's quantiles."""
        return Quantiles.of(dict.fromkeys(self.estimate.names, self.estimate))

    @cached_property
    def score_effects(self) -> RandomEffects:
        """The effects on the patches' normal scores: those that last, then those that pass."""
        lasting = [level for level in self.estimate.levels if level not in self.passing_levels]
        passing = [level for level in self.estimate.levels if level in self.passing_levels]
        return self.quantiles.score_effects(grouped_components(self.estimate, [lasting, passing]))

    def occasions_for(
        self, patches: SpatialVariation, regional_means: SpatialVariation | None
    ) -> Occasions:
        """Return an ``Occasions`` that simulates these patches through time.

        Args:
            patches: The variation among patches: the estimate, or a draw.
            regional_means: How the regional means vary among occasions, if the fit says so.
        """
        return _InTime(self, patches, regional_means)


@attrs.frozen(eq=False)
class _InTime(Occasions):
    """The patches have one distribution, which each occasion multiplies.

    A variable that can be negative is shifted instead.
    """

    persistence: YearByYear
    patches: SpatialVariation
    fitted_regional_means: SpatialVariation | None

    @property
    def names(self) -> tuple[str, ...]:
        return self.patches.names

    @cached_property
    def _is_multiplied(self) -> Sequence[bool]:
        """Whether each variable is never negative, and not always 0."""
        quantiles = self.persistence.quantiles.table
        lowest = quantiles[:, 0]
        highest = quantiles[:, -1]
        return list((lowest >= 0) & (highest > 0))

    @cached_property
    def _regional_means(self) -> SpatialVariation:
        """The fit's own; or else lognormal or normal, with the variance that the occasions add."""
        if self.fitted_regional_means is not None:
            return self.fitted_regional_means
        means_by_name = [self.patches.mean_of(name) for name in self.names]
        means = np.stack(np.broadcast_arrays(*means_by_name), axis=-1)
        covariance = self._occasion_covariance(means)
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        log_means = np.log(np.where(self._is_multiplied, means, 1)) - variances / 2
        link_means = np.where(self._is_multiplied, log_means, means)
        links: dict[str, str | None] = {}
        for name, is_multiplied in zip(self.names, self._is_multiplied, strict=True):
            links[name] = "log" if is_multiplied else None
        among = covariance[..., None, :, :]  # There is a single stratum.
        return TransformedNormal(links, link_means[..., None, :], np.ones(1), among, 0 * among)

    def _occasion_covariance(self, means: Array) -> Array:
        """Return the covariance that occasions add, on logs for variables that they multiply."""
        over_occasions = self.patches.over_occasions()
        is_multiplied = self._is_multiplied
        covariance = np.zeros((*means.shape, len(self.names)))
        for i, j in np.ndindex(covariance.shape[-2:]):
            spatial = self.patches.covariance_of(self.names[i], self.names[j])
            added = over_occasions.covariance_of(self.names[i], self.names[j]) - spatial
            if is_multiplied[i] and is_multiplied[j]:
                mean_product = spatial + means[..., i] * means[..., j]
                added = np.log1p((added / mean_product).clip(-0.99))
            elif is_multiplied[i]:
                added = added / means[..., i]
            elif is_multiplied[j]:
                added = added / means[..., j]
            covariance[..., i, j] = added
        # A difference of covariances may be indefinite, so any negative eigenvalue is set to 0.
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        return np.asarray((eigenvectors * eigenvalues.clip(0)[..., None, :]) @ eigenvectors.mT)

    def values(self, lasting: Array, shared: Array, passing: Array) -> dict[str, Array]:
        from scipy.special import ndtri

        lasting_factor, passing_factor = self.persistence.score_effects.factors
        scores = lasting_factor @ ndtri(lasting.T) + passing_factor @ ndtri(passing.T)
        regional_means = self._regional_means.draw(self.names, shared)
        by_name = {}
        for index, name in enumerate(self.names):
            values = values_at_scores(self.patches, name, scores[index])
            long_run_mean = self.patches.mean_of(name)[..., None]
            if self._is_multiplied[index]:
                by_name[name] = values * regional_means[name] / np.maximum(long_run_mean, 1e-300)
            else:
                by_name[name] = values + regional_means[name] - long_run_mean
        return by_name
