"""Any ``scipy.stats`` distribution as spatial variation."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from stt_core.errors import InputError
from stt_core.quantities import Array
from stt_core.variation.discrete import Discrete, whole_numbers
from stt_core.variation.distributions import Distribution, along_points


def from_scipy(name: str, law: Any) -> Distribution:
    """Wrap a law such as ``scipy.stats.beta(2, 5)``. It follows the mean by shift and stretch."""
    mean, variance = _standardised(law)
    discrete = hasattr(law, "pmf") and law.pmf(_tails(law)[0](0.5)) > 0
    kind = _ScipyDiscrete if discrete else _ScipyContinuous
    return kind(name, mean, variance=variance, law=law)


def _standardised(law: Any) -> tuple[float, float]:
    mean = law.mean()
    variance = law.variance() if hasattr(law, "icdf") else law.var()
    if np.ndim(mean) or not (np.isfinite(mean) and 0 < variance < np.inf):
        raise InputError(
            "A SciPy distribution needs scalar arguments, a finite mean and a finite, positive "
            f"variance. This one has mean {mean} and variance {variance}."
        )
    return float(mean), float(variance)


def _tails(law: Any) -> tuple[Any, Any]:
    if hasattr(law, "icdf"):
        return (law.icdf, law.iccdf)
    return (law.ppf, law.isf)


def _moved(distribution: _ScipyContinuous | _ScipyDiscrete, values: Array) -> Array:
    """Shift and stretch a law's own values to the distribution's mean and variance."""
    mean, variance = _standardised(distribution.law)
    stretch = np.sqrt(along_points(distribution._variance()) / variance)
    shift = along_points(distribution.mean) - mean * stretch
    return np.where(np.abs(shift) < 1e-14 * abs(mean) * stretch, 0.0, shift) + stretch * values


@attrs.frozen
class _ScipyContinuous(Distribution):
    law: Any = attrs.field(kw_only=True, eq=False)

    vectorised = True

    def quantile(self, scores: Array) -> Array:
        from scipy.special import ndtr

        lower, upper = _tails(self.law)
        tail = ndtr(-np.abs(scores))
        with np.errstate(all="ignore"):
            return _moved(self, np.where(scores > 0, upper(tail), lower(tail)))

    def describe(self) -> dict[str, Any]:
        return _describe(self)


@attrs.frozen
class _ScipyDiscrete(Discrete):
    law: Any = attrs.field(kw_only=True, eq=False)

    def support(self) -> tuple[Array, Array]:
        lower, upper = _tails(self.law)
        listed = getattr(self.law, "xk", None)
        if listed is None:
            values = whole_numbers(self.name, lower(1e-15), upper(1e-15))
        else:
            values = listed
        return _moved(self, values), self.law.pmf(values)

    def describe(self) -> dict[str, Any]:
        return _describe(self)


def _describe(distribution: _ScipyContinuous | _ScipyDiscrete) -> dict[str, Any]:
    law = distribution.law
    return {
        "kind": f"scipy.stats {law.dist.name if hasattr(law, 'dist') else type(law).__name__}",
        "name": distribution.name,
        "arguments": [getattr(law, "args", ()), getattr(law, "kwds", {})],
        "mean": distribution.mean,
        "variance": distribution.variance,
    }
