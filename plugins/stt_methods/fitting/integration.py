"""Integrating one rate equation for many patches and parameter sets at once.

The method is SciPy's DOP853, with its coefficients. Unlike ``solve_ivp``, every patch has its own
step, so that one stiff or exploding trial in a batch cannot hold up or spoil the rest.
"""

from collections.abc import Callable

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values


def integrate(
    rate: Callable[[Values], Array],
    values: Values,
    state: str,
    duration: Array,
    tolerance: float,
    most_steps: int,
    has_kinks: bool = False,
) -> Array:
    """Give the state after ``duration``, from ``values[state]``; NaN where that cannot be reached.

    Everything broadcasts to (variant, batch, row). Variants differ only slightly in a parameter,
    and share the first one's steps so that differences between them are smooth.
    """
    from scipy.integrate import DOP853 as Method

    shape = np.broadcast_shapes((1, 1, 1), duration.shape, *map(np.shape, values.values()))

    def flat(value: Array) -> Array:
        variants = len(value) if value.ndim == 3 else 1
        return np.broadcast_to(value, (variants, *shape[1:])).reshape(variants, -1)

    inputs = {name: flat(np.asarray(v)) if np.ndim(v) else v for name, v in values.items()}
    y = np.broadcast_to(values[state], shape).reshape(shape[0], -1).astype(float)
    final = np.where(flat(duration) > 0, np.nan, y)
    indices = np.flatnonzero(flat(duration)[0] > 0)
    inputs = {name: v[:, indices] if np.ndim(v) else v for name, v in inputs.items()}
    y = y[:, indices]
    left = flat(duration)[0, indices]
    floor = 1e-6 * np.abs(y[0]) + 1e-300
    slope = np.broadcast_to(rate({**inputs, state: y}), y.shape)
    step = np.fmin(left, 0.5 * np.abs(y[0] / slope[0]))
    step = np.where(step > 0, step, left)
    for _ in range(most_steps):
        stages = np.empty((13, *y.shape))
        rows = stages.reshape(13, y.size)
        stages[0] = slope
        for at in range(1, 13):
            weights = Method.A[at, :at] if at < 12 else Method.B
            inputs[state] = trial = y + step * (weights @ rows[:at]).reshape(y.shape)
            stages[at] = rate(inputs)
        scale = tolerance * (np.maximum(np.abs(y[0]), np.abs(trial[0])) + floor)
        fifth, third = ((e @ stages[:, 0] / scale) ** 2 for e in (Method.E5, Method.E3))
        if has_kinks:
            # DOP853's blend assumes a smooth rate. Across a kink the fifth-order estimate can pass
            # through 0, and the blend would then accept a step that is far off.
            error = step * np.sqrt(fifth + 1e-6 * third)
        else:
            error = step * fifth / np.sqrt(fifth + 0.01 * third + 1e-300)
        good = error <= 1
        y = np.where(good, trial, y)
        slope = np.where(good, stages[12], slope)
        left = np.where(good, left - step, left)
        step = np.minimum(step * np.fmin(np.fmax(0.9 * error**-0.125, 0.2), 6), left)
        done = left <= 0
        final[:, indices[done]] = y[:, done]
        going = ~done & (step > 1e-9 * left) & np.isfinite(slope[0])
        if not going.any():
            break
        if not going.all():
            inputs = {name: v[:, going] if np.ndim(v) else v for name, v in inputs.items()}
            y, slope, step, left, floor = (a[..., going] for a in (y, slope, step, left, floor))
            indices = indices[going]
    return final.reshape(shape)
