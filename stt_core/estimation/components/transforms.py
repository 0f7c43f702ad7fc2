"""Transforms that make nested effects normal, and the way back to the natural scale."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from stt_core.quantities import Array
from stt_core.tables.columns import Columns

TRANSFORMS = ("log", "log1p", "sqrt")
CUBE_ROOT = "cbrt"
"""Makes gamma variation nearly normal. It is used only for draws."""

_FUNCTIONS = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, CUBE_ROOT: np.cbrt}


def transformed(data: Columns, name: str, transform: str | None) -> Array:
    """Return one variable on the scale of the analysis."""
    values = data.values[name]
    if transform is None:
        return values
    if transform == "log":
        advice = (
            "log needs values above 0. For counts, use --error poisson or --error negbin, with "
            "--effort if they are per area; for other values with zeros, leave out the transform"
        )
        data.require(~(values <= 0), name, advice)
    data.require(~(values < 0), name, f"{transform} needs values of 0 or more")
    return np.asarray(_FUNCTIONS[transform](values))


def natural_moments(
    means: Array, totals: Array, transforms: Sequence[str | None]
) -> tuple[Array, Array]:
    """Return means (..., variable) and components (..., level, variable, variable), free of bias.

    ``totals`` are the components on the transformed scale, summed down to each level. A level's
    natural part is what it adds to the covariance among units' true means. For normal X and Y with
    covariance c, Cov(f(X), g(Y)) is the sum over k of E[kth derivative of f] E[that of g] c^k / k!.
    """
    variances = np.diagonal(totals, axis1=-2, axis2=-1)
    expected = [
        _expected_derivatives(means[..., at], variances[..., -1, at], transform)
        for at, transform in enumerate(transforms)
    ]
    among = np.empty(totals.shape)
    for i, j in combinations_with_replacement(range(len(transforms)), 2):
        limit = np.sqrt(variances[..., i] * variances[..., j])
        c = np.clip(totals[..., i, j], -limit, limit)
        first, second, third = (
            expected[i][k, ..., None] * expected[j][k, ..., None] for k in (1, 2, 3)
        )
        with np.errstate(over="ignore", invalid="ignore"):
            if {transforms[i], transforms[j]} <= {"log", "log1p"}:
                value = first * np.expm1(c)
            else:
                value = first * c + second * c**2 / 2 + third * c**3 / 6
        among[..., i, j] = among[..., j, i] = value
    natural = np.stack([own[0] for own in expected], axis=-1)
    with np.errstate(invalid="ignore"):
        return natural, np.diff(among, axis=-3, prepend=0)


def _expected_derivatives(mean: Array, variance: Array, transform: str | None) -> Array:
    """Average the back-transform and its first three derivatives, along the first axis."""
    zero = np.zeros(mean.shape)
    if transform is None:
        return np.array([mean, zero + 1, zero, zero])
    if transform == "sqrt":
        return np.array([mean**2 + variance, 2 * mean, zero + 2, zero])
    if transform == CUBE_ROOT:
        mean = np.abs(mean)
        return np.array(
            [mean**3 + 3 * mean * variance, 3 * (mean**2 + variance), 6 * mean, zero + 6]
        )
    with np.errstate(over="ignore"):
        grown = np.exp(mean + variance / 2)
    return np.array([grown - 1 if transform == "log1p" else grown, grown, grown, grown])
