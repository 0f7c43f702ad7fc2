"""Transforms that make nested effects normal."""

import numpy as np

from stt_core.toolkit.columns import Columns
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.surveys.links import CUBE_ROOT

TRANSFORMS = ("log", "log1p", "sqrt")
"""The transforms that a user may name."""

_FUNCTIONS = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, CUBE_ROOT: np.cbrt}


def transform_slope(values: Array, transform: str | None) -> Array:
    """Return the transform's slope at each value, or 1 if there is no transform.

    A standard error times this slope is on the transformed scale (the delta method).
    """
    if not transform:
        return np.ones(len(values))
    with np.errstate(all="ignore"):
        slopes = {"log": 1 / values, "log1p": 1 / (1 + values), "sqrt": 0.5 / np.sqrt(values)}
    return slopes[transform]


def transformed_values(data: Columns, name: str, transform: str | None) -> Array:
    """Return one variable on the scale of the analysis.

    Raises:
        InputError: If the transform cannot take one of the values. Missing values stay NaN.
    """
    values = data.values[name]
    if transform is None:
        return values
    if transform == "log":
        advice = (
            f"log needs values above 0. For counts, use {format_setting('error', 'poisson')} or "
            f"{format_setting('error', 'negbin')}, with {format_setting('effort')} if they are per "
            "area; for other values with zeros, leave out the transform"
        )
        data.require(~(values <= 0), name, advice)
    data.require(~(values < 0), name, f"{transform} needs values of 0 or more")
    return np.asarray(_FUNCTIONS[transform](values))
