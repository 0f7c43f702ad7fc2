"""What a result keeps so that its local curves can be drawn later, without the model."""

from typing import Any

import numpy as np

from stt_core.averaging.diagnostics import span
from stt_core.averaging.terms import input_means
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation


def local_curves(model: LocalModel, variation: SpatialVariation) -> dict[str, Any]:
    """Trace the outputs along each varying input, with the others at their means."""
    means = input_means(model, variation, model.values)
    curves = {}
    for name in variation.names:
        low, high = map(float, span(variation, name, 0.015))
        if model.role(name) == "density" and means[name] > 0:
            low = max(low, 0.0)
        if not high - low > 1e-12 * abs(high):  # It varies only by rounding, if at all.
            continue
        x = np.linspace(low, high, 81)
        outputs = model.evaluate({**means, name: x})
        curve: dict[str, Any] = {
            "x": _short(x),
            "y": {output: _short(np.broadcast_to(y, x.shape)) for output, y in outputs.items()},
        }
        if variation.has_distribution:
            values = variation.draw([name], (np.arange(1000)[:, None] + 0.5) / 1000)[name]
            curve["shares"] = np.histogram(values, 20, (low, high))[0] / values.size
        curves[name] = curve
    return curves


def _short(values: Any) -> list[float]:
    return [float(f"{value:.7g}") for value in values]
