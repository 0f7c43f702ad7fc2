"""Variation that is normal on a link scale within each of some strata."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core import Occasions, Rule, SpatialVariation
from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import (
    Array,
    check_rule_size,
    normal_nodes,
    product_rule,
    shifted_and_stretched,
)
from stt_core.toolkit.formulas import Values
from stt_methods.surveys.links import natural_mean, natural_moments


def stratified_moments(
    means: Array, shares: Array, totals: Array, links: Sequence[str | None]
) -> tuple[Array, Array]:
    """Apply ``natural_moments`` within each stratum, and pool the strata by their shares.

    Returns:
        The natural means (..., variable) and components (..., level, variable, variable). The
        variation among the strata comes first, as a level of its own.
    """
    stratum_means, stratum_components = natural_moments(means, totals, links)
    mean = shares @ stratum_means
    deviations = stratum_means - mean[..., None, :]
    among_strata = (deviations.mT * shares) @ deviations
    within_strata = np.einsum("s,...slij->...lij", shares, stratum_components)
    return mean, np.concatenate([among_strata[..., None, :, :], within_strata], axis=-3)


def _cholesky_factor(covariance: Array) -> Array:
    """Return a Cholesky factor, also where a variance is 0 or a correlation perfect."""
    jitter = (1e-12 * covariance + 1e-200) * np.eye(covariance.shape[-1])
    return np.asarray(np.linalg.cholesky(np.nan_to_num(covariance) + jitter))


def _in_own_stratum(values: Array, strata: Codes) -> Array:
    """Pick each point's value from (..., stratum, point), where either axis may have length 1."""
    if values.shape[-2] == 1:
        return values[..., 0, :]
    points = np.arange(len(strata)) % values.shape[-1]
    return values[..., strata, points]


def _strata_and_scores(shares: Array, uniforms: Array) -> tuple[Codes, Array]:
    """Turn uniforms (point, name) into each point's stratum, and normal scores (name, point).

    A point's first uniform picks its stratum. Its place within that stratum's share is uniform
    again, and gives the first score.
    """
    from scipy.special import ndtri

    edges = np.append(0, np.cumsum(shares))
    strata = np.searchsorted(edges[1:-1], uniforms[:, 0])
    place_in_stratum = (uniforms[:, 0] - edges[strata]) / shares[strata]
    probabilities = np.vstack([place_in_stratum, *uniforms.T[1:]])
    return strata, ndtri(probabilities.clip(1e-15, 1 - 1e-15))


def _patch_values(
    link: str | None, means: Array, effects: Array, variance_within: Array, strata: Codes
) -> Array:
    """Return one input's natural values (..., point).

    Args:
        link: The input's link.
        means: Its means on that scale (..., stratum).
        effects: The effect (..., stratum, point) that each point would have in each stratum.
        variance_within: The variance within a patch (..., stratum), which is averaged over.
        strata: Each point's stratum.
    """
    predictor = means[..., strata] + _in_own_stratum(effects, strata)
    variance = _in_own_stratum(variance_within[..., None], strata)
    return natural_mean(predictor, variance, link)


class _MeanAndVariance(NamedTuple):
    mean: Any
    variance: Any


