"""Variation that is normal on a link scale within each of some strata."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import Occasions, Rule, SpatialVariation
from stt_core.toolkit.distributions import (
    Array,
    check_rule_size,
    normal_nodes,
    product_rule,
    shifted_and_stretched,
)
from stt_core.toolkit.formulas import Values
from stt_methods.surveys.links import natural_mean, natural_moments


def mixture_moments(
    means: Array, shares: Array, totals: Array, links: Sequence[str | None]
) -> tuple[Array, Array]:
    """Do as ``natural_moments`` does within each stratum, and put the strata first as a level."""
    own, within = natural_moments(means, totals, links)
    mean = shares @ own
    gaps = own - mean[..., None, :]
    among = (gaps.mT * shares @ gaps)[..., None, :, :]
    return mean, np.concatenate([among, np.einsum("s,...slij->...lij", shares, within)], axis=-3)


def _factor(covariance: Array) -> Array:
    """Give a Cholesky factor, also where a variance is 0 or a correlation perfect."""
    jitter = (1e-12 * covariance + 1e-200) * np.eye(covariance.shape[-1])
    return np.asarray(np.linalg.cholesky(np.nan_to_num(covariance) + jitter))


def _in_own_stratum(values: Array, strata: Any) -> Array:
    """Pick each point's value from (..., stratum, point), where either axis may have length 1."""
    if values.shape[-2] == 1:
        return values[..., 0, :]
    return values[..., strata, np.arange(len(strata)) % values.shape[-1]]


def _strata_and_scores(shares: Array, uniforms: Array) -> tuple[Any, Array]:
    """Let each point's first uniform pick its stratum. What is left of that is uniform again."""
    from scipy.special import ndtri

    edges = np.append(0, np.cumsum(shares))
    strata = np.searchsorted(edges[1:-1], uniforms[:, 0])
    first = (uniforms[:, 0] - edges[strata]) / shares[strata]
    return strata, ndtri(np.vstack([first, *uniforms.T[1:]]).clip(1e-15, 1 - 1e-15))


