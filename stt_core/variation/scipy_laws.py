"""Any ``scipy.stats`` distribution as spatial variation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import Array
from stt_core.variation.discrete import Discrete, whole_numbers
from stt_core.variation.distributions import Distribution, along_points

_TAIL_LEFT_OUT = 1e-15  # The probability beyond each end of a discrete law's values.


def from_scipy(name: str, law: Any) -> Distribution:
    """Use a SciPy distribution as the spatial variation of one input.

    Where the mean or variance changes, as in dynamics, its values are shifted and stretched.

    Args:
        name: The model input that varies.
        law: A continuous or discrete distribution with scalar arguments, such as
            ``scipy.stats.beta(2, 5)`` or ``scipy.stats.Uniform(a=0, b=2)``. It needs a finite mean
            and a finite, positive variance.

    Returns:
        A ``Distribution`` with the same shape, mean and variance.

    Examples:
        >>> import stt_core as stt
        >>> from scipy import stats
        >>> cover = stt.from_scipy("cover", stats.beta(2, 3))
        >>> result = stt.decompose(stt.FormulaModel("cover*(1 - cover)"), cover)
        >>> round(float(result.mean_field), 3), round(float(result.regional.sel(method="exact")), 3)
        (0.24, 0.2)
    """
    mean, variance = _mean_and_variance(law)
    if _is_discrete(law):
        return _ScipyDiscrete(name, mean, variance=variance, law=law)
    return _ScipyContinuous(name, mean, variance=variance, law=law)


def _has_new_interface(law: Any) -> bool:
    """Tell SciPy's newer classes, such as ``Uniform``, from its older ones, such as ``uniform``."""
    return hasattr(law, "icdf")


def _is_discrete(law: Any) -> bool:
    """Say whether the median has a probability of its own. Newer continuous laws have a pmf too."""
    if not hasattr(law, "pmf"):
        return False
    median = _quantile_functions(law).lower(0.5)
    return bool(law.pmf(median) > 0)


def _mean_and_variance(law: Any) -> tuple[float, float]:
    """Return a law's own moments, or raise InputError if they cannot be used."""
    mean = law.mean()
    variance = law.variance() if _has_new_interface(law) else law.var()
    if np.ndim(mean) or not (np.isfinite(mean) and 0 < variance < np.inf):
        raise InputError(
            "A SciPy distribution needs scalar arguments, a finite mean and a finite, positive "
            f"variance. This one has mean {mean} and variance {variance}."
        )
    return float(mean), float(variance)


class _QuantileFunctions(NamedTuple):
    """The functions that turn the probability in a lower or an upper tail into a value."""

    lower: Callable[[Any], Any]
    upper: Callable[[Any], Any]


def _quantile_functions(law: Any) -> _QuantileFunctions:
    if _has_new_interface(law):
        return _QuantileFunctions(law.icdf, law.iccdf)
    return _QuantileFunctions(law.ppf, law.isf)


def _to_stated_moments(distribution: _ScipyContinuous | _ScipyDiscrete, values: Array) -> Array:
    """Shift and stretch a law's own values to the distribution's mean and variance."""
    law_mean, law_variance = _mean_and_variance(distribution.law)
    stretch = np.sqrt(along_points(distribution._variance()) / law_variance)
    shift = along_points(distribution.mean) - law_mean * stretch
    # A pure stretch must leave empty patches at exactly 0.
    shift = np.where(np.abs(shift) < 1e-14 * abs(law_mean) * stretch, 0.0, shift)
    return shift + stretch * values


@attrs.frozen
class _ScipyContinuous(Distribution):
    law: Any = attrs.field(kw_only=True, eq=False)

    vectorised = True

    def quantile(self, scores: Array) -> Array:
        from scipy.special import ndtr

        quantiles = _quantile_functions(self.law)
        tail = ndtr(-np.abs(scores))
        with np.errstate(all="ignore"):
            values = np.where(scores > 0, quantiles.upper(tail), quantiles.lower(tail))
            return _to_stated_moments(self, values)

    def describe(self) -> dict[str, Any]:
        return _describe(self)


@attrs.frozen
class _ScipyDiscrete(Discrete):
    law: Any = attrs.field(kw_only=True, eq=False)

    def support(self) -> tuple[Array, Array]:
        values = getattr(self.law, "xk", None)  # A law that was made from a list of values.
        if values is None:
            quantiles = _quantile_functions(self.law)
            lowest = quantiles.lower(_TAIL_LEFT_OUT)
            highest = quantiles.upper(_TAIL_LEFT_OUT)
            values = whole_numbers(self.name, lowest, highest)
        return _to_stated_moments(self, values), self.law.pmf(values)

    def describe(self) -> dict[str, Any]:
        return _describe(self)


def _describe(distribution: _ScipyContinuous | _ScipyDiscrete) -> dict[str, Any]:
    law = distribution.law
    law_name = law.dist.name if hasattr(law, "dist") else type(law).__name__
    return {
        "kind": f"scipy.stats {law_name}",
        "name": distribution.name,
        "arguments": [getattr(law, "args", ()), getattr(law, "kwds", {})],
        "mean": distribution.mean,
        "variance": distribution.variance,
    }
