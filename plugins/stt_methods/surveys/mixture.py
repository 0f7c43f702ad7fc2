"""The densities behind counts, with no assumption about their distribution.

This is the nonparametric maximum likelihood estimate of a mixing distribution (Kiefer & Wolfowitz
1956), found by the EM algorithm on a fixed grid of densities (Laird 1978).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core import Check, Nested, SpatialVariation
from stt_core.toolkit.columns import Codes, nest_codes
from stt_core.toolkit.distributions import Array, WeightedPatches
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys import labels
from stt_methods.surveys.counted import CountedPatches
from stt_methods.surveys.empirical import with_moments, with_variance
from stt_methods.surveys.fit import Effects, Report, SurveyFit
from stt_methods.surveys.patches import renumbered, safe_ratio, sum_by_unit
from stt_methods.surveys.scores import grouped_components

_GRID_SIZES = {1: 50, 2: 20, 3: 10}  # Each variable's densities, by the number of variables.
_MOST_ITERATIONS = 500
_TOLERANCE = 2e-3
_STEPS_PER_TEST = 5  # In a batch, to test for convergence takes as long as a step.

# These two keep single precision from underflowing.
_LEAST_LIKELIHOOD = 1e-15
_LEAST_WEIGHT = 1e-20


def mixing_weights(likelihoods: Array, repeats: Array) -> Array:
    """Find the weights on a grid of densities that maximise the likelihood, by EM.

    Args:
        likelihoods: Each unit's likelihood at each point of the grid (unit, point).
        repeats: How often each unit is counted (batch, unit).

    Returns:
        The weights (batch, point), which add up to 1.
    """
    is_batch = len(repeats) > 1
    point_count = likelihoods.shape[1]
    # Single precision is ample for resamples, and twice as quick, if nothing is let underflow.
    precision: Any = np.float32 if is_batch else np.float64
    likelihoods = np.where(likelihoods > _LEAST_LIKELIHOOD, likelihoods, 0).astype(precision)
    likelihoods_by_point = likelihoods.T.copy()
    unit_shares = (repeats / repeats.sum(axis=1, keepdims=True)).astype(precision)

    all_weights = np.full((len(repeats), point_count), 1 / point_count)
    unconverged = np.arange(len(repeats))
    weights = all_weights.astype(precision)
    for step in range(1, _MOST_ITERATIONS + 1):
        marginal_likelihoods = weights @ likelihoods_by_point
        gains = (unit_shares / marginal_likelihoods) @ likelihoods
        np.maximum(weights * gains, _LEAST_WEIGHT, out=weights)
        if is_batch and step % _STEPS_PER_TEST != 0:
            continue
        # At the maximum no density gains, and the largest gain bounds what each unit has left.
        is_unconverged = gains.max(axis=1) > 1 + _TOLERANCE
        all_weights[unconverged] = weights
        unconverged = unconverged[is_unconverged]
        weights = weights[is_unconverged]
        unit_shares = unit_shares[is_unconverged]
        if unconverged.size == 0:
            break
    return np.asarray(all_weights / all_weights.sum(axis=1, keepdims=True))


class _Mixture(WeightedPatches):
    """The grid's densities, with their weights."""

    def describe(self) -> dict[str, Any]:
        return {"kind": "nonparametric mixture", "name": " and ".join(self.names)}

    def rescaled(self, means: Values, variances: Values) -> _Mixture:
        """Move the densities to the moments that a closure gives, but never to below 0."""
        densities = dict(self.values)
        for name, mean in means.items():
            densities[name] = with_variance(
                self.values[name], self.weights, mean, variances[name], stays_nonnegative=True
            )
        return _Mixture(densities, self.weights)


class _PatchKinds(NamedTuple):
    """The patches, sorted into kinds that have the same likelihood.

    Attributes:
        examples: The index of one patch of each kind.
        codes: Each patch's kind.
    """

    examples: Codes
    codes: Codes


class _Grid(NamedTuple):
    """The densities on which the mixture puts its weights.

    Attributes:
        densities: Their values (variable, point).
        likelihoods: Each kind of patch's likelihood (kind, point), relative to its greatest.
    """

    densities: Array
    likelihoods: Array


