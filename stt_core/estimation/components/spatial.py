"""From estimated components to the variation that an average needs."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np

from stt_core.errors import unknown_name
from stt_core.interfaces import Numbers, SpatialVariation
from stt_core.quantities import Array
from stt_core.variation.families import Family, family_name
from stt_core.variation.joint import Joint
from stt_core.variation.measured import MeasuredCovariance
from stt_core.variation.nested import Nested
from stt_core.variation.sample import Points

Shape: TypeAlias = Family | Mapping[str, Family] | None


def lowest_eigenvalue(covariance: Array) -> Array:
    """Of the correlation matrix. It is very negative if something that never varies covaries."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    scale = sd[..., :, None] * sd[..., None, :]
    with np.errstate(all="ignore"):
        correlation = np.where(covariance == 0, 0.0, covariance / scale).clip(-1e12, 1e12)
    return np.asarray(np.linalg.eigvalsh(correlation)[..., 0])


def spatial_levels(levels: Sequence[str], acts_at: str | None) -> int:
    """How many levels are spatial variation. By default all but the residual."""
    if acts_at is None:
        return max(len(levels) - 1, 1)
    if acts_at not in levels:
        raise unknown_name("level for acts_at", acts_at, levels)
    return list(levels).index(acts_at) + 1


@attrs.frozen(eq=False)
class Recipe:
    """How a survey's numbers become variation.

    The numbers are ``mean`` (variable,) and ``covariance`` (level, variable, variable), on the
    natural scale; ``measured``, one for each measured pair; and for an empirical distribution,
    ``unit_means`` (variable, unit) and their ``weights``.
    """

    names: tuple[str, ...]
    levels: tuple[str, ...]
    acts_at: str | None
    distribution: Shape | Literal["empirical"]
    measured: Sequence[Sequence[str]]

    def variation(self, numbers: Numbers) -> SpatialVariation:
        """The variation among the units at which the nonlinearity acts."""
        shape: Any = self.distribution
        if shape == "empirical":
            weights = numbers["weights"] / numbers["weights"].sum(axis=-1, keepdims=True)
            shape = Points(dict(zip(self.names, numbers["unit_means"], strict=True)), weights)
        nested = nested_variation(
            self.names, self.levels, numbers["mean"], numbers["covariance"], self.acts_at, shape
        )
        measured = [
            MeasuredCovariance(function, partner, numbers["measured"][..., at])
            for at, (function, partner) in enumerate(self.measured)
        ]
        return Joint([nested], measured=measured) if measured else nested

    def describe(self, numbers: Numbers) -> dict[str, Any]:
        """What a result records, so that this can be read back from it."""
        kind: Any = self.distribution
        if isinstance(kind, Mapping):
            kind = {name: family_name(family) for name, family in kind.items()}
        elif callable(kind):
            kind = family_name(kind)
        measured = [[*pair, numbers["measured"][at]] for at, pair in enumerate(self.measured)]
        return {"acts_at": self.acts_at, "distribution": kind, "measured": measured}


def nested_variation(
    names: Sequence[str],
    levels: Sequence[str],
    means: Array,
    covariance: Array,
    acts_at: str | None,
    distribution: Shape | Points,
) -> Nested:
    """Add up the spatial levels of ``covariance`` (..., level, variable, variable).

    If the total is indefinite, covariances shrink by one common factor and variances stay.
    """
    count, notes = spatial_levels(levels, acts_at), []
    if acts_at is None and len(levels) > 1:
        notes.append(
            f"Variation among rows within a {levels[-2]} is taken as sampling error and left out. "
            f"Confirm that with acts_at = {levels[-2]!r}; if each row is a patch, use 'residual'."
        )
    covariance = covariance[..., :count, :, :]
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
            f"The estimated covariance matrix of {', '.join(names)} is indefinite. It was repaired "
            f"by multiplying every covariance by {shrink.min():.3g}; the variances are unchanged."
        )
    factor = np.where(np.eye(len(names), dtype=bool), 1.0, shrink[..., None, None] * possible)
    covariance = covariance * factor[..., None, :, :]
    pairs = list(combinations_with_replacement(range(len(names)), 2))
    centre = {name: means[..., at] for at, name in enumerate(names)}
    shape: Shape | SpatialVariation = distribution
    if isinstance(distribution, Points):
        variances = {name: total[..., at, at] for at, name in enumerate(names)}
        shape = _stretched(distribution, centre, variances)
    return Nested(
        centre,
        {
            level: {(names[i], names[j]): covariance[..., at, i, j] for i, j in pairs}
            for at, level in enumerate(levels[:count])
        },
        acts_at=levels[count - 1],
        distribution=shape,
        _notes=tuple(notes),
    )


def _stretched(units: Points, means: Mapping[str, Array], variances: Mapping[str, Array]) -> Points:
    """Units' means, shrunk to shed their sampling error; never stretched into negative values."""
    allowed = {}
    for name, values in units.values.items():
        allowed[name] = variances[name]
        if values.min() >= 0:
            lowest = np.where(units.weights > 0, values, np.inf).min(axis=-1)
            with np.errstate(all="ignore"):
                stretch = means[name] / (units.mean_of(name) - lowest) * (1 - 1e-12)
                allowed[name] = np.fmin(
                    variances[name], stretch**2 * units.covariance_of(name, name)
                )
    return units.rescaled(means, allowed)
