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
_TERMS = 30


@attrs.frozen(eq=False)
class Quantiles:
    """Each variable's values (variable, score) at evenly spaced normal scores."""

    table: Array

    @classmethod
    def of(cls, laws: Mapping[str, SpatialVariation]) -> Quantiles:
        """Tabulate each variable's own distribution."""
        return cls(np.sort([values_at_scores(law, name, _SCORES) for name, law in laws.items()]))

    def at(self, variable: int, scores: Array) -> Array:
        """Give one variable's values at any scores."""
        return np.asarray(np.interp(scores, _SCORES, self.table[variable]))

    @cached_property
    def _expansions(self) -> Array:
        """The coefficients (variable, term) of the orthonormal polynomials, at a length of 1."""
        weights = np.exp(-(_SCORES**2) / 2)
        norms = np.sqrt(np.cumprod(np.arange(1.0, _TERMS + 1)))
        polynomials = np.polynomial.hermite_e.hermevander(_SCORES, _TERMS)[:, 1:] / norms
        centred = self.table - (self.table @ weights / weights.sum())[:, None]
        found = centred * weights @ polynomials
        return np.asarray(found / np.maximum(np.linalg.norm(found, axis=1, keepdims=True), 1e-300))

    def effects(self, components: Array) -> RandomEffects:
        """Find the scores' effects that give the values these components (level, variable, ...)."""
        totals = np.cumsum(components, axis=0)
        sd = np.sqrt(np.maximum(np.diag(totals[-1]), 1e-300))
        needed = np.zeros(totals.shape)
        for i, j in combinations_with_replacement(range(len(sd)), 2):
            trials = np.linspace(0 if i == j else -1, 1, 401)
            products = [0, *self._expansions[i] * self._expansions[j]]
            reached = np.maximum.accumulate(np.polynomial.polynomial.polyval(trials, products))
            wanted = totals[:, i, j] / (sd[i] * sd[j])
            needed[:, i, j] = needed[:, j, i] = np.interp(wanted, reached, trials)
        return RandomEffects.of(np.diff(needed, axis=0, prepend=0))


def components_of(variation: SpatialVariation, groups: Sequence[Sequence[str]]) -> Array:
    """Add up the natural components (group, variable, variable) of each group of levels."""
    names = variation.names
    found = np.zeros((len(groups), *[len(variation.names)] * 2))
    for at, i, j in np.ndindex(found.shape):
        found[at, i, j] = sum(variation.level_covariance(k, names[i], names[j]) for k in groups[at])
    return found
