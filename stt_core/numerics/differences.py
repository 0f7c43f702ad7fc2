"""Numerical derivatives that need no knowledge of a function's scale.

No single step suits both exp(x) at x = 1e-6 and a narrow peak at x = 1e6. So central differences
are taken over a long ladder of steps and extrapolated (Richardson). The search climbs from the
shortest step, and moves to a longer one only while that agrees with what the shorter ones showed.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from stt_core.quantities import Array, Values

# Not 2: halving steps can make rounding errors cancel exactly, which would pass for convergence.
_RATIO = 2.1
_SHORTEST = 1e-9
_LONGEST = 1e3
_EXTRAPOLATIONS = 3
_EPSILON = float(np.finfo(float).eps)

# Takes a step; gives the weighted sum of function values, their size, and the divisor.
_Stencil = Callable[[Array], tuple[Array, Array, Array]]


def numerical_derivative(
    function: Callable[[Values], Array], values: Values, names: Sequence[str]
) -> Array:
    """Differentiate ``function`` at ``values`` with respect to one or two names."""
    if not 1 <= len(names) <= 2:
        raise ValueError(f"Derivatives are of first or second order, not of order {len(names)}.")
    with np.errstate(all="ignore"):
        centre = np.asarray(function(values), dtype=float)
        shape = np.broadcast_shapes(centre.shape, *map(np.shape, values.values()))
        if any(name not in values for name in names):
            return np.zeros(shape)
        centre = np.broadcast_to(centre, shape)
        if len(set(names)) == 1:
            result, _ = _along(function, values, centre, names[0], len(names))
        else:
            result = _mixed(function, values, centre, names[0], names[1])
    return np.where(np.isfinite(centre), result, np.nan)


def _along(
    function: Callable[[Values], Array], values: Values, centre: Array, name: str, order: int
) -> tuple[Array, Array]:
    x = np.broadcast_to(np.asarray(values[name], dtype=float), centre.shape)

    def stencil(step: Array) -> tuple[Array, Array, Array]:
        step = (x + step) - x
        above, below = (function({**values, name: x + sign * step}) for sign in (1, -1))
        size = np.abs(above) + np.abs(below)
        if order == 1:
            return above - below, size, 2 * step
        return above - 2 * centre + below, size + 2 * np.abs(centre), step**2

    size = np.where(x == 0, 1e-6, np.maximum(np.abs(x), 1e-30))
    return _climb(stencil, size * _SHORTEST, np.maximum(size, 1) * _LONGEST)


def _mixed(
    function: Callable[[Values], Array], values: Values, centre: Array, first: str, second: str
) -> Array:
    best_step = partial(_along, function, values, centre, order=1)
    x = np.asarray(values[first], dtype=float)
    y = np.asarray(values[second], dtype=float)
    (_, x_step) = best_step(first)
    (_, y_step) = best_step(second)

    def stencil(scale: Array) -> tuple[Array, Array, Array]:
        dx = (x + scale * x_step) - x
        dy = (y + scale * y_step) - y
        corners = [
            i * j * function({**values, first: x + i * dx, second: y + j * dy})
            for i in (1, -1)
            for j in (1, -1)
        ]
        return np.asarray(sum(corners)), np.asarray(sum(map(np.abs, corners))), 4 * dx * dy

    return _climb(stencil, np.full(centre.shape, 1e-7), np.full(centre.shape, 1e2))[0]


def _climb(stencil: _Stencil, shortest: Array, longest: Array) -> tuple[Array, Array]:
    """Return the best estimate, and the step that gave it."""
    span = np.log(longest / shortest)
    rungs = int(np.max(span[np.isfinite(span)], initial=10.0) / np.log(_RATIO)) + 1
    steps = [shortest * _RATIO**rung for rung in range(rungs + _EXTRAPOLATIONS)]
    sums, sizes, divisors = (np.stack(part) for part in zip(*map(stencil, steps), strict=True))
    estimates = sums / divisors
    for order in range(1, _EXTRAPOLATIONS + 1):
        gain = _RATIO ** (2 * order)
        estimates = (gain * estimates[:-1] - estimates[1:]) / (gain - 1)
    divisors = np.abs(divisors[:rungs])
    sizes = sizes[:rungs]
    change = np.abs(np.diff(estimates, axis=0))
    # Cancellation inside the function, as in 1 - exp(-x), makes more noise than its size
    # suggests. The shortest steps show nothing but that noise, so they measure it.
    noise = np.fmax.reduce(change[:6] * divisors[:6], axis=0)
    errors = np.maximum(change[:-1], change[1:]) + (
        2 * np.fmax(noise, _EPSILON * sizes[1:-1]) / divisors[1:-1]
    )
    best = np.full(shortest.shape, np.nan)
    error = np.full(shortest.shape, np.inf)
    step = shortest
    for estimate, its_error, its_step in zip(estimates[1:-1], errors, steps[1:], strict=False):
        # A far step over a bounded function gives a small error but no digit that is right.
        resolved = np.abs(best) > 8 * error
        sharper = ~resolved | (its_error * np.abs(best) <= error * np.abs(estimate))
        agrees = np.isnan(best) | (np.abs(estimate - best) <= 4 * error)
        take = (its_error <= error) & np.isfinite(its_error) & agrees & sharper
        take &= its_step <= longest
        best = np.where(take, estimate, best)
        error = np.where(take, its_error, error)
        step = np.where(take, its_step, step)
    return np.where(np.abs(best) <= error, 0.0, best), step
