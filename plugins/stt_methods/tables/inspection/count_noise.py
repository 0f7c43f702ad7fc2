"""Recognising small counts, whose variance is partly the noise of counting."""

import numpy as np

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting

_MIN_VALUES = 8


def noise_share(values: Array) -> float:
    """Estimate how much of the variance of small counts is Poisson noise.

    Args:
        values: One value for each row, with none missing.

    Returns:
        The mean over the variance, up to 1. It is 0 unless the values look like small counts and
        that ratio is from 0.1 to 1.5.
    """
    if len(values) < _MIN_VALUES:
        return 0.0
    # The first few values soon rule out a long column of measurements.
    if np.any(values[:50] % 1) or np.any(values % 1):
        return 0.0
    mean = values.mean()
    variance = values.var()
    is_small = 0 <= values.min() <= 2 <= values.max()
    # Scores and codes are whole numbers too, but seldom have a tail to the right.
    third_moment = np.mean((values - mean) ** 3)
    has_right_tail = third_moment > 1e-9 * variance**1.5
    could_be_noise = 0.1 * variance <= mean <= 1.5 * variance
    if is_small and has_right_tail and could_be_noise:
        return float(min(mean / variance, 1))
    return 0.0


def count_advice() -> str:
    """Say how to declare that values are counts.

    Returns:
        A clause to end a warning with, worded for Python, a study file or the command line.
    """
    return f"set {format_setting('error', 'poisson')}, or negbin"


def count_noise_warning(name: str, share: float) -> str:
    """Warn that the noise of counting is being taken as spatial variation.

    Args:
        name: The model's input that looks like counts.
        share: The share of its variance that could be noise, from ``noise_share``.

    Returns:
        The warning, which is a failed ``Check`` on the topic "Counts".
    """
    return Check.failed(
        "Counts",
        f"{name} looks like small counts, and counting noise could be {share:.0%} of their "
        "variance. That is real variation only if each row is a full census of a patch. If the "
        f"rows are samples, such as quadrats, {count_advice()}.",
        input=name,
    )