@attrs.frozen(eq=False)
class TransformedNormal(SpatialVariation):
    """A patch's value is its link's inverse, averaged over whatever varies within the patch.

    Attributes:
        links: Each input's link.
        means: Each stratum's means (..., stratum, variable), on the link scales.
        shares: Each stratum's share of the area.
        among, within: The covariances (..., stratum, variable, variable) among patches and within
            them. If the strata are alike, their axis has a length of 1.
        moved_to: The mean and the variance of each input that a closure has moved.
    """

    links: Mapping[str, str | None]
    means: Array
    shares: Array
    among: Array
    within: Array
    moved_to: Mapping[str, _MeanAndVariance] = attrs.field(factory=dict)

    vectorised = True
    is_shifted_by_closures = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.links)

    @property
    def has_distribution(self) -> bool:
        return True

    @cached_property
    def _natural_moments(self) -> tuple[Array, Array]:
        """The patches' means and covariance matrix, before any closure moves them."""
        totals = np.stack([self.among, self.among + self.within], axis=-3)
        links = list(self.links.values())
        means, components = stratified_moments(self.means, self.shares, totals, links)
        # The components are among strata, among patches and, left out here, within patches.
        return means, components[..., :2, :, :].sum(axis=-3)

    def _unmoved(self, name: str) -> _MeanAndVariance:
        index = self.names.index(name)
        means, covariance = self._natural_moments
        return _MeanAndVariance(means[..., index], np.maximum(covariance[..., index, index], 0))

    def mean_of(self, name: str) -> Array:
        if name in self.moved_to:
            return np.asarray(self.moved_to[name].mean)
        return np.asarray(self._unmoved(name).mean)

    def covariance_of(self, first: str, second: str) -> Array:
        _, matrix = self._natural_moments
        covariance = matrix[..., self.names.index(first), self.names.index(second)]
        for name in (first, second):
            if name in self.moved_to:
                unmoved_variance = np.maximum(self._unmoved(name).variance, 1e-300)
                covariance = covariance * np.sqrt(self.moved_to[name].variance / unmoved_variance)
        return np.asarray(covariance)

    def _values(self, names: Sequence[str], strata: Codes, scores: Array) -> dict[str, Array]:
        """Return each point's values, from its stratum and its independent scores (name, point)."""
        indices = [self.names.index(name) for name in names]
        covariance = self.among[..., indices, :][..., indices]
        effects = _cholesky_factor(covariance) @ scores
        by_name = {}
        for row, name in enumerate(names):
            index = indices[row]
            values = _patch_values(
                self.links[name],
                self.means[..., index],
                effects[..., row, :],
                self.within[..., index, index],
                strata,
            )
            if name in self.moved_to:
                values = shifted_and_stretched(values, *self._unmoved(name), *self.moved_to[name])
            by_name[name] = values
        return by_name

    def rule(self, names: Sequence[str], size: int) -> Rule:
        stratum_count = len(self.shares)
        check_rule_size(stratum_count * size ** len(names), names)
        grid = product_rule([self._score_rule(name, size) for name in names], size)
        # Every stratum gets the whole grid of scores.
        strata = np.repeat(np.arange(stratum_count), len(grid.weights))
        scores = np.tile([grid.points[name] for name in names], stratum_count)
        weights = np.outer(self.shares, grid.weights).ravel()
        return Rule(self._values(names, strata, scores), weights)

    def _score_rule(self, name: str, size: int) -> Rule:
        """Return a rule for one input's normal score. For a log link it reaches further up."""
        upper_tail = 0.0
        if self.links[name] in ("log", "log1p"):
            index = self.names.index(name)
            largest_variance = self.among[..., index, index].max(axis=-1)
            sd = np.sqrt(np.nanmedian(largest_variance))
            upper_tail = round(2 * float(sd), 1)
        nodes, weights = normal_nodes(size, upper_tail)
        return Rule({name: nodes}, weights)

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        strata, scores = _strata_and_scores(self.shares, uniforms)
        return self._values(names, strata, scores)

    def rescaled(self, means: Values, variances: Values) -> TransformedNormal:
        moved_to = dict(self.moved_to)
        for name in means:
            moved_to[name] = _MeanAndVariance(means[name], variances[name])
        return attrs.evolve(self, moved_to=moved_to)

    def map_settings(self, change: Callable[[str, Any], Any]) -> TransformedNormal:
        means = _map_elements(change, "means", self.means, axis_count=2)
        among = _map_elements(change, "among", self.among, axis_count=3)
        within = _map_elements(change, "within", self.within, axis_count=3)
        moved_to = {}
        for name, moments in self.moved_to.items():
            mean = change(name, moments.mean)
            variance = change(f"{name}_variance", moments.variance)
            moved_to[name] = _MeanAndVariance(mean, variance)
        return attrs.evolve(self, means=means, among=among, within=within, moved_to=moved_to)

    def describe(self) -> dict[str, Any]:
        stratum_count = len(self.shares)
        in_words = "the mixed model's distribution"
        if stratum_count > 1:
            in_words += f" in each of {stratum_count} strata"
        return {
            "kind": "TransformedNormal",
            "links": dict(self.links),
            "strata": stratum_count,
            "in_words": in_words,
        }


def _map_elements(
    change: Callable[[str, Any], Any], name: str, array: Array, axis_count: int
) -> Array:
    """Pass each element on an array's last axes through ``change``, labelled as in ``name_0_1``."""
    shape = array.shape[-axis_count:]
    changed = []
    for position in np.ndindex(shape):
        label = "_".join([name, *map(str, position)])
        changed.append(change(label, array[..., *position]))
    elements = np.broadcast_arrays(*changed)
    batch_shape = elements[0].shape
    return np.stack(elements, axis=-1).reshape(*batch_shape, *shape)


@attrs.frozen(eq=False)
class EffectsInTime(Occasions):
    """A ``TransformedNormal`` whose covariance among patches is split as ``Occasions`` needs.

    Attributes:
        links, means, shares, within: As for ``TransformedNormal``.
        lasting: The covariance of the effects that each patch keeps.
        shared: That of the effects which all patches share on one occasion.
        passing: That of the effects which are new in each patch on each occasion.
    """

    links: Mapping[str, str | None]
    means: Array
    shares: Array
    lasting: Array
    shared: Array
    passing: Array
    within: Array

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.links)

    @cached_property
    def _factors(self) -> list[Array]:
        covariances = (self.lasting, self.shared, self.passing)
        return [_cholesky_factor(covariance) for covariance in covariances]

    def values(self, lasting: Array, shared: Array, passing: Array) -> dict[str, Array]:
        from scipy.special import ndtri

        strata, lasting_scores = _strata_and_scores(self.shares, lasting)
        lasting_factor, shared_factor, passing_factor = self._factors
        effects = (
            lasting_factor @ lasting_scores
            + shared_factor @ ndtri(shared.T)
            + passing_factor @ ndtri(passing.T)
        )
        by_name = {}
        for index, (name, link) in enumerate(self.links.items()):
            means = self.means[..., index]
            variance = self.within[..., index, index]
            by_name[name] = _patch_values(link, means, effects[..., index, :], variance, strata)
        return by_name
