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
Shape: TypeAlias = Family | Mapping[str, Family] | None


def lowest_eigenvalue(covariance: Array) -> Array:
    """Find the correlation matrix's lowest eigenvalue, very negative if a constant covaries."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    scale = sd[..., :, None] * sd[..., None, :]
    with np.errstate(all="ignore"):
        correlation = np.where(covariance == 0, 0.0, covariance / scale).clip(-1e12, 1e12)
    return np.asarray(np.linalg.eigvalsh(correlation)[..., 0])


def spatial_levels(levels: Sequence[str], acts_at: ActsAt) -> int:
    """Find how many levels are spatial variation. By default all but the residual."""
    if isinstance(acts_at, Mapping):
        return max(spatial_levels(levels, level) for level in (None, *acts_at.values()))
    if acts_at is None:
        return max(len(levels) - 1, 1)
    require_known("level for acts_at", [acts_at], levels)
    return list(levels).index(acts_at) + 1


def describe_distribution(kind: Shape | Literal["empirical"]) -> Any:
    """Name a distribution, or each variable's, for a result's record."""
    if isinstance(kind, Mapping):
        return {name: family_name(family) for name, family in kind.items()}
    return family_name(kind) if callable(kind) else kind


@attrs.frozen(eq=False)
class Recipe:
    """How a survey's numbers become variation.

    The numbers are ``mean`` (variable,) and ``covariance`` (level, variable, variable), on the
    natural scale; ``measured``, one for each measured pair; and for an empirical distribution,
    ``unit_means`` (variable, unit) and their ``weights``. Where a process acts at an outer level,
    the same two for that level have its name after theirs.
    """

    names: tuple[str, ...]
    levels: tuple[str, ...]
    acts_at: ActsAt
    distribution: Shape | Literal["empirical"]
    measured: Sequence[Sequence[str]]

    @property
    def spatial_levels(self) -> int:
        """How many of the levels are spatial variation."""
        return spatial_levels(self.levels, self.acts_at)

    def family_of(self, name: str) -> Family | None:
        """Return the kind of distribution that is named for a variable, if any."""
        if isinstance(self.distribution, Mapping):
            return self.distribution.get(name)
        if callable(self.distribution):
            return self.distribution
        return None

    def normal_scale(self, name: str) -> str | None:
        """Give the scale on which a variable's named distribution says that it is about normal."""
        return getattr(self.family_of(name), "normalised_by", None)

    def variation(self, numbers: Numbers) -> SpatialVariation:
        """Return the variation among the units at which the nonlinearity acts."""
        if isinstance(self.acts_at, Mapping):
            usual = self.levels[spatial_levels(self.levels, None) - 1]
            return variation_by_process(
                self.levels, self.acts_at, usual, partial(self._down_to, numbers)
            )
        levels = self.levels[: self.spatial_levels]
        notes = []
        if self.acts_at is None and len(self.levels) > 1:
            notes.append(
                f"Variation among rows within a {levels[-1]} is taken as sampling error and left "
                f"out. Confirm that with acts_at = {levels[-1]!r}; if each row is a patch, use "
                "'residual'."
            )
        covariance = self._possible(numbers["covariance"][..., : len(levels), :, :], notes)
        means = {name: numbers["mean"][..., at] for at, name in enumerate(self.names)}
        shape: SpatialVariation | None = None
        if self.distribution == "empirical":
            shape = self._empirical(numbers, covariance.sum(axis=-3), notes)
        elif self.distribution is not None:
            shape, covariance = self._named(means, covariance, notes)
        pairs = list(combinations_with_replacement(range(len(self.names)), 2))
        components = {
            level: {(self.names[i], self.names[j]): covariance[..., at, i, j] for i, j in pairs}
            for at, level in enumerate(levels)
        }
        nested = Nested(means, components, distribution=shape, _notes=tuple(notes))
        measured = [
            MeasuredCovariance(function, partner, numbers["measured"][..., at])
            for at, (function, partner) in enumerate(self.measured)
        ]
        if measured:
            return Joint([nested], measured=measured)
        return nested

    def _down_to(self, numbers: Numbers, level: str) -> SpatialVariation:
        if self.distribution == "empirical" and level != self.levels[self.spatial_levels - 1]:
            if f"unit_means {level}" not in numbers:
                raise InputError("For a scale for each process, name a distribution.")
            numbers = {**numbers, **{k: numbers[f"{k} {level}"] for k in ("unit_means", "weights")}}
        return attrs.evolve(self, acts_at=level).variation(numbers)

    def _possible(self, covariance: Array, notes: list[str]) -> Array:
        """Shrink the covariances by one factor if their total is indefinite. The variances stay."""
        total = covariance.sum(axis=-3)
        varies = np.diagonal(total, axis1=-2, axis2=-1) > 0
        possible = varies[..., :, None] & varies[..., None, :]
        if np.any((total != 0) & ~possible):
            notes.append(
                "A variable with no spatial variance cannot covary: its covariances are set to 0."
            )
        lowest = lowest_eigenvalue(total * possible)
        shrink = np.where(lowest < -1e-9, 1 / (1 - np.minimum(lowest, 0)), 1.0)
        if np.any(shrink < 1):
            notes.append(
                f"The estimated covariance matrix of {', '.join(self.names)} is indefinite. It was "
                f"repaired by multiplying every covariance by {shrink.min():.3g}; the variances "
                "are unchanged."
            )
        is_variance = np.eye(len(self.names), dtype=bool)
        factor = np.where(is_variance, 1.0, shrink[..., None, None] * possible)
        return np.asarray(covariance * factor[..., None, :, :])

    def _named(
        self, means: Mapping[str, Array], covariance: Array, notes: list[str]
    ) -> tuple[SpatialVariation, Array]:
        """Return the named distributions, with each correlation held within what they can reach."""
        total = covariance.sum(axis=-3)
        covariance = covariance.copy()
        variances = {name: total[..., at, at] for at, name in enumerate(self.names)}
        family: Any = self.distribution
        alone = with_distribution(Moments(dict(means), variances), family)
        if not isinstance(alone, Joint) or len(self.names) == 1:
            return alone, covariance
        held = {}
        for (i, first), (j, second) in combinations(enumerate(alone.parts), 2):
            assert isinstance(first, Distribution)
            assert isinstance(second, Distribution)
            wanted = total[..., i, j]
            scale = np.sqrt(total[..., i, i] * total[..., j, j])
            least, most = correlation_bounds(first, second)
            allowed = np.clip(wanted, least * scale, most * scale)
            kept = np.divide(allowed, wanted, out=np.ones(wanted.shape), where=wanted != 0)
            covariance[..., i, j] *= kept[..., None]
            held[first.name, second.name] = allowed
            if kept.ndim == 0 and kept < 1 - 1e-6:
                notes.append(
                    f"The correlation of {first.name} and {second.name} is estimated as "
                    f"{wanted / scale:.3g}, which these distributions cannot reach. It is held at "
                    f"their limit of {allowed / scale:.3g}."
                )
        return Joint(alone.parts, held, _estimated=True), covariance

    def _empirical(self, numbers: Numbers, total: Array, notes: list[str]) -> WeightedPatches:
        weights = numbers["weights"] / numbers["weights"].sum(axis=-1, keepdims=True)
        values = with_moments(numbers["unit_means"], weights, numbers["mean"], total)
        points = WeightedPatches(
            {name: values[..., at, :] for at, name in enumerate(self.names)}, weights
        )
        if total.ndim == 2:
            reached = np.array(
                [[points.covariance_of(a, b) for b in self.names] for a in self.names]
            )
            if np.any(np.abs(reached - total) > 0.02 * np.sqrt(np.outer(*[np.diag(total)] * 2))):
                notes.append(
                    "The units' own values cannot reach the estimated variances and correlations "
                    "without going below 0, so the exact terms are held at that limit. A named "
                    "distribution may reach further."
                )
        return points

    def describe(self, numbers: Numbers) -> dict[str, Any]:
        """Give what a result records, so that this can be read back from it."""
        kind = describe_distribution(self.distribution)
        measured = [[*pair, numbers["measured"][at]] for at, pair in enumerate(self.measured)]
        return {"acts_at": self.acts_at, "distribution": kind, "measured": measured}
