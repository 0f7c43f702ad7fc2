"""Transforms that make nested effects normal, and the way back to the natural scale."""

import numpy as np

from stt_core.errors import unknown_name
from stt_core.quantities import Array
from stt_core.tables.columns import Columns

TRANSFORMS = ("log", "log1p", "sqrt")


def transformed(data: Columns, name: str, transform: str | None) -> Array:
    """One variable on the scale of the analysis."""
    values = data.values[name]
    if transform is None:
        return values
    if transform not in TRANSFORMS:
        raise unknown_name("transform", transform, TRANSFORMS)
    if transform == "log":
        data.require(~(values <= 0), name, "log needs values above 0. For zeros, use log1p or sqrt")
        return np.log(values)
    data.require(~(values < 0), name, f"{transform} needs values of 0 or more")
    return np.log1p(values) if transform == "log1p" else np.sqrt(values)


def natural_moments(mean: Array, variances: Array, transform: str | None) -> tuple[Array, Array]:
    """The mean, and each level's variance (the last axis), free of transformation bias.

    A level's part is what it adds to the variance among units' true means. So the parts down to
    any level add up to the variance among that level's units.
    """
    if transform is None:
        return mean, variances
    down_to = np.cumsum(variances, axis=-1)
    total = down_to[..., -1]
    if transform == "sqrt":
        natural, among = mean**2 + total, 4 * mean[..., None] ** 2 * down_to + 2 * down_to**2
    else:
        with np.errstate(over="ignore"):
            natural = np.exp(mean + total / 2)
            among = natural[..., None] ** 2 * np.expm1(down_to)
    return natural - (transform == "log1p"), np.diff(among, axis=-1, prepend=0)
