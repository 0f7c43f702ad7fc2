"""Playing out the occasions of a survey whose patches are not normal on any scale."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import attrs
import numpy as np

from stt_core import Occasions, SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_methods.numerics.random_effects import RandomEffects, values_at_scores
from stt_methods.surveys.scores import Quantiles, components_of
from stt_methods.surveys.transformed import TransformedNormal


@attrs.frozen(eq=False)
class YearByYear:
    """How much of a patch's place in the ``estimate`` lasts. The ``passing`` levels do not."""

    estimate: SpatialVariation
    passing: Collection[str]

    @cached_property
    def quantiles(self) -> Quantiles:
        """Those of the estimate."""
        return Quantiles.of(dict.fromkeys(self.estimate.names, self.estimate))

    @cached_property
    def scores(self) -> RandomEffects:
        """The effects that last, and those that pass."""
        levels = self.estimate.levels
        groups = [[one for one in levels if (one in self.passing) == is_new] for is_new in (0, 1)]
        return self.quantiles.effects(components_of(self.estimate, groups))

    def at(self, patches: SpatialVariation, years: SpatialVariation | None) -> Occasions:
        """Play out the estimate, or a draw. ``years`` are any regional means of its own."""
        return _InTime(self, patches, years)


@attrs.frozen(eq=False)
class _InTime(Occasions):
    """The patches have one distribution, which each occasion multiplies or, if it must, shifts."""

    structure: YearByYear
    patches: SpatialVariation
    own_years: SpatialVariation | None

    @property
    def names(self) -> tuple[str, ...]:
        return self.patches.names

    @cached_property
    def _is_positive(self) -> Sequence[bool]:
        table = self.structure.quantiles.table
        return list((table[:, 0] >= 0) & (table[:, -1] > 0))

    @cached_property
    def _years(self) -> SpatialVariation:
        """Lognormal or normal regional means, with the variance that the occasions add."""
        if self.own_years is not None:
            return self.own_years
        patches = self.patches
        total = self.patches.over_occasions()
        is_log = self._is_positive
        means = np.stack(np.broadcast_arrays(*map(patches.mean_of, self.names)), axis=-1)
        added = np.zeros((*means.shape, len(is_log)))
        for i, j in np.ndindex(added.shape[-2:]):
            spatial = patches.covariance_of(self.names[i], self.names[j])
            own = total.covariance_of(self.names[i], self.names[j]) - spatial
            if is_log[i] and is_log[j]:
                own = np.log1p((own / (spatial + means[..., i] * means[..., j])).clip(-0.99))
            else:
                own = own / means[..., i] ** is_log[i] / means[..., j] ** is_log[j]
            added[..., i, j] = own
        values, vectors = np.linalg.eigh(added)
        added = (vectors * values.clip(0)[..., None, :] @ vectors.mT)[..., None, :, :]
        logs = np.log(np.where(is_log, means, 1)) - np.diagonal(added[..., 0, :, :], 0, -2, -1) / 2
        links = {name: "log" if one else None for name, one in zip(self.names, is_log, strict=True)}
        centre = np.where(is_log, logs, means)[..., None, :]
        return TransformedNormal(links, centre, np.ones(1), added, 0 * added)

    def values(self, lasting: Array, shared: Array, passing: Array) -> dict[str, Array]:
        from scipy.special import ndtri

        kept, new = self.structure.scores.factors
        scores = kept @ ndtri(lasting.T) + new @ ndtri(passing.T)
        regional = self._years.draw(self.names, shared)
        values = {}
        for name, own, is_positive in zip(self.names, scores, self._is_positive, strict=True):
            value = values_at_scores(self.patches, name, own)
            mean = self.patches.mean_of(name)
            if is_positive:
                values[name] = value * regional[name] / np.maximum(mean[..., None], 1e-300)
            else:
                values[name] = value + regional[name] - mean[..., None]
        return values
