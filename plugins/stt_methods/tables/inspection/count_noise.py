"""Recognising small counts, whose variance is partly the noise of counting."""

import numpy as np

from stt_core import Check
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting


def noise_share(values: Array) -> float:
    """Give the share of the variance that is Poisson noise; 0 unless these look like counts."""
    if len(values) < 8 or np.any(values[:50] % 1) or np.any(values % 1):
        return 0.0
    mean = values.mean()
    variance = values.var()
    is_small = 0 <= values.min() <= 2 <= values.max()
    # Scores and codes are whole numbers too, but seldom have a tail to the right.
    has_tail = np.mean((values - mean) ** 3) > 1e-9 * variance**1.5
    if not (is_small and has_tail and 0.1 * variance <= mean <= 1.5 * variance):
        return 0.0
    return float(min(mean / variance, 1))


def count_advice() -> str:
    """Say how to declare that values are counts."""
    return f"set {format_setting('error', 'poisson')}, or negbin"


def count_noise_warning(name: str, share: float) -> str:
    """Give the warning for counts whose noise is being taken as spatial variation."""
    return Check.failed(
        "Counts",
        f"{name} looks like small counts, and counting noise could be {share:.0%} of their "
        "variance. That is real variation only if each row is a full census of a patch. If the "
        f"rows are samples, such as quadrats, {count_advice()}.",
        input=name,
    )
