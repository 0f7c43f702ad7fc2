"""The densities behind counts, with no assumption about their distribution.

This is the nonparametric maximum likelihood estimate of a mixing distribution (Kiefer & Wolfowitz
1956), found by the EM algorithm on a fixed grid of densities (Laird 1978).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import Check, Declaration, Finding, Nested, SpatialVariation
from stt_core.toolkit import (
    Array,
    Codes,
    Numbers,
    Points,
    Values,
    add_citations,
    add_warnings,
    cited_in,
    lacking_a_tail,
    spell,
    with_inputs,
)
from stt_methods.surveys import labels
from stt_methods.surveys.checked import with_checks
from stt_methods.surveys.counted import GRID_SIZES, CountedPatches
from stt_methods.surveys.empirical import with_moments
from stt_methods.surveys.finding import ComponentsFinding
from stt_methods.surveys.mixed_finding import MixedFinding
from stt_methods.surveys.patches import ratio, totals
from stt_methods.surveys.references import REFERENCES
from stt_methods.surveys.settings import SurveySettings

_MOST_ITERATIONS, _SETTLED = 500, 2e-3


def mixing_weights(likelihoods: Array, repeats: Array) -> Array:
    """Give the grid's weights (batch, point), from how often each unit (batch, unit) is counted."""
    shares = repeats / repeats.sum(axis=1, keepdims=True)
    weights = np.full((len(repeats), likelihoods.shape[1]), 1 / likelihoods.shape[1])
    going = np.arange(len(repeats))
    for _ in range(_MOST_ITERATIONS):
        gains = shares[going] / np.maximum(weights[going] @ likelihoods.T, 1e-300) @ likelihoods
        weights[going] *= gains
        # At the maximum no density gains, and the largest gain bounds what each unit has left.
        if not (going := going[gains.max(axis=1) > 1 + _SETTLED]).size:
            break
    return weights


class _Mixture(Points):
    """The grid's densities, with their weights."""

    def describe(self) -> dict[str, Any]:
        return {"kind": "nonparametric mixture", "name": " and ".join(self.names)}