@attrs.frozen(eq=False)
class TransformedNormal(SpatialVariation):
    """A patch's value is its link's inverse, averaged over whatever varies within the patch.

    Attributes:
        links: Each input's.
        means, shares: Each stratum's means (..., stratum, variable) on the link scale, and its
            share of the area.
        among, within: The covariances (..., stratum, variable, variable) among patches and within
            them. Strata that are alike have one entry between them.
        moved_to: The mean and the variance of each input that a closure has moved.
    """

    links: Mapping[str, str | None]
    means: Array
    shares: Array
    among: Array
    within: Array
    moved_to: Mapping[str, tuple[Any, Any]] = attrs.field(factory=dict)

    vectorised = True
    is_shifted_by_closures = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.links)

    @property
    def has_distribution(self) -> bool:
        return True

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        totals = np.stack([self.among, self.among + self.within], axis=-3)
        mean, parts = mixture_moments(self.means, self.shares, totals, list(self.links.values()))
        return mean, parts[..., :2, :, :].sum(axis=-3)

    def _own(self, name: str) -> tuple[Array, Array]:
        at = self.names.index(name)
        (means, covariance) = self._moments
        return means[..., at], np.maximum(covariance[..., at, at], 0)

    def mean_of(self, name: str) -> Array:
        return np.asarray(self.moved_to.get(name, self._own(name))[0])

    def covariance_of(self, first: str, second: str) -> Array:
        covariance = self._moments[1][..., self.names.index(first), self.names.index(second)]
        for name in (first, second):
            if name in self.moved_to:
                ratio = self.moved_to[name][1] / np.maximum(self._own(name)[1], 1e-300)
                covariance = covariance * np.sqrt(ratio)
        return np.asarray(covariance)

    def _values(self, names: Sequence[str], strata: Any, scores: Array) -> dict[str, Array]:
        """Give each point's values, from its stratum and its independent scores (name, point)."""
        chosen = [self.names.index(name) for name in names]
        effects = _factor(self.among[..., chosen, :][..., chosen]) @ scores
        values = {}
        for row, (name, at) in enumerate(zip(names, chosen, strict=True)):
            predictor = self.means[..., strata, at] + _in_own_stratum(effects[..., row, :], strata)
            within = _in_own_stratum(self.within[..., at, at, None], strata)
            own = natural_mean(predictor, within, self.links[name])
            if name in self.moved_to:
                own = shifted_and_stretched(own, *self._own(name), *self.moved_to[name])
            values[name] = own
        return values

    def rule(self, names: Sequence[str], size: int) -> Rule:
        check_rule_size(len(self.shares) * size ** len(names), names)
        axes = []
        for name in names:
            at = self.names.index(name)
            sd = np.sqrt(np.nanmedian(self.among[..., at, at].max(axis=-1)))
            if self.links[name] in ("log", "log1p"):
                upper_tail = round(2 * float(sd), 1)
            else:
                upper_tail = 0.0
            nodes, weights = normal_nodes(size, upper_tail)
            axes.append(Rule({name: nodes}, weights))
        grid = product_rule(axes, size)
        strata = np.repeat(range(len(self.shares)), len(grid.weights))
        scores = np.tile([grid.points[name] for name in names], len(self.shares))
        return Rule(
            self._values(names, strata, scores), np.outer(self.shares, grid.weights).ravel()
        )

    def draw(self, names: Sequence[str], uniforms: Array) -> dict[str, Array]:
        return self._values(names, *_strata_and_scores(self.shares, uniforms))

    def rescaled(self, means: Values, variances: Values) -> TransformedNormal:
        moved = {name: (means[name], variances[name]) for name in means}
        return attrs.evolve(self, moved_to={**self.moved_to, **moved})

    def map_settings(self, change: Callable[[str, Any], Any]) -> TransformedNormal:
        def each(label: str, axes: int) -> Array:
            array = getattr(self, label)
            shape = array.shape[-axes:]
            labels = {at: "_".join([label, *map(str, at)]) for at in np.ndindex(shape)}
            entries = np.broadcast_arrays(*(change(labels[at], array[..., *at]) for at in labels))
            return np.stack(entries, axis=-1).reshape(*entries[0].shape, *shape)

        arrays: dict[str, Any] = {
            label: each(label, axes) for label, axes in (("means", 2), ("among", 3), ("within", 3))
        }
        moved = {
            name: (change(name, mean), change(f"{name}_variance", variance))
            for name, (mean, variance) in self.moved_to.items()
        }
        return attrs.evolve(self, moved_to=moved, **arrays)

    def describe(self) -> dict[str, Any]:
        count = len(self.shares)
        words = "the mixed model's distribution" + (
            f" in each of {count} strata" if count > 1 else ""
        )
        return {
            "kind": "TransformedNormal",
            "links": dict(self.links),
            "strata": count,
            "in_words": words,
        }


@attrs.frozen(eq=False)
class EffectsInTime(Occasions):
    """The same, with the covariance among patches in three parts, as ``Occasions`` has them."""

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
        return [_factor(one) for one in (self.lasting, self.shared, self.passing)]

    def values(self, lasting: Array, shared: Array, passing: Array) -> dict[str, Array]:
        from scipy.special import ndtri

        strata, scores = _strata_and_scores(self.shares, lasting)
        each = zip(self._factors, (scores, ndtri(shared.T), ndtri(passing.T)), strict=True)
        effects = np.asarray(sum(factor @ own for factor, own in each))
        values = {}
        for at, (name, link) in enumerate(self.links.items()):
            predictor = self.means[..., strata, at] + _in_own_stratum(effects[..., at, :], strata)
            within = _in_own_stratum(self.within[..., at, at, None], strata)
            values[name] = natural_mean(predictor, within, link)
        return values
