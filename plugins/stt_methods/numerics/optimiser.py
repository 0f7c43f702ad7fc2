"""Levenberg-Marquardt with bounds, on many small problems at once.

Intervals, SIMEX, profiles and the search for starting values each need hundreds of fits to small
tables, where SciPy's one-at-a-time optimisers spend their time in Python. Here each NumPy call
serves the whole batch. ``benchmarks/speed.py`` measures the gain.

Each problem is a *member* of the batch. The *loss* is the negative log-likelihood, and a step's
*gain* is how far it is expected to lower the loss.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stt_core.toolkit.distributions import Array

Flags: TypeAlias = NDArray[np.bool_]
Members: TypeAlias = NDArray[np.intp]
"""The indices of some members of a batch."""

Objective: TypeAlias = Callable[[Array, Members], tuple[Array, Array, Array]]
"""A function of points (batch, parameter) and of the members that they belong to. It returns the
negative log-likelihood, its gradient, and its curvature or an approximation to that."""

_FIRST_DAMPING = 1e-5
_LEAST_DAMPING = 1e-14
_HEAVY_DAMPING = 1e-1
_MOST_DAMPING = 1e9

_GAIN_LOST_IN_ROUNDING = 1e-7
_GAIN_AT_CONVERGENCE = 1e-6
_GAIN_FORGIVEN_IF_STUCK = 1e-3

_LEAST_CURVATURE = 1e-290  # A parameter with less has no effect on the loss.
_LEAST_EIGENVALUE = 1e-11  # It keeps the gain finite along a flat direction.
_RELATIVE_STEP = 1e-4  # For finite differences.


class Optimum(NamedTuple):
    """Where each member of a batch ended.

    Attributes:
        point: The parameters (batch, parameter).
        loss: The negative log-likelihood (batch,). It is infinite where it is undefined.
        curvature: The loss's second derivatives (batch, parameter, parameter).
        converged: Whether each member reached a minimum.
    """

    point: Array
    loss: Array
    curvature: Array
    converged: Flags


def minimise(
    objective: Objective,
    start: Array,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    *,
    held: Any = False,
    iterations: int = 300,
    tolerance: float = 1e-12,
    trusted: float = 0.0,
) -> Optimum:
    """Minimise the loss of each member of a batch.

    Args:
        objective: Gives the loss, its gradient and its curvature.
        start: Each member's first point (batch, parameter).
        lower, upper: Bounds on the parameters.
        held: Flags for the parameters that stay at their starting values.
        iterations: The most steps to try.
        tolerance: The gain in log-likelihood that is no longer worth a step.
        trusted: A last step that promises a smaller gain than this is taken unchecked. That suits
            a curvature that is exact.

    Returns:
        Where each member ended, and whether it converged.
    """
    point = np.clip(start, lower, upper)
    held = np.broadcast_to(held, point.shape)
    with np.errstate(all="ignore"):
        loss, gradient, curvature = _evaluate(objective, point, np.arange(len(point)))
        damping = np.full(len(point), _FIRST_DAMPING)
        converged = np.zeros(len(point), bool)
        active = np.flatnonzero(np.isfinite(loss))
        for _ in range(iterations):
            current = point[active]
            slope = gradient[active]
            against_lower = (current <= lower) & (slope > 0)
            against_upper = (current >= upper) & (slope < 0)
            pinned = held[active] | against_lower | against_upper
            step, gain = _damped_step(slope, curvature[active], pinned, damping[active])
            converged[active], continues = _judge_progress(gain, damping[active], tolerance)
            if trusted:
                is_last_step = (gain < trusted) & (damping[active] < _FIRST_DAMPING)
                if is_last_step.any():
                    finished = active[is_last_step]
                    point[finished] = np.clip(current + step, lower, upper)[is_last_step]
                    converged[finished] = True
                    continues = continues & ~is_last_step
            active = active[continues]
            if not active.size:
                break

            trial = np.clip(current + step, lower, upper)[continues]
            trial_loss, trial_gradient, trial_curvature = _evaluate(objective, trial, active)
            is_better = trial_loss < loss[active]
            improved = active[is_better]
            point[improved] = trial[is_better]
            loss[improved] = trial_loss[is_better]
            gradient[improved] = trial_gradient[is_better]
            curvature[improved] = trial_curvature[is_better]
            damping[active] = _next_damping(damping[active], is_better, gain[continues])
    return Optimum(point, loss, curvature, converged)


def _judge_progress(gain: Array, damping: Array, tolerance: float) -> tuple[Flags, Flags]:
    """Return which members count as converged, and which are worth another step."""
    # Rounding can block the last of the gain. The damping then climbs, and the member counts as
    # converged if little gain was left.
    is_blocked = (damping > _HEAVY_DAMPING) & (gain < _GAIN_LOST_IN_ROUNDING)
    is_stuck = (damping > _MOST_DAMPING) | is_blocked
    is_at_minimum = gain < max(tolerance, _GAIN_AT_CONVERGENCE)
    converged = is_at_minimum | (is_stuck & (gain < _GAIN_FORGIVEN_IF_STUCK))
    continues = ~is_stuck & (gain >= tolerance)
    return converged, continues


def _next_damping(damping: Array, is_better: Flags, gain: Array) -> Array:
    """Return less damping after a step that helped, and more after one that did not."""
    lowered = np.maximum(damping / 6, _LEAST_DAMPING)
    # A failed step with almost nothing to gain is down to rounding, so go straight to being stuck.
    at_least = np.where(gain < _GAIN_LOST_IN_ROUNDING, 1.0, 0.0)
    raised = np.maximum(damping * 8, at_least)
    return np.where(is_better, lowered, raised)


def _evaluate(objective: Objective, point: Array, members: Members) -> tuple[Array, Array, Array]:
    """Call the objective, and make the loss infinite wherever any of its parts is undefined."""
    loss, gradient, curvature = objective(point, members)
    is_defined = np.isfinite(loss + gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
    return np.where(is_defined, loss, np.inf), gradient, curvature


def _damped_step(
    slope: Array, curvature: Array, pinned: Flags, damping: Array
) -> tuple[Array, Array]:
    """Return the damped Newton step, and the gain that an undamped one promises."""
    # Scaling to a unit diagonal frees the damping of the parameters' units. A scale of 0 pins one.
    diagonal = np.abs(np.diagonal(curvature, axis1=1, axis2=2))
    scale = np.where(pinned | (diagonal < _LEAST_CURVATURE), 0.0, 1 / np.sqrt(diagonal))
    eigenvalues, axes = np.linalg.eigh(curvature * scale[:, :, None] * scale[:, None, :])
    eigenvalues = np.abs(eigenvalues)  # Go downhill where the surface is not convex.
    slope_along_axes = np.einsum("bij,bi->bj", axes, slope * scale)
    step_along_axes = slope_along_axes / (eigenvalues + damping[:, None])
    step = -np.einsum("bij,bj->bi", axes, step_along_axes) * scale
    gain = (slope_along_axes**2 / (eigenvalues + _LEAST_EIGENVALUE)).sum(axis=1) / 2
    return step, gain


def objective_by_differences(
    loss: Callable[[Array, Members], Array], floor: Any, lower: Any = -np.inf
) -> Objective:
    """Make an objective whose gradient and curvature are central differences of a loss.

    Args:
        loss: A function of points (stencil, batch, parameter) and of their members.
        floor: Steps are relative to each parameter, or to this where it is larger.
        lower: Bounds that no step crosses.

    Returns:
        An objective for ``minimise``.
    """

    def objective(point: Array, members: Members) -> tuple[Array, Array, Array]:
        parameter_count = point.shape[1]
        step = _RELATIVE_STEP * np.maximum(np.abs(point), floor)
        centre = np.maximum(point, lower + step)  # So that no step crosses the bound.
        stencil = centre + _stencil_offsets(parameter_count)[:, None] * step
        losses = loss(np.concatenate([point[None], stencil]), members)
        loss_at_point = losses[0]
        loss_at_centre = losses[1]
        rises = losses[2:] - loss_at_centre
        first, second = _central_differences(rises, parameter_count)
        curvature = second / (step[:, :, None] * step[:, None, :])
        gradient_at_centre = first / (2 * step)
        back_to_point = np.einsum("bij,bj->bi", curvature, point - centre)
        return loss_at_point, gradient_at_centre + back_to_point, curvature

    return objective


def _stencil_offsets(count: int) -> Array:
    """Return offsets in steps: none, each parameter up, each down, each pair up, each pair down."""
    singles = np.eye(count)
    pairs = np.array([singles[i] + singles[j] for i, j in combinations(range(count), 2)])
    pairs = pairs.reshape(-1, count)
    return np.concatenate([np.zeros((1, count)), singles, -singles, pairs, -pairs])


def _central_differences(rises: Array, count: int) -> tuple[Array, Array]:
    """Return first and second differences, from the loss's rises around the stencil's centre."""
    pairs = list(combinations(range(count), 2))
    up, down, both_up, both_down = np.split(rises, [count, 2 * count, 2 * count + len(pairs)])
    second = np.zeros((rises.shape[1], count, count))
    second[:, range(count), range(count)] = (up + down).T
    for pair, (i, j) in enumerate(pairs):
        mixed = (both_up[pair] + both_down[pair] - second[:, i, i] - second[:, j, j]) / 2
        second[:, i, j] = mixed
        second[:, j, i] = mixed
    return (up - down).T, second
