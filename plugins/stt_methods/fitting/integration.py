"""Integrating one rate equation for many patches and parameter sets at once.

The method is SciPy's DOP853, with its coefficients. Unlike in ``solve_ivp``, every patch has its
own step, so that one stiff or exploding trial in a batch cannot hold up or spoil the rest.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values

_STAGES = 13  # The rate is taken at the start of a step, at 11 points within it, and at its end.


def integrate(
    rate: Callable[[Values], Array],
    values: Values,
    state: str,
    duration: Array,
    tolerance: float,
    most_steps: int,
    has_kinks: bool = False,
) -> Array:
    """Integrate a rate from the state's initial value.

    Everything broadcasts to (variant, batch, row). Variants differ only slightly in a parameter.
    They share the first variant's steps, so that differences between them are smooth.

    Args:
        rate: Gives the state's rate of change from the values of all the inputs.
        values: The value of each input, including the state's initial value.
        state: The name of the input that changes.
        duration: The time for which each patch runs.
        tolerance: The relative error that is allowed in one step.
        most_steps: The most steps that are tried, counting those that are rejected.
        has_kinks: Whether the rate may have a kink in the state.

    Returns:
        The final state (variant, batch, row), with NaN where it could not be reached.
    """
    from scipy.integrate import DOP853

    shape = np.broadcast_shapes((1, 1, 1), duration.shape, *map(np.shape, values.values()))
    durations = _by_patch(duration, shape)
    initial = np.broadcast_to(values[state], shape).reshape(shape[0], -1).astype(float)
    final = np.where(durations > 0, np.nan, initial)

    # The arrays below hold only the patches that are still being integrated.
    patches = np.flatnonzero(durations[0] > 0)
    inputs = dict(values)
    for name, value in values.items():
        if np.ndim(value):
            inputs[name] = _by_patch(np.asarray(value), shape)[:, patches]
    current = initial[:, patches]
    time_left = durations[0, patches]
    error_floor = 1e-6 * np.abs(current[0]) + 1e-300
    slope = np.broadcast_to(rate({**inputs, state: current}), current.shape)
    # The first step would change the state by half, if the slope stayed as it is.
    step = np.fmin(time_left, 0.5 * np.abs(current[0] / slope[0]))
    step = np.where(step > 0, step, time_left)

    for _ in range(most_steps):
        trial, stages = _runge_kutta_step(DOP853, rate, inputs, state, current, slope, step)
        allowed = tolerance * (np.maximum(np.abs(current[0]), np.abs(trial[0])) + error_floor)
        error = _error_ratio(DOP853, stages, step, allowed, has_kinks)
        is_accepted = error <= 1
        current = np.where(is_accepted, trial, current)
        slope = np.where(is_accepted, stages[-1], slope)
        time_left = np.where(is_accepted, time_left - step, time_left)
        # The error goes as the step to the power 8. A step shrinks 5-fold or grows 6-fold at most.
        growth = np.fmin(np.fmax(0.9 * error**-0.125, 0.2), 6)
        step = np.minimum(step * growth, time_left)

        is_finished = time_left <= 0
        final[:, patches[is_finished]] = current[:, is_finished]
        is_running = ~is_finished & (step > 1e-9 * time_left) & np.isfinite(slope[0])
        if not is_running.any():
            break
        if not is_running.all():
            for name, value in inputs.items():
                if np.ndim(value):
                    inputs[name] = value[:, is_running]
            current = current[..., is_running]
            slope = slope[..., is_running]
            step = step[is_running]
            time_left = time_left[is_running]
            error_floor = error_floor[is_running]
            patches = patches[is_running]
    return final.reshape(shape)


def _by_patch(value: Array, shape: tuple[int, ...]) -> Array:
    """Reshape to (variant, patch), where a patch is one row of one member of the batch."""
    variant_count = len(value) if value.ndim == 3 else 1
    return np.broadcast_to(value, (variant_count, *shape[1:])).reshape(variant_count, -1)


def _runge_kutta_step(
    method: Any,
    rate: Callable[[Values], Array],
    inputs: dict[str, Array],
    state: str,
    start: Array,
    slope: Array,
    step: Array,
) -> tuple[Array, Array]:
    """Return the state after one step, and the rate at each stage. ``inputs[state]`` is changed."""
    stages = np.empty((_STAGES, *start.shape))
    flat_stages = stages.reshape(_STAGES, start.size)
    stages[0] = slope
    for stage in range(1, _STAGES):
        if stage < _STAGES - 1:
            weights = method.A[stage, :stage]
        else:
            weights = method.B
        mean_slope = (weights @ flat_stages[:stage]).reshape(start.shape)
        inputs[state] = start + step * mean_slope
        stages[stage] = rate(inputs)
    return inputs[state], stages


def _error_ratio(method: Any, stages: Array, step: Array, allowed: Array, has_kinks: bool) -> Array:
    """Estimate a step's error in the first variant, as a multiple of the error that is allowed."""
    fifth_order = (method.E5 @ stages[:, 0] / allowed) ** 2
    third_order = (method.E3 @ stages[:, 0] / allowed) ** 2
    if has_kinks:
        # DOP853's blend of the two assumes a smooth rate. Across a kink the fifth-order estimate
        # can pass through 0, and the blend would then accept a step that is far off.
        return np.asarray(step * np.sqrt(fifth_order + 1e-6 * third_order))
    return np.asarray(step * fifth_order / np.sqrt(fifth_order + 0.01 * third_order + 1e-300))
