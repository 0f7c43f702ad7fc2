"""From estimated components to the variation that an average needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations, combinations_with_replacement
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np

from stt_core import (
    Distribution,
    InputError,
    Joint,
    MeasuredCovariance,
    Moments,
    Nested,
    SpatialVariation,
)
from stt_core.toolkit.distributions import (
    Array,
    Family,
    WeightedPatches,
    correlation_bounds,
    family_name,
    variation_by_process,
    with_distribution,
)
from stt_core.toolkit.formatting import require_known
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys.empirical import with_moments

ActsAt: TypeAlias = str | Mapping[str, str] | None
"""The level at which the nonlinearity acts: one for all processes, or one for each by name."""

Shape: TypeAlias = Family | Mapping[str, Family] | None
"""A kind of distribution: one for all variables, or one for each by name."""

# An empirical distribution gets a note if it misses a covariance by more than this share of the
# product of the two standard deviations.
_LARGEST_SILENT_MISS = 0.02


def lowest_eigenvalue(covariance: Array) -> Array:
    """Return the correlation matrix's lowest eigenvalue, very negative if a constant covaries."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    sd_products = sd[..., :, None] * sd[..., None, :]
    with np.errstate(all="ignore"):
        correlation = np.where(covariance == 0, 0.0, covariance / sd_products).clip(-1e12, 1e12)
    return np.asarray(np.linalg.eigvalsh(correlation)[..., 0])


def count_spatial_levels(levels: Sequence[str], acts_at: ActsAt) -> int:
    """Return how many levels are spatial variation: by default, all but the residual.

    Raises:
        InputError: If ``acts_at`` names a level that is not among them.
    """
    default_count = max(len(levels) - 1, 1)
    if acts_at is None:
        return default_count
    if isinstance(acts_at, Mapping):
        # A process that is not named acts at the default level.
        counts = [count_spatial_levels(levels, level) for level in acts_at.values()]
        return max([default_count, *counts])
    require_known("level for acts_at", [acts_at], levels)
    return list(levels).index(acts_at) + 1


def describe_distribution(kind: Shape | Literal["empirical"]) -> Any:
    """Return the name of a distribution, or of each variable's, for a result's record."""
    if isinstance(kind, Mapping):
        return {name: family_name(family) for name, family in kind.items()}
    if callable(kind):
        return family_name(kind)
    return kind


def named_components(
    covariance: Array, levels: Sequence[str], names: Sequence[str]
) -> dict[str, dict[tuple[str, str], Array]]:
    """Key components (..., level, variable, variable) by level and by pair, as ``Nested`` does."""
    pairs = list(combinations_with_replacement(range(len(names)), 2))
    components = {}
    for depth, level in enumerate(levels):
        components[level] = {(names[i], names[j]): covariance[..., depth, i, j] for i, j in pairs}
    return components