@attrs.frozen(eq=False)
class MixtureFit(SurveyFit):
    """A survey of counts or amounts, whose variation is the mixture.

    Its numbers are ``weights`` on the grid (point,), the ``outer`` levels' covariances (level,
    variable, variable), and weights on the ``occasions`` (occasion,).

    Attributes:
        counted: Each patch's counts.
        lognormal: Its mixed model, which supplies the sampling error within each patch.
        spans_lognormal: Whether the intervals span that model's too, unless it is ruled out. A
            few sites seldom show the distribution's tail, and so resamples of them are too alike.
        adjusted: The columns whose effects are held at that model's estimates.
    """

    counted: CountedPatches
    lognormal: SurveyFit
    spans_lognormal: bool
    adjusted: tuple[str, ...] = ()

    @property
    def model(self) -> SurveyFit:
        return self.lognormal

    @property
    def effects(self) -> Effects:
        return self.lognormal.effects

    @property
    def distributions(self) -> Mapping[str, SpatialVariation]:
        return dict.fromkeys(self.counted.names, self.variation(self.numbers))

    @property
    def has_shape(self) -> bool:
        return True

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        if not self.spans_lognormal:
            return {}
        rivals = {"lognormal": self.lognormal}
        for name, rival in self.lognormal.rivals.items():
            rivals[f"lognormal, with {name}"] = rival
        return rivals

    def within(self, merged: int) -> MixtureFit | None:
        if self.lognormal.within(merged) is None:
            return None
        return self

    @cached_property
    def _kinds(self) -> _PatchKinds:
        counted = self.counted
        # A patch's likelihood depends on these alone.
        columns = [*counted.counts, *counted.efforts, *counted.noise]
        columns += [dispersion.value for dispersion in counted.tweedie.values()]
        codes = np.zeros(len(counted.occasions), np.intp)
        for column in columns:
            codes = nest_codes(codes, renumbered(column))
        _, examples = np.unique(codes, return_index=True)
        return _PatchKinds(examples, codes)

    @property
    def likelihood_count(self) -> int:
        """How many likelihoods each step of the search adds up."""
        variable_count = len(self.counted.names)
        point_count = _GRID_SIZES[variable_count] ** variable_count
        return int(len(self._kinds.examples) * point_count)

    @cached_property
    def _grid(self) -> _Grid:
        variable_count = len(self.counted.names)
        size = _GRID_SIZES[variable_count]
        patches = self._kinds.examples
        # Where each point lies along each variable's axis (variable, point).
        coordinates = np.indices([size] * variable_count).reshape(variable_count, -1)
        log_likelihoods = np.zeros((len(patches), coordinates.shape[1]))
        densities = []
        for index, coordinate in enumerate(coordinates):
            axis = self._grid_axis(index, size)
            log_likelihoods += self.counted.log_likelihoods(index, patches, axis)[coordinate].T
            densities.append(axis[coordinate])
        likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
        return _Grid(np.array(densities), likelihoods)

    def _grid_axis(self, index: int, size: int) -> Array:
        """Return densities of one variable, from the lowest that was observed to the highest.

        They are evenly spaced on the scale where the error is the same everywhere. For counts,
        that is the scale of square roots.
        """
        counted = self.counted
        if index in counted.tweedie:
            exponent = 1 - counted.tweedie[index].power / 2
        else:
            exponent = 0.5
        scaled = safe_ratio(counted.counts[index], counted.efforts[index]) ** exponent
        evenly_spaced = np.linspace(np.nanmin(scaled), np.nanmax(scaled), size)
        return np.asarray(evenly_spaced ** (1 / exponent))

    def _estimate(self, repeats: Array) -> dict[str, Array]:
        """Return a batch of numbers, given how often each patch is counted (batch, patch)."""
        counted = self.counted
        patch_weights = counted.patches.weights(repeats)
        kind_weights = sum_by_unit(patch_weights, self._kinds.codes)
        occasion_repeats = sum_by_unit(repeats, counted.occasions) / np.bincount(counted.occasions)
        return {
            "weights": mixing_weights(self._grid.likelihoods, kind_weights),
            "outer": counted.outer_covariances(patch_weights),
            "occasions": occasion_repeats / occasion_repeats.sum(axis=1, keepdims=True),
        }

    @cached_property
    def numbers(self) -> Numbers:
        each_patch_once = np.ones((1, len(self.counted.occasions)))
        return {name: batch[0] for name, batch in self._estimate(each_patch_once).items()}

    def refit(self, counts: Array, earlier: Values) -> Numbers:
        row_of_patch = self.counted.positions[self.counted.patches.first_rows]
        with np.errstate(all="ignore"):
            return self._estimate(counts[:, row_of_patch])

    def widened(self, numbers: Numbers, added_variance: Array, multipliers: Array) -> Numbers:
        """Return draws with more variance at the outermost level, and then multiplied densities.

        The survey must have no occasions.

        Args:
            numbers: A batch of draws.
            added_variance: The variance to add (draw, variable).
            multipliers: The factors on the densities (draw, variable).
        """
        outer = numbers["outer"].copy()
        outer[:, :1] += added_variance[:, None, :, None] * np.eye(len(self.counted.names))
        outer *= multipliers[:, None, :, None] * multipliers[:, None, None, :]
        changes = {"outer": outer, "added_variance": added_variance, "multipliers": multipliers}
        return {**numbers, **changes}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        counted = self.counted
        mean_multipliers = np.inner(numbers["occasions"], counted.occasion_multipliers)
        over_occasions = None
        if counted.occasions.any():
            over_occasions = self._over_occasions(numbers)
            densities = self._densities_within_occasions(numbers, mean_multipliers)
        elif "added_variance" in numbers:
            densities = self._widened_densities(numbers)
        else:
            densities = dict(zip(counted.names, self._grid.densities, strict=True))
        mixture = _Mixture(densities, numbers["weights"])
        components = self._components(mixture, numbers["outer"], mean_multipliers)
        means = {name: mixture.mean_of(name) for name in counted.names}
        return Nested(means, components, distribution=mixture, _over_occasions=over_occasions)

    def _over_occasions(self, numbers: Numbers) -> WeightedPatches:
        """Return the variation over space and time: every density of the grid, on each occasion."""
        names = self.counted.names
        densities = self._grid.densities[:, :, None] * self.counted.occasion_multipliers[:, None]
        densities = densities.reshape(len(names), -1)
        weights = numbers["weights"][..., None] * numbers["occasions"][..., None, :]
        weights = weights.reshape(*weights.shape[:-2], -1)
        return WeightedPatches(dict(zip(names, densities, strict=True)), weights)

    def _densities_within_occasions(
        self, numbers: Numbers, mean_multipliers: Array
    ) -> dict[str, Array]:
        """Return the densities at the long-run mean, with the variance that occasions took up."""
        weights = numbers["weights"]
        outer_corrections = self.counted.bessel_corrections[:-1]
        patch_correction = self.counted.bessel_corrections[-1]
        densities = {}
        for index, name in enumerate(self.counted.names):
            grid = self._grid.densities[index]
            mean = (weights @ grid)[..., None]
            variance = np.vecdot(weights, (grid - mean) ** 2)
            outer_variances = np.clip(numbers["outer"][..., index, index], 0, variance[..., None])
            outer_excess = outer_variances @ (outer_corrections - patch_correction)
            variance = variance * patch_correction + outer_excess
            stretched = with_moments(grid[None], weights, mean, variance[..., None, None])
            densities[name] = mean_multipliers[..., index, None] * stretched[..., 0, :]
        return densities

    def _widened_densities(self, numbers: Numbers) -> dict[str, Array]:
        """Return the grid's densities in draws that come from ``widened``."""
        weights = numbers["weights"]
        densities = {}
        for index, name in enumerate(self.counted.names):
            grid = self._grid.densities[index]
            mean = weights @ grid
            variance = np.vecdot(weights, (grid - mean[..., None]) ** 2)
            variance = np.maximum(variance + numbers["added_variance"][..., index], 0)
            stretched = with_variance(grid, weights, mean, variance, stays_nonnegative=True)
            densities[name] = stretched * numbers["multipliers"][..., index, None]
        return densities

    def _components(
        self, mixture: _Mixture, outer_covariances: Array, mean_multipliers: Array
    ) -> dict[str, dict[tuple[str, str], Array]]:
        """Split the mixture's covariances by level. The patches get what the outer levels leave."""
        counted = self.counted
        patch_level = counted.patches.name
        components: dict[str, dict[tuple[str, str], Array]] = {
            level: {} for level in (*counted.outer_levels, patch_level)
        }
        for i, j in combinations_with_replacement(range(len(counted.names)), 2):
            pair = (counted.names[i], counted.names[j])
            remainder = mixture.covariance_of(*pair)
            for depth, level in enumerate(counted.outer_levels):
                component = outer_covariances[..., depth, i, j]
                component = component * mean_multipliers[..., i] * mean_multipliers[..., j]
                component = component * counted.bessel_corrections[depth]
                if i == j:
                    component = np.clip(component, 0, remainder)
                components[level][pair] = component
                remainder = remainder - component
            components[patch_level][pair] = remainder
        return components

    def regional_means(self, numbers: Numbers) -> SpatialVariation:
        means = np.inner(numbers["weights"], self._grid.densities)
        by_occasion = {}
        for index, name in enumerate(self.counted.names):
            by_occasion[name] = means[..., index, None] * self.counted.occasion_multipliers[index]
        return WeightedPatches(by_occasion, numbers["occasions"])

    def resampling_warnings(self) -> Iterator[str]:
        if self.adjusted:
            columns = " and ".join(self.adjusted)
            yield Check.failed(
                "Draws",
                f"The mixture holds the effects of {columns} at their estimates, so the intervals "
                "leave out the uncertainty in those, and may be too narrow. Where it matters, "
                "analyse each level of those on its own as well.",
            )

    def report(self) -> Report:
        variation = self.variation(self.numbers)
        names = self.counted.names
        model_report = self.model.report()
        # A level of the mixed model that the mixture lacks is an empty group, and so gets 0.
        groups = [[level] if level in variation.levels else [] for level in model_report.levels]
        means = np.array([variation.mean_of(name) for name in names])
        variances = [variation.covariance_of(name, name) for name in names]
        moments = {"mean": means, "covariance": grouped_components(variation, groups)}
        densities = list(variation.rule(names, 0).points.values())
        variables = {
            **model_report.variables,
            **labels.natural_variables(moments, "corrected_"),
            "mixture_mean": (("variable",), means),
            "mixture_variance": (("variable",), variances),
            "mixture_density": (("point", "variable"), np.column_stack(densities)),
            "mixture_weight": (("point",), self.numbers["weights"]),
        }
        inputs = {**model_report.inputs, "distribution": "empirical"}
        return model_report._replace(variables=variables, inputs=inputs)
