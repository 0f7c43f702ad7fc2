"""Variation known only by its means and covariances."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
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


def as_settings(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """Convert numbers given by name to floats or arrays. Raise InputError unless all are finite."""
    return {name: as_setting(value, f"The value for {name}") for name, value in numbers.items()}


def as_pairs(numbers: Mapping[Any, Any]) -> Pairs:
    """Convert numbers given by pair, as ``("R", "C")`` or ``"R,C"``, and sort each pair."""
    pairs: Pairs = {}
    for key, value in numbers.items():
        names = [name.strip() for name in names_in_key(key)]
        if len(names) != 2 or names[0] == names[1]:
            raise InputError(f"A covariance needs two different names, as 'R,C', not {key!r}.")
        first, second = sorted(names)
        if (first, second) in pairs:
            raise InputError(f"The covariance of {first} and {second} is given twice. Keep one.")
        pairs[first, second] = as_setting(value, f"The covariance of {first} and {second}")
    return pairs


def names_in_key(key: str | Sequence[str]) -> Sequence[str]:
    """Return the names in a moment's key, which may be ``"R"``, ``"R,C"`` or ``("R", "C")``."""
    if isinstance(key, str):
        return split_names(key)
    return key


def pair_key(first: str, second: str) -> tuple[str, str]:
    """Return two names in sorted order, which is the key of their covariance."""
    if first < second:
        return (first, second)
    return (second, first)


def check_pairs(pairs: Iterable[tuple[str, str]], names: Sequence[str]) -> None:
    """Raise InputError unless every variable in these pairs is among ``names``."""
    paired_names: list[str] = []
    for pair in pairs:
        paired_names.extend(pair)
    require_known("variable in a covariance", paired_names, names)


def map_pairs(pairs: Pairs, change: Callable[[str, Any], Any], what: str) -> Pairs:
    """Pass each pair's number through ``change``, labelled as a ``what``, such as "covariance"."""
    return {pair: change(Setting.of(what, *pair), value) for pair, value in pairs.items()}


def map_named(numbers: Values, change: Callable[[str, Any], Any], what: str) -> dict[str, Any]:
    """Pass each named number through ``change``, labelled as a ``what``, such as "mean"."""
    return {name: change(Setting.of(what, name), value) for name, value in numbers.items()}


def describe_pairs(pairs: Pairs) -> dict[str, Any]:
    """Return numbers given by pair, with keys that suit JSON."""
    return {",".join(pair): value for pair, value in pairs.items()}


def sd_product(variation: SpatialVariation, first: str, second: str) -> Array:
    """Return the product of two standard deviations, which is the largest possible covariance."""
    first_sd = np.sqrt(variation.covariance_of(first, first))
    second_sd = np.sqrt(variation.covariance_of(second, second))
    return np.asarray(first_sd * second_sd)


def correlation_of(variation: SpatialVariation, first: str, second: str) -> Array:
    """Return the spatial correlation of two inputs.

    Args:
        variation: Any variation that includes both.
        first: One input's name.
        second: The other's.

    Returns:
        The correlation, which is 0 wherever the covariance is. Any other covariance with a constant
        is impossible, and gives an infinite value.
    """
    covariance = variation.covariance_of(first, second)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(covariance == 0, 0.0, covariance / sd_product(variation, first, second))


def correlation_matrix(names: Sequence[str], entry: Callable[[str, str], Array]) -> Array:
    """Build a symmetric matrix with ones on its diagonal.

    Args:
        names: The variables, in the order of the rows.
        entry: Takes two names and returns their correlation, as an array over any sweep. It is
            called once for each pair.

    Returns:
        The matrix, on the last two axes. Those of any sweep come first.
    """
    correlations = {}
    for row, column in combinations(range(len(names)), 2):
        correlations[row, column] = entry(names[row], names[column])
    shapes = [correlation.shape for correlation in correlations.values()]
    sweep_shape = np.broadcast_shapes(*shapes)
    matrix = np.tile(np.eye(len(names)), (*sweep_shape, 1, 1))
    for (row, column), correlation in correlations.items():
        matrix[..., row, column] = correlation
        matrix[..., column, row] = correlation
    return matrix


def check_covariances(variation: SpatialVariation) -> None:
    """Raise InputError if no distribution can have these variances and covariances.

    Args:
        variation: The variation to check, at every point of any sweep.
    """
    names = variation.names
    if len(names) < 2:
        return
    matrix = correlation_matrix(names, partial(correlation_of, variation))
    strongest = np.unravel_index(np.argmax(np.abs(matrix)), matrix.shape)
    if abs(matrix[strongest]) > 1 + 1e-9:
        row, column = strongest[-2:]
        raise InputError(
            f"The covariance of {names[row]} and {names[column]} implies a correlation "
            f"of {matrix[strongest]:.3g}, outside -1 to 1. Check it against the two variances."
        )
    if np.linalg.eigvalsh(matrix).min() < -1e-9:
        raise InputError(
            f"The covariances among {', '.join(names)} are impossible together: the matrix has a "
            "negative eigenvalue. Check their signs and sizes."
        )


@attrs.frozen
class Moments(SpatialVariation):
    """Means, variances and covariances with no distribution: enough for the quadratic method.

    An array in place of any number makes a sweep.

    Attributes:
        means: Each variable's mean over patches, by name.
        variances: Their variances among patches. A variable with none does not vary.
        covariances: Covariances by pair of names, as ``("R", "C")`` or ``"R,C"``. One that is not
            given is 0.

    Examples:
        Consumers that gather where the resource is rich eat more than the means suggest.

        >>> import stt_core as stt
        >>> patches = stt.Moments({"R": 10, "C": 2}, {"R": 16, "C": 1}, {"R,C": 3})
        >>> result = stt.decompose(stt.FormulaModel("R*C"), patches)
        >>> float(result.mean_field), round(float(result.regional.sel(method="quadratic")), 2)
        (20.0, 23.0)
    """

    means: dict[str, Any] = attrs.field(converter=as_settings)
    variances: dict[str, Any] = attrs.field(converter=as_settings)
    covariances: Pairs = attrs.field(factory=dict, converter=as_pairs)

    vectorised = True

    def __attrs_post_init__(self) -> None:
        for name, variance in self.variances.items():
            if name not in self.means:
                setting = format_setting("means", {name: ...})
                raise InputError(f"{name} has a variance but no mean. Add {setting}.")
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
