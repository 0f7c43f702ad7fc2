"""The densities behind counts, with no assumption about their distribution.

This is the nonparametric maximum likelihood estimate of a mixing distribution (Kiefer & Wolfowitz
1956), found by the EM algorithm on a fixed grid of densities (Laird 1978).
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import attrs
import numpy as np
import xarray as xr

from stt_core.estimation.components import labels
from stt_core.estimation.components.adequacy import Units, relative_noise
from stt_core.estimation.components.declarations import lacking_a_tail
from stt_core.estimation.components.finding import ComponentsFinding
from stt_core.interfaces import Declaration, Finding, Numbers, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.result import add_citations, add_warnings, with_inputs
from stt_core.variation.nested import Nested
from stt_core.variation.sample import Points

GRID_SIZES = {1: 50, 2: 20, 3: 10}
"""How many densities each variable has on the grid, by the number of variables."""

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


@attrs.frozen(eq=False)
class MixtureFinding(Finding):
    """A survey of counts whose variation is the mixture.

    Attributes:
        lognormal: Its lognormal fit, which supplies the sampling error within each patch.
        reasons: Why the mixture was used, if the user did not ask for it.
    """

    lognormal: ComponentsFinding
    reasons: Sequence[str] = ()

    vectorised = True

    @property
    def units(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.lognormal.units

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """The densities (variable, point), and each unit's likelihood (unit, point) at them."""
        from scipy.special import xlogy

        scaled, recipe = self.lognormal.scaled, self.lognormal.recipe
        level, size = recipe.spatial_levels - 1, GRID_SIZES[len(recipe.names)]
        codes, axes = scaled.survey.codes[level], []
        places = np.indices([size] * len(recipe.names)).reshape(len(recipe.names), -1)
        logs = np.zeros((codes[-1] + 1, places.shape[1]))
        for name, place in zip(recipe.names, places, strict=True):
            units = Units.of(scaled, name, level)
            # Counting noise is the same everywhere on the scale of square roots.
            densities = (
                np.linspace(np.sqrt(units.means.min()), np.sqrt(units.means.max()), size) ** 2
            )
            count, mean = (units.means * units.effort)[:, None], units.effort[:, None] * densities
            noise = (
                relative_noise(scaled, name, level, self.lognormal.fit.estimates[name])[:, None]
                + 1e-9
            )
            own = xlogy(count, mean) - (count + 1 / noise) * np.log1p(noise * mean)
            logs[codes[units.first_rows]] += own[:, place]
            axes.append(densities[place])
        return np.array(axes), np.exp(logs - logs.max(axis=1, keepdims=True))

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The distinct likelihoods, and how often each outermost unit has each."""
        survey, level = self.lognormal.scaled.survey, self.lognormal.recipe.spatial_levels - 1
        likelihoods, kinds = np.unique(self._grid[1], axis=0, return_inverse=True)
        tops = survey.codes[0][np.unique(survey.codes[level], return_index=True)[1]]
        repeats = np.zeros((tops[-1] + 1, len(likelihoods)))
        np.add.at(repeats, (tops, kinds.ravel()), 1)
        return likelihoods, repeats

    def _numbers(self, counts: Array) -> dict[str, Array]:
        """Give the weights, and the outer levels' covariances by ANOVA, which needs no shape."""
        scaled, outer = self.lognormal.scaled, self.lognormal.recipe.spatial_levels - 1
        (likelihoods, repeats), values = self._distinct, list(scaled.densities.values())
        covariance = np.zeros((len(counts), outer, len(values), len(values)))
        for i, j in combinations_with_replacement(range(len(values)), 2) if outer else ():
            own = scaled.survey.covariances(values[i], values[j], counts)[0][:, :outer]
            covariance[..., i, j] = covariance[..., j, i] = np.nan_to_num(own)
        return {"weights": mixing_weights(likelihoods, counts @ repeats), "outer": covariance}

    @cached_property
    def numbers(self) -> Numbers:  # type: ignore[override]
        return {k: v[0] for k, v in self._numbers(self.lognormal.scaled.survey.once).items()}

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        with np.errstate(all="ignore"):
            return self._numbers(self.lognormal.scaled.survey.unit_counts(counts))

    def variation(self, numbers: Numbers) -> SpatialVariation:
        recipe = self.lognormal.recipe
        points = Points(dict(zip(recipe.names, self._grid[0], strict=True)), numbers["weights"])
        *outer, innermost = recipe.levels[: recipe.spatial_levels]
        components: dict[str, dict[tuple[str, str], Array]] = {k: {} for k in (*outer, innermost)}
        for (i, a), (j, b) in combinations_with_replacement(enumerate(recipe.names), 2):
            left = points.covariance_of(a, b)
            for at, level in enumerate(outer):
                own = numbers["outer"][..., at, i, j]
                components[level][a, b] = own = np.clip(own, 0, left) if i == j else own
                left = left - own
            components[innermost][a, b] = left
        means = {name: points.mean_of(name) for name in recipe.names}
        return Nested(means, components, distribution=points)

    def within(self, units: tuple[str, ...]) -> MixtureFinding:
        merged = self.lognormal.within(units)
        return self if merged is self.lognormal else attrs.evolve(self, lognormal=merged)

    def declaration(self) -> Declaration:
        nest = tuple(self.lognormal.settings["nest"])
        return Declaration(nest=nest, planning_warnings=lacking_a_tail(len(self._grid[1])))

    @cached_property
    def result(self) -> xr.Dataset:  # type: ignore[override]
        found, names = self.variation(self.numbers), self.lognormal.recipe.names
        levels = self.lognormal.recipe.levels
        plain = self.lognormal.labelled(checks_mean=False)
        by_level = np.zeros((len(levels), len(names), len(names)))
        for at, i, j in np.ndindex(len(found.levels), len(names), len(names)):
            by_level[at, i, j] = found.level_covariance(levels[at], names[i], names[j])
        means = np.array([found.mean_of(name) for name in names])
        variables = labels.natural({"mean": means, "covariance": by_level}, "corrected_") | {
            "mixture_mean": (("variable",), means),
            "mixture_variance": (("variable",), np.diag(by_level.sum(axis=0))),
            "mixture_density": (("point", "variable"), self._grid[0].T),
        }
        own = labels.label(variables, names, plain.level.values)
        result = plain.assign(own.data_vars).assign(
            mixture_weight=("point", self.numbers["weights"])
        )
        result = add_citations(result, "Kiefer & Wolfowitz 1956; Laird 1978")
        return add_warnings(with_inputs(result, distribution="empirical"), self.reasons)


def instead_of(failures: Iterable[str]) -> list[str]:
    """Say why the mixture is used, though it was not asked for."""
    said = 'A nonparametric mixture is used instead. Confirm that with distribution = "empirical".'
    return [f"{evidence} {said}" for evidence in failures]
