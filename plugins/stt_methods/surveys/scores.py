"""Giving nested normal scores any distribution, with the covariances that each level should have.

This is the "normal to anything" method of Cario & Nelson (1997). The correlation that two scores
need is found from Mehler's expansion, in Hermite polynomials, of the values' own covariance.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import attrs
import numpy as np

from stt_core import SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_methods.numerics.random_effects import RandomEffects, values_at_scores

_SCORES = np.linspace(-6, 6, 1201)
_HERMITE_TERMS = 30
_TRIAL_CORRELATIONS = 401


@attrs.frozen(eq=False)
class Quantiles:
    """Each variable's quantiles.

    Attributes:
        table: The values (variable, score) at evenly spaced normal scores, from the lowest up.
    """

    table: Array

    @classmethod
    def of(cls, distributions: Mapping[str, SpatialVariation]) -> Quantiles:
        """Tabulate each variable's distribution, given by its name."""
        table = [
            values_at_scores(distribution, name, _SCORES)
            for name, distribution in distributions.items()
        ]
        return cls(np.sort(table))

    def values_at(self, index: int, scores: Array) -> Array:
        """Return the values of the variable with this index, at any normal scores."""
        return np.asarray(np.interp(scores, _SCORES, self.table[index]))

    @cached_property
    def _hermite_coefficients(self) -> Array:
        """The coefficients (variable, term) of the orthonormal Hermite polynomials.

        Each variable's are scaled to a length of 1.
        """
        weights = np.exp(-(_SCORES**2) / 2)
        norms = np.sqrt(np.cumprod(np.arange(1.0, _HERMITE_TERMS + 1)))
        polynomials = np.polynomial.hermite_e.hermevander(_SCORES, _HERMITE_TERMS)[:, 1:] / norms
        means = self.table @ weights / weights.sum()
        deviations = self.table - means[:, None]
        coefficients = (deviations * weights) @ polynomials
        lengths = np.linalg.norm(coefficients, axis=1, keepdims=True)
        return np.asarray(coefficients / np.maximum(lengths, 1e-300))

    def score_effects(self, components: Array) -> RandomEffects:
        """Find the random effects on the scores that give the values these covariance components.

        Args:
            components: On the natural scale (level, variable, variable), outermost level first.
        """
        totals = np.cumsum(components, axis=0)
        sd = np.sqrt(np.maximum(np.diag(totals[-1]), 1e-300))
        score_totals = np.zeros(totals.shape)
        for i, j in combinations_with_replacement(range(len(sd)), 2):
            correlations = totals[:, i, j] / (sd[i] * sd[j])
            score_correlations = self._score_correlations(i, j, correlations)
            score_totals[:, i, j] = score_correlations
            score_totals[:, j, i] = score_correlations
        return RandomEffects.of(np.diff(score_totals, axis=0, prepend=0))

    def _score_correlations(self, first: int, second: int, correlations: Array) -> Array:
        """Return the correlations of two variables' scores that give their values these ones."""
        lowest = 0 if first == second else -1
        trials = np.linspace(lowest, 1, _TRIAL_CORRELATIONS)
        # The values' correlation is a power series in the scores', with no constant term.
        products = self._hermite_coefficients[first] * self._hermite_coefficients[second]
        reached = np.polynomial.polynomial.polyval(trials, [0, *products])
        reached = np.maximum.accumulate(reached)  # To be inverted, it must never fall.
        return np.asarray(np.interp(correlations, reached, trials))


def grouped_components(variation: SpatialVariation, groups: Sequence[Sequence[str]]) -> Array:
    """Return the natural components (group, variable, variable), summed over groups of levels."""
    names = variation.names
    components = np.zeros((len(groups), len(names), len(names)))
    for group, i, j in np.ndindex(components.shape):
        by_level = [
            variation.level_covariance(level, names[i], names[j]) for level in groups[group]
        ]
        components[group, i, j] = sum(by_level)
    return components
