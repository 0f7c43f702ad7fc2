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

_FURTHEST_SCORE = 8  # Much further out, the normal probability rounds to 1.


@attrs.frozen(eq=False)
class RandomEffects:
    """Normal effects at each level of a nest, which add up to scores with a variance of 1.

    Attributes:
        factors: Matrices (level, variable, variable) that turn independent standard normal draws
            into each level's effects.
    """

    factors: Array

    @classmethod
    def of(cls, covariances: Array) -> RandomEffects:
        """Factor each level's covariance matrix, after scaling the total variances to 1.

        Args:
            covariances: The components (level, variable, variable). If a matrix is impossible, its
                variances are kept and its correlations give way.
        """
        variances = np.diagonal(covariances, axis1=1, axis2=2).clip(0)
        total_sd = np.sqrt(variances.sum(axis=0))
        total_sd = np.where(total_sd > 0, total_sd, 1.0)
        eigenvalues, eigenvectors = np.linalg.eigh(covariances / np.outer(total_sd, total_sd))
        roots = eigenvectors * np.sqrt(eigenvalues.clip(0))[:, None]
        # Dropping negative eigenvalues changes the variances, so each row is scaled back.
        row_lengths = np.maximum(np.linalg.norm(roots, axis=2), 1e-300)
        rescaling = np.sqrt(variances) / total_sd / row_lengths
        return cls(roots * rescaling[..., None])

    def scores(
        self,
        units: Sequence[Codes],
        generator: np.random.Generator,
        surveys: tuple[int, ...] = (),
        correlation: Array | None = None,
    ) -> Array:
        """Draw a score for each row and variable.

        Args:
            units: Each row's unit at each level, outermost first.
            generator: The source of random numbers.
            surveys: The shape of a batch of independent surveys. By default there is just one.
            correlation: The correlations among the outermost units, if they are not independent.

        Returns:
            Standard normal scores (*surveys, row, variable).
        """
        row_count = len(units[0])
        variable_count = self.factors.shape[1]
        scores = np.zeros((*surveys, row_count, variable_count))
        for level, (factor, codes) in enumerate(zip(self.factors, units, strict=True)):
            unit_count = codes.max() + 1
            effects = generator.standard_normal((*surveys, unit_count, variable_count))
            if level == 0 and correlation is not None:
                effects = np.linalg.cholesky(correlation) @ effects
            scores += (effects @ factor.T)[..., codes, :]
        return scores


def values_at_scores(variation: SpatialVariation, name: str, scores: Array) -> Array:
    """Return the quantiles of the input ``name`` that match these standard normal scores."""
    from scipy.special import ndtr

    probabilities = ndtr(scores.clip(-_FURTHEST_SCORE, _FURTHEST_SCORE))
    return variation.draw([name], probabilities[:, None])[name]
