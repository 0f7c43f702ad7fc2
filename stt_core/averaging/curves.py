"""What a result keeps so that its local curves can be drawn later, without the model."""

from typing import Any

import numpy as np

from stt_core.averaging.diagnostics import central_range
from stt_core.averaging.terms import input_means
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Array

_TAIL_LEFT_OUT = 0.015
_CURVE_POINTS = 81
_HISTOGRAM_QUANTILES = 1000
_HISTOGRAM_BINS = 20


def local_curves(model: LocalModel, variation: SpatialVariation) -> dict[str, Any]:
    """Trace the outputs along each varying input, with the others at their means.

    Returns:
        For each input, its values ``x`` and each output's values ``y``. If its distribution is
        known, ``shares`` has the share of patches in each of 20 equal bins along ``x``.
    """
    means = input_means(model, variation, model.values)
    curves = {}
    for name in variation.names:
        low, high = map(float, central_range(variation, name, _TAIL_LEFT_OUT))
        if model.role(name) == "density" and means[name] > 0:
            low = max(low, 0.0)
        varies_beyond_rounding = high - low > 1e-12 * abs(high)
        if not varies_beyond_rounding:
            continue
        x = np.linspace(low, high, _CURVE_POINTS)
        outputs = {}
        for output, y in model.evaluate({**means, name: x}).items():
            outputs[output] = _to_seven_digits(np.broadcast_to(y, x.shape))
        curve: dict[str, Any] = {"x": _to_seven_digits(x), "y": outputs}
        if variation.has_distribution:
            curve["shares"] = _shares_of_patches(variation, name, low, high)
        curves[name] = curve
    return curves


def _shares_of_patches(variation: SpatialVariation, name: str, low: float, high: float) -> Array:
    """Return the share of all patches that falls in each bin between ``low`` and ``high``."""
    probabilities = (np.arange(_HISTOGRAM_QUANTILES)[:, None] + 0.5) / _HISTOGRAM_QUANTILES
    quantiles = variation.draw([name], probabilities)[name]
    counts, _ = np.histogram(quantiles, _HISTOGRAM_BINS, (low, high))
    return counts / quantiles.size


def _to_seven_digits(values: Array) -> list[float]:
    return [float(f"{value:.7g}") for value in values]