@attrs.frozen(eq=False)
class MixtureFinding(Finding):
    """A survey of counts whose variation is the mixture.

    Attributes:
        lognormal: Its lognormal fit, which supplies the sampling error within each patch.
        reasons: Why the mixture was used, if the user did not ask for it.
    """

    settings: SurveySettings
    lognormal: ComponentsFinding | MixedFinding
    reasons: Sequence[str] = ()

    vectorised = True

    @property
    def units(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.lognormal.units

    @cached_property
    def _counted(self) -> CountedPatches:
        return self.lognormal.counted()

    @cached_property
    def _grid(self) -> tuple[Array, Array, Codes]:
        """The densities (variable, point); the distinct likelihoods at them; and each patch's."""
        from scipy.special import xlogy

        own, size = self._counted, GRID_SIZES[len(self._counted.names)]
        places = np.indices([size] * len(own.names)).reshape(len(own.names), -1)
        logs, axes = np.zeros((own.counts.shape[1], places.shape[1])), []
        for count, effort, noise, place in zip(
            own.counts, own.efforts, own.noise + 1e-9, places, strict=True
        ):
            # Counting noise is the same everywhere on the scale of square roots.
            roots = np.sqrt(ratio(count, effort))
            densities = np.linspace(np.nanmin(roots), np.nanmax(roots), size) ** 2
            mean = densities[:, None] * effort
            logs += (xlogy(count, mean) - (count + 1 / noise) * np.log1p(noise * mean))[place].T
            axes.append(densities[place])
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
        distinct, kinds = np.unique(likelihoods, axis=0, return_inverse=True)
        return np.array(axes), distinct, kinds.ravel()

    def _numbers(self, repeats: Array) -> dict[str, Array]:
        """Estimate, from how often each patch (batch, patch) is counted."""
        own, (_, likelihoods, kinds) = self._counted, self._grid
        weights = own.patches.weights(repeats)
        occasions = totals(repeats, own.occasions) / np.bincount(own.occasions)
        return {
            "weights": mixing_weights(likelihoods, totals(weights, kinds)),
            "outer": own.outer_covariances(weights),
            "occasions": occasions / occasions.sum(axis=1, keepdims=True),
        }

    @cached_property
    def numbers(self) -> Numbers:  # type: ignore[override]
        once = np.ones((1, len(self._counted.occasions)))
        return {name: values[0] for name, values in self._numbers(once).items()}

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        own = self._counted
        with np.errstate(all="ignore"):
            return self._numbers(counts[:, own.positions[own.patches.first_rows]])

    def _within_occasions(self, numbers: Numbers, long_run: Array) -> dict[str, Array]:
        """Give the densities at the long-run mean, with the variance that the occasions took up."""
        own, weights, found = self._counted, numbers["weights"], {}
        for at, (name, grid) in enumerate(zip(own.names, self._grid[0], strict=True)):
            mean = (weights @ grid)[..., None]
            variance = np.vecdot(weights, (grid - mean) ** 2)
            outer = np.clip(numbers["outer"][..., at, at], 0, variance[..., None])
            variance = variance * own.bessel[-1] + outer @ (own.bessel[:-1] - own.bessel[-1])
            moved = with_moments(grid[None], weights, mean, variance[..., None, None])
            found[name] = long_run[..., at, None] * moved[..., 0, :]
        return found

    def variation(self, numbers: Numbers) -> SpatialVariation:
        own, weights, grid = self._counted, numbers["weights"], self._grid[0]
        densities, total = dict(zip(own.names, grid, strict=True)), None
        long_run = np.inner(numbers["occasions"], own.multipliers)
        if own.occasions.any():
            each = (grid[:, :, None] * own.multipliers[:, None]).reshape(len(grid), -1)
            both = weights[..., None] * numbers["occasions"][..., None, :]
            total = Points(
                dict(zip(own.names, each, strict=True)), both.reshape(*both.shape[:-2], -1)
            )
            densities = self._within_occasions(numbers, long_run)
        points = _Mixture(densities, weights)
        levels = (*own.outer, own.patches.name)
        components: dict[str, dict[tuple[str, str], Array]] = {level: {} for level in levels}
        for (i, a), (j, b) in combinations_with_replacement(enumerate(own.names), 2):
            left = points.covariance_of(a, b)
            for at, level in enumerate(own.outer):
                part = numbers["outer"][..., at, i, j] * long_run[..., i] * long_run[..., j]
                part = part * own.bessel[at]
                components[level][a, b] = part = np.clip(part, 0, left) if i == j else part
                left = left - part
            components[levels[-1]][a, b] = left
        means = {name: points.mean_of(name) for name in own.names}
        return Nested(means, components, distribution=points, _over_occasions=total)

    def within(self, units: tuple[str, ...]) -> MixtureFinding:
        merged = self.lognormal.within(units)
        assert isinstance(merged, ComponentsFinding | MixedFinding)
        return self if merged is self.lognormal else attrs.evolve(self, lognormal=merged)

    def declaration(self) -> Declaration:
        return Declaration(
            nest=self.settings.nest,
            occasion=self.settings.occasion,
            strata=self.settings.strata,
            tests_units=not self.settings.design_keys,
            planning_warnings=lacking_a_tail(len(self._counted.occasions)),
        )

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        if adjusted := self.settings.adjust:
            yield (
                Check.failed(
                    "Draws",
                    f"The mixture holds the effects of {' and '.join(adjusted)} at their "
                    "estimates, so the intervals leave out the uncertainty in those, and may be "
                    "too narrow.",
                )
            )

    @cached_property
    def result(self) -> xr.Dataset:  # type: ignore[override]
        found, names = self.variation(self.numbers), self._counted.names
        plain = self.lognormal.labelled(checks_mean=False)
        levels = list(plain.level.values)
        by_level = np.zeros((len(levels), len(names), len(names)))
        for at, i, j in np.ndindex(by_level.shape):
            if levels[at] in found.levels:
                by_level[at, i, j] = found.level_covariance(levels[at], names[i], names[j])
        means = np.array([found.mean_of(name) for name in names])
        variables = labels.natural({"mean": means, "covariance": by_level}, "corrected_") | {
            "mixture_mean": (("variable",), means),
            "mixture_variance": (
                ("variable",),
                np.array([found.covariance_of(n, n) for n in names]),
            ),
            "mixture_density": (("point", "variable"), self._grid[0].T),
        }
        result = plain.assign(labels.label(variables, names, levels).data_vars)
        result = result.assign(mixture_weight=("point", self.numbers["weights"]))
        result = add_citations(result, cited_in("Kiefer & Wolfowitz 1956; Laird 1978", REFERENCES))
        return with_checks(
            add_warnings(with_inputs(result, distribution="empirical"), self.reasons)
        )


def instead_of(failures: Iterable[str]) -> list[str]:
    """Say why the mixture is used, though it was not asked for."""
    said = (
        "A nonparametric mixture is used instead. Confirm that with "
        f"{spell('distribution', 'empirical')}."
    )
    return [Check.failed("Distribution", f"{evidence} {said}") for evidence in failures]
