"""Simulating nested random effects, for landscapes, for planned surveys and for checks of fit.

Each level adds a normal effect to a score, and the score then picks a value from the variable's own
distribution. So that distribution is exact, whatever its shape, while the levels' shares and the
covariances are approximate on the natural scale.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from stt_core import SpatialVariation
from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array


@attrs.frozen(eq=False)
class RandomEffects:
    """``factors`` (level, variable, variable) turn independent normals into each level's effects.

    The effects add up to scores with a variance of 1.
    """

    factors: Array

    @classmethod
    def of(cls, covariances: Array) -> RandomEffects:
        """Factor each level's covariances. The variances stay, even if the rest is impossible."""
        variances = np.diagonal(covariances, axis1=1, axis2=2).clip(0)
        total = np.sqrt(variances.sum(axis=0))
        total = np.where(total > 0, total, 1.0)
        values, vectors = np.linalg.eigh(covariances / np.outer(total, total))
        roots = vectors * np.sqrt(values.clip(0))[:, None]
        lengths = np.maximum(np.linalg.norm(roots, axis=2), 1e-300)
        return cls(roots * (np.sqrt(variances) / total / lengths)[..., None])

    def scores(
        self,
        units: Sequence[Codes],
        generator: np.random.Generator,
        surveys: tuple[int, ...] = (),
        correlation: Array | None = None,
    ) -> Array:
        """Draw scores (*surveys, row, variable), given each row's unit at each level.

        ``correlation`` is that among the outermost units, if they are not independent.
        """
        scores = np.zeros((*surveys, len(units[0]), self.factors.shape[1]))
        for level, (factor, codes) in enumerate(zip(self.factors, units, strict=True)):
            effects = generator.standard_normal((*surveys, codes.max() + 1, len(factor)))
            if level == 0 and correlation is not None:
                effects = np.linalg.cholesky(correlation) @ effects
            scores += (effects @ factor.T)[..., codes, :]
        return scores


def values_at_scores(variation: SpatialVariation, name: str, scores: Array) -> Array:
    """Give one input's quantiles at standard normal scores."""
    from scipy.special import ndtr

    return variation.draw([name], ndtr(scores.clip(-8, 8))[:, None])[name]
