"""Numerical derivatives that need no knowledge of a function's scale.

No single step suits both exp(x) at x = 1e-6 and a narrow peak at x = 1e6. So central differences
are taken over a long ladder of steps and extrapolated (Richardson). The search climbs from the
shortest step, and moves to a longer one only while that agrees with what the shorter ones showed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stt_core.quantities import Array, Values

# Not 2: halving steps can make rounding errors cancel exactly, which would pass for convergence.
_STEP_RATIO = 2.1
_SHORTEST_STEP = 1e-9  # As a multiple of |x|.
_LONGEST_STEP = 1e3  # As a multiple of |x|, or of 1 if that is larger.
# For a mixed derivative, as multiples of each variable's best step for a first derivative.
_SHORTEST_MIXED_STEP = 1e-7
_LONGEST_MIXED_STEP = 1e2
_EXTRAPOLATIONS = 3
_NOISY_STEPS = 6  # This many of the shortest steps show nothing but rounding noise.
_EPSILON = float(np.finfo(float).eps)


class _Difference(NamedTuple):
    """A finite difference, which estimates the derivative as ``numerator / divisor``."""

    numerator: Array  # A weighted sum of the function's values.
    magnitude: Array  # The same sum of absolute values, which sets the rounding error.
    divisor: Array


class _Derivative(NamedTuple):
    """The best estimate of a derivative, and the step that gave it."""

    value: Array
    step: Array


def numerical_derivative(
    function: Callable[[Values], Array], values: Values, names: Sequence[str]
) -> Array:
    """Return a first or second derivative of a function, by finite differences.

    Args:
        function: Takes inputs by name, and works on arrays element by element.
        values: The inputs at which to differentiate.
        names: One name for a first derivative. Two, which may be the same, for a second.

    Returns:
        The derivative, or NaN where the function is not finite. It is 0 throughout if a name is
        not among ``values``.
    """
    if not 1 <= len(names) <= 2:
        raise ValueError(f"Derivatives are of first or second order, not of order {len(names)}.")
    with np.errstate(all="ignore"):
        centre = np.asarray(function(values), dtype=float)
        shape = np.broadcast_shapes(centre.shape, *map(np.shape, values.values()))
        if any(name not in values for name in names):
            return np.zeros(shape)
        centre = np.broadcast_to(centre, shape)
        if len(set(names)) == 1:
            derivative = _derivative_along(function, values, centre, names[0], order=len(names))
        else:
            derivative = _mixed_derivative(function, values, centre, names[0], names[1])
    return np.where(np.isfinite(centre), derivative.value, np.nan)


def _derivative_along(
    function: Callable[[Values], Array], values: Values, centre: Array, name: str, order: int
) -> _Derivative:
    """Return the first or second derivative in one variable. ``centre`` is the function's value."""
    x = np.broadcast_to(np.asarray(values[name], dtype=float), centre.shape)

    def central_difference(step: Array) -> _Difference:
        step = (x + step) - x  # The step that is really taken, after rounding.
        above = function({**values, name: x + step})
        below = function({**values, name: x - step})
        magnitude = np.abs(above) + np.abs(below)
        if order == 1:
            return _Difference(above - below, magnitude, 2 * step)
        return _Difference(above - 2 * centre + below, magnitude + 2 * np.abs(centre), step**2)

    scale = np.where(x == 0, 1e-6, np.maximum(np.abs(x), 1e-30))
    shortest = scale * _SHORTEST_STEP
    longest = np.maximum(scale, 1) * _LONGEST_STEP
    return _search_steps(central_difference, shortest, longest)