@attrs.frozen(eq=False)
class Recipe:
    """How a survey's numbers become variation.

    The numbers are ``mean`` (variable,) and ``covariance`` (level, variable, variable), on the
    natural scale; ``measured``, one for each measured pair; and for an empirical distribution,
    ``unit_means`` (variable, unit) and their ``weights``. Where a process acts at an outer level
    such as ``site``, there are also ``unit_means site`` and ``weights site``.

    Attributes:
        names: The variables.
        levels: The survey's levels, outermost first.
        acts_at, distribution, measured: As for ``Components``.
    """

    names: tuple[str, ...]
    levels: tuple[str, ...]
    acts_at: ActsAt
    distribution: Shape | Literal["empirical"]
    measured: Sequence[Sequence[str]]

    @property
    def spatial_levels(self) -> int:
        """How many of the levels are spatial variation."""
        return count_spatial_levels(self.levels, self.acts_at)

    def family_of(self, name: str) -> Family | None:
        """Return the kind of distribution that is named for a variable, if any."""
        if isinstance(self.distribution, Mapping):
            return self.distribution.get(name)
        if callable(self.distribution):
            return self.distribution
        return None

    def normal_scale(self, name: str) -> str | None:
        """Return the scale on which a variable's named distribution is about normal, if any."""
        return getattr(self.family_of(name), "normalised_by", None)

    def variation(self, numbers: Numbers) -> SpatialVariation:
        """Return the variation among the units at which the nonlinearity acts."""
        if isinstance(self.acts_at, Mapping):
            default_level = self.levels[count_spatial_levels(self.levels, None) - 1]
            variation_at = partial(self._variation_down_to, numbers)
            return variation_by_process(self.levels, self.acts_at, default_level, variation_at)
        nested = self._nested(numbers)
        if not self.measured:
            return nested
        measured = []
        for index, (function, partner) in enumerate(self.measured):
            measured.append(MeasuredCovariance(function, partner, numbers["measured"][..., index]))
        return Joint([nested], measured=measured)

    def _variation_down_to(self, numbers: Numbers, level: str) -> SpatialVariation:
        """Return the variation that a process meets if it acts at this level."""
        innermost_level = self.levels[self.spatial_levels - 1]
        if self.distribution == "empirical" and level != innermost_level:
            if f"unit_means {level}" not in numbers:
                raise InputError("For a scale for each process, name a distribution.")
            numbers = {
                **numbers,
                "unit_means": numbers[f"unit_means {level}"],
                "weights": numbers[f"weights {level}"],
            }
        return attrs.evolve(self, acts_at=level).variation(numbers)

    def _nested(self, numbers: Numbers) -> Nested:
        """Return the spatial levels' components, with any distribution."""
        levels = self.levels[: self.spatial_levels]
        notes = []  # The methods that are called below add theirs.
        if self.acts_at is None and len(self.levels) > 1:
            notes.append(
                f"Variation among rows within a {levels[-1]} is taken as sampling error and left "
                f"out. Confirm that with acts_at = {levels[-1]!r}; if each row is a patch, use "
                "'residual'."
            )
        covariance = self._repaired(numbers["covariance"][..., : len(levels), :, :], notes)
        means = {name: numbers["mean"][..., index] for index, name in enumerate(self.names)}
        distribution: SpatialVariation | None = None
        if self.distribution == "empirical":
            distribution = self._empirical_distribution(numbers, covariance.sum(axis=-3), notes)
        elif self.distribution is not None:
            distribution, covariance = self._named_distribution(means, covariance, notes)
        components = named_components(covariance, levels, self.names)
        return Nested(means, components, distribution=distribution, _notes=tuple(notes))

    def _repaired(self, covariance: Array, notes: list[str]) -> Array:
        """Shrink the covariances by one factor if their total is indefinite. The variances stay."""
        total = covariance.sum(axis=-3)
        varies = np.diagonal(total, axis1=-2, axis2=-1) > 0
        both_vary = varies[..., :, None] & varies[..., None, :]
        if np.any((total != 0) & ~both_vary):
            notes.append(
                "A variable with no spatial variance cannot covary: its covariances are set to 0."
            )
        lowest = lowest_eigenvalue(total * both_vary)
        shrinkage = np.where(lowest < -1e-9, 1 / (1 - np.minimum(lowest, 0)), 1.0)
        if np.any(shrinkage < 1):
            names = ", ".join(self.names)
            notes.append(
                f"The estimated covariance matrix of {names} is indefinite. It was repaired by "
                f"multiplying every covariance by {shrinkage.min():.3g}; the variances are "
                "unchanged."
            )
        is_variance = np.eye(len(self.names), dtype=bool)
        factors = np.where(is_variance, 1.0, shrinkage[..., None, None] * both_vary)
        return np.asarray(covariance * factors[..., None, :, :])

    def _named_distribution(
        self, means: Mapping[str, Array], covariance: Array, notes: list[str]
    ) -> tuple[SpatialVariation, Array]:
        """Return the named distributions, and components whose correlations they can reach."""
        total = covariance.sum(axis=-3)
        covariance = covariance.copy()
        variances = {name: total[..., index, index] for index, name in enumerate(self.names)}
        family: Any = self.distribution
        marginals = with_distribution(Moments(dict(means), variances), family)
        if not isinstance(marginals, Joint) or len(self.names) == 1:
            return marginals, covariance
        covariances = {}
        for (i, first), (j, second) in combinations(enumerate(marginals.parts), 2):
            assert isinstance(first, Distribution)
            assert isinstance(second, Distribution)
            estimated = total[..., i, j]
            sd_product = np.sqrt(total[..., i, i] * total[..., j, j])
            least, greatest = correlation_bounds(first, second)
            reachable = np.clip(estimated, least * sd_product, greatest * sd_product)
            shrinkage = np.ones(estimated.shape)
            np.divide(reachable, estimated, out=shrinkage, where=estimated != 0)
            covariance[..., i, j] *= shrinkage[..., None]
            covariances[first.name, second.name] = reachable
            is_batch = shrinkage.ndim > 0
            if not is_batch and shrinkage < 1 - 1e-6:
                notes.append(
                    f"The correlation of {first.name} and {second.name} is estimated as "
                    f"{estimated / sd_product:.3g}, which these distributions cannot reach. It is "
                    f"held at their limit of {reachable / sd_product:.3g}."
                )
        return Joint(marginals.parts, covariances, _estimated=True), covariance

    def _empirical_distribution(
        self, numbers: Numbers, covariance: Array, notes: list[str]
    ) -> WeightedPatches:
        """Return the units' own means, moved to the estimated means and this total covariance."""
        weights = numbers["weights"] / numbers["weights"].sum(axis=-1, keepdims=True)
        values = with_moments(numbers["unit_means"], weights, numbers["mean"], covariance)
        by_name = {name: values[..., index, :] for index, name in enumerate(self.names)}
        patches = WeightedPatches(by_name, weights)
        is_batch = covariance.ndim > 2
        if not is_batch and self._misses(patches, covariance):
            notes.append(
                "The units' own values cannot reach the estimated variances and correlations "
                "without going below 0, so the exact terms are held at that limit. A named "
                "distribution may reach further."
            )
        return patches

    def _misses(self, patches: WeightedPatches, covariance: Array) -> bool:
        """Say whether the patches' covariance matrix is noticeably different from this one."""
        reached = np.zeros(covariance.shape)
        for i, j in np.ndindex(covariance.shape):
            reached[i, j] = patches.covariance_of(self.names[i], self.names[j])
        variances = np.diag(covariance)
        tolerance = _LARGEST_SILENT_MISS * np.sqrt(np.outer(variances, variances))
        return bool(np.any(np.abs(reached - covariance) > tolerance))

    def describe(self, numbers: Numbers) -> dict[str, Any]:
        """Return what a result records, so that this recipe can be read back from it."""
        measured = []
        for index, pair in enumerate(self.measured):
            measured.append([*pair, numbers["measured"][index]])
        return {
            "acts_at": self.acts_at,
            "distribution": describe_distribution(self.distribution),
            "measured": measured,
        }
