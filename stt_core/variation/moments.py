"""Variation known only by its means and covariances."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, TypeAlias

import attrs
import numpy as np

from stt_core.errors import InputError, require_known
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.names import Setting
from stt_core.quantities import Array, Values, as_setting, split_names
from stt_core.routes import format_setting

Pairs: TypeAlias = dict[tuple[str, str], Any]


def as_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check numbers given by name."""
    return {name: as_setting(value, f"The value for {name}") for name, value in given.items()}


def as_pairs(given: Mapping[Any, Any]) -> Pairs:
    """Check numbers given by pair of names, as ``("R", "C")`` or ``"R,C"``."""
    pairs: Pairs = {}
    for key, value in given.items():
        names = [name.strip() for name in (split_names(key) if isinstance(key, str) else key)]
        if len(names) != 2 or names[0] == names[1]:
            raise InputError(f"A covariance needs two different names, as 'R,C', not {key!r}.")
        first, second = sorted(names)
        if (first, second) in pairs:
            raise InputError(f"The covariance of {first} and {second} is given twice. Keep one.")
        pairs[first, second] = as_setting(value, f"The covariance of {first} and {second}")
    return pairs


def pair_key(first: str, second: str) -> tuple[str, str]:
    """Return the key under which ``as_pairs`` stores two names."""
    if first < second:
        return (first, second)
    return (second, first)


def check_pairs(pairs: Iterable[tuple[str, str]], names: Sequence[str]) -> None:
    """Refuse a covariance with a variable that does not vary."""
    require_known("variable in a covariance", (name for pair in pairs for name in pair), names)


def map_pairs(pairs: Pairs, change: Callable[[str, Any], Any], what: str) -> Pairs:
    """Do as ``map_settings`` does, for numbers given by pair."""
    return {pair: change(Setting.of(what, *pair), value) for pair, value in pairs.items()}


def map_named(numbers: Values, change: Callable[[str, Any], Any], what: str) -> dict[str, Any]:
    """Do as ``map_settings`` does, for numbers given by name."""
    return {name: change(Setting.of(what, name), value) for name, value in numbers.items()}


def describe_pairs(pairs: Pairs) -> dict[str, Any]:
    """Return numbers given by pair, with keys that suit JSON."""
    return {",".join(pair): value for pair, value in pairs.items()}


def sd_product(variation: SpatialVariation, first: str, second: str) -> Array:
    """Return the largest covariance that two variables could have."""
    variances = [variation.covariance_of(name, name) for name in (first, second)]
    return np.asarray(np.sqrt(variances[0]) * np.sqrt(variances[1]))


def correlation_of(variation: SpatialVariation, first: str, second: str) -> Array:
    """Give the spatial correlation. If a variable is constant, it is 0 or else impossible."""
    covariance = variation.covariance_of(first, second)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(covariance == 0, 0.0, covariance / sd_product(variation, first, second))


def correlation_matrix(names: Sequence[str], entry: Callable[[str, str], Array]) -> Array:
    """Return a symmetric matrix with a unit diagonal, on the last two axes."""
    entries = {(i, j): entry(a, b) for (i, a), (j, b) in combinations(enumerate(names), 2)}
    sweep = np.broadcast_shapes(*(value.shape for value in entries.values()))
    matrix = np.tile(np.eye(len(names)), (*sweep, 1, 1))
    for (i, j), value in entries.items():
        matrix[..., i, j] = matrix[..., j, i] = value
    return matrix


def check_covariances(variation: SpatialVariation) -> None:
    """Refuse covariances that no distribution can have."""
    names = variation.names
    if len(names) < 2:
        return
    matrix = correlation_matrix(names, lambda a, b: correlation_of(variation, a, b))
    worst = np.unravel_index(np.argmax(np.abs(matrix)), matrix.shape)
    if abs(matrix[worst]) > 1 + 1e-9:
        raise InputError(
            f"The covariance of {names[worst[-2]]} and {names[worst[-1]]} implies a correlation "
            f"of {matrix[worst]:.3g}, outside -1 to 1. Check it against the two variances."
        )
    if np.linalg.eigvalsh(matrix).min() < -1e-9:
        raise InputError(
            f"The covariances among {', '.join(names)} are impossible together: the matrix has a "
            "negative eigenvalue. Check their signs and sizes."
        )


@attrs.frozen
class Moments(SpatialVariation):
    """Means, variances and covariances with no distribution: enough for the quadratic method.

    A variable with no variance does not vary, and a covariance that is not given is 0.
    """

    means: dict[str, Any] = attrs.field(converter=as_settings)
    variances: dict[str, Any] = attrs.field(converter=as_settings)
    covariances: Pairs = attrs.field(factory=dict, converter=as_pairs)

    vectorised = True

    def __attrs_post_init__(self) -> None:
        for name, variance in self.variances.items():
            if name not in self.means:
                raise InputError(
                    f"{name} has a variance but no mean. Add "
                    f"{format_setting('means', {name: ...})}."
                )
            if np.any(variance < 0):
                raise InputError(f"The variance of {name} cannot be negative.")
        check_pairs(self.covariances, self.names)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.means)

    def mean_of(self, name: str) -> Array:
        return np.asarray(self.means[name])

    def covariance_of(self, first: str, second: str) -> Array:
        if first == second:
            return np.asarray(self.variances.get(first, 0.0))
        return np.asarray(self.covariances.get(pair_key(first, second), 0.0))

    def rescaled(self, means: Values, variances: Values) -> Moments:
        moved = Moments({**self.means, **means}, {**self.variances, **variances})
        covariances = {
            pair: correlation_of(self, *pair) * sd_product(moved, *pair)
            for pair in self.covariances
        }
        return attrs.evolve(moved, covariances=covariances)

    def map_settings(self, change: Callable[[str, Any], Any]) -> Moments:
        return Moments(
            map_named(self.means, change, "mean"),
            map_named(self.variances, change, "variance"),
            map_pairs(self.covariances, change, "covariance"),
        )

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "Moments",
            "means": self.means,
            "variances": self.variances,
            "covariances": describe_pairs(self.covariances),
        }