def _mixed_derivative(
    function: Callable[[Values], Array], values: Values, centre: Array, first: str, second: str
) -> _Derivative:
    """Return d²f/dx dy, from the function's values at the four corners of a rectangle."""
    x = np.asarray(values[first], dtype=float)
    y = np.asarray(values[second], dtype=float)
    x_step = _derivative_along(function, values, centre, first, order=1).step
    y_step = _derivative_along(function, values, centre, second, order=1).step

    def corner_difference(multiple: Array) -> _Difference:
        dx = (x + multiple * x_step) - x
        dy = (y + multiple * y_step) - y
        corners = []
        for x_sign in (1, -1):
            for y_sign in (1, -1):
                corner = {**values, first: x + x_sign * dx, second: y + y_sign * dy}
                corners.append(x_sign * y_sign * function(corner))
        magnitude = sum(np.abs(value) for value in corners)
        return _Difference(np.asarray(sum(corners)), np.asarray(magnitude), 4 * dx * dy)

    shortest = np.full(centre.shape, _SHORTEST_MIXED_STEP)
    longest = np.full(centre.shape, _LONGEST_MIXED_STEP)
    return _search_steps(corner_difference, shortest, longest)


def _search_steps(
    difference_for: Callable[[Array], _Difference], shortest: Array, longest: Array
) -> _Derivative:
    """Estimate the derivative at each step from ``shortest`` to ``longest``, and keep the best."""
    log_range = np.log(longest / shortest)
    widest_range = np.max(log_range[np.isfinite(log_range)], initial=10.0)
    step_count = int(widest_range / np.log(_STEP_RATIO)) + 1
    # Each extrapolation uses up one step at the long end.
    steps = [shortest * _STEP_RATIO**power for power in range(step_count + _EXTRAPOLATIONS)]

    differences = [difference_for(step) for step in steps]
    numerators = np.stack([difference.numerator for difference in differences])
    magnitudes = np.stack([difference.magnitude for difference in differences])
    divisors = np.stack([difference.divisor for difference in differences])

    estimates = _extrapolate(numerators / divisors)
    errors = _inner_errors(estimates, magnitudes[:step_count], np.abs(divisors[:step_count]))
    return _best_estimate(estimates[1:-1], errors, steps[1:], shortest, longest)


def _extrapolate(estimates: Array) -> Array:
    """Cancel the errors of order step², step⁴ and so on, by Richardson's extrapolation."""
    for order in range(1, _EXTRAPOLATIONS + 1):
        gain = _STEP_RATIO ** (2 * order)
        estimates = (gain * estimates[:-1] - estimates[1:]) / (gain - 1)
    return estimates


def _inner_errors(estimates: Array, magnitudes: Array, divisors: Array) -> Array:
    """Return the error of every estimate but the first and last, which lack a neighbour."""
    change = np.abs(np.diff(estimates, axis=0))
    truncation = np.maximum(change[:-1], change[1:])
    # Cancellation inside the function, as in 1 - exp(-x), makes more noise than its size
    # suggests. The shortest steps show nothing but that noise, so they measure it.
    noise = np.fmax.reduce(change[:_NOISY_STEPS] * divisors[:_NOISY_STEPS], axis=0)
    rounding = 2 * np.fmax(noise, _EPSILON * magnitudes[1:-1]) / divisors[1:-1]
    return np.asarray(truncation + rounding)


def _best_estimate(
    estimates: Array, errors: Array, steps: Sequence[Array], shortest: Array, longest: Array
) -> _Derivative:
    """Go from short steps to long, taking each estimate that agrees with the best and betters it.

    A derivative that is no larger than its error is returned as 0.
    """
    best = np.full(shortest.shape, np.nan)
    best_error = np.full(shortest.shape, np.inf)
    best_step = shortest
    for estimate, error, step in zip(estimates, errors, steps, strict=False):
        # A far step over a bounded function gives a small error but no digit that is right.
        # So once the best stands clear of its error, the relative error must not grow either.
        is_resolved = np.abs(best) > 8 * best_error
        is_sharper = ~is_resolved | (error * np.abs(best) <= best_error * np.abs(estimate))
        agrees = np.isnan(best) | (np.abs(estimate - best) <= 4 * best_error)
        is_better = (error <= best_error) & np.isfinite(error) & agrees & is_sharper
        is_better &= step <= longest
        best = np.where(is_better, estimate, best)
        best_error = np.where(is_better, error, best_error)
        best_step = np.where(is_better, step, best_step)
    return _Derivative(np.where(np.abs(best) <= best_error, 0.0, best), best_step)
