"""Levenberg-Marquardt with bounds, on many small problems at once.

Intervals, SIMEX, profiles and the search for starting values each need hundreds of fits to small
tables, where SciPy's one-at-a-time optimisers spend their time in Python. Here each NumPy call
serves the whole batch. ``benchmarks/speed.py`` measures the gain.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stt_core.toolkit.distributions import Array

Flags: TypeAlias = NDArray[np.bool_]
Members: TypeAlias = NDArray[np.intp]

Objective: TypeAlias = Callable[[Array, Members], tuple[Array, Array, Array]]
"""Takes points (batch, parameter) and says which members they belong to. Gives the negative
log-likelihood, its gradient, and its curvature or an approximation to that."""


class Optimum(NamedTuple):
    """Where each member of a batch ended."""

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
    """Descend from each row of ``start``, leaving the ``held`` parameters as they are.

    ``tolerance`` is the gain in log-likelihood that is no longer worth a step. A last step
    that promises less than ``trusted`` is taken unchecked, for a curvature that is exact.
    """
    point = np.clip(start, lower, upper)
    held = np.broadcast_to(held, point.shape)
    with np.errstate(all="ignore"):
        loss, gradient, curvature = _checked(objective, point, np.arange(len(point)))
        damping = np.full(len(point), 1e-5)
        converged = np.zeros(len(point), bool)
        active = np.flatnonzero(np.isfinite(loss))
        for _ in range(iterations):
            here = point[active]
            slope = gradient[active]
            against_bound = ((here <= lower) & (slope > 0)) | ((here >= upper) & (slope < 0))
            pinned = held[active] | against_bound
            step, gain = _step(slope, curvature[active], pinned, damping[active])
            converged[active], going = _progress(gain, damping[active], tolerance)
            if trusted:
                last = (gain < trusted) & (damping[active] < 1e-5)
                if last.any():
                    point[active[last]] = np.clip(here + step, lower, upper)[last]
                    converged[active[last]] = True
                    going = going & ~last
            active = active[going]
            if not active.size:
                break

            trial = np.clip(here + step, lower, upper)[going]
            trial_loss, trial_gradient, trial_curvature = _checked(objective, trial, active)
            better = trial_loss < loss[active]
            moved = active[better]
            point[moved] = trial[better]
            loss[moved] = trial_loss[better]
            gradient[moved] = trial_gradient[better]
            curvature[moved] = trial_curvature[better]
            damping[active] = _next_damping(damping[active], better, gain[going])
    return Optimum(point, loss, curvature, converged)


def _progress(gain: Array, damping: Array, tolerance: float) -> tuple[Flags, Flags]:
    """Return which members count as converged, and which are worth another step."""
    # Rounding can block the last of the gain. Damping then climbs, and what is left counts.
    stuck = (damping > 1e9) | ((damping > 1e-1) & (gain < 1e-7))
    converged = (gain < max(tolerance, 1e-6)) | (stuck & (gain < 1e-3))
    going = ~stuck & (gain >= tolerance)
    return converged, going


def _next_damping(damping: Array, better: Flags, gain: Array) -> Array:
    """Bolder after a step that helped, and more cautious after one that did not."""
    lowered = np.maximum(damping / 6, 1e-14)
    # A failed step with almost nothing to gain is down to rounding, so go straight to being stuck.
    raised = np.maximum(damping * 8, np.where(gain < 1e-7, 1.0, 0.0))
    return np.where(better, lowered, raised)


def _checked(objective: Objective, point: Array, members: Members) -> tuple[Array, Array, Array]:
    """Return the objective, with an infinite loss wherever any part of it is undefined."""
    loss, gradient, curvature = objective(point, members)
    usable = np.isfinite(loss + gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
    return np.where(usable, loss, np.inf), gradient, curvature


def _step(slope: Array, curvature: Array, pinned: Flags, damping: Array) -> tuple[Array, Array]:
    """Return the damped step, and the gain that an undamped one promises."""
    # Scaling to a unit diagonal frees the damping of the parameters' units. A scale of 0 pins one.
    diagonal = np.abs(np.diagonal(curvature, axis1=1, axis2=2))
    scale = np.where(pinned | (diagonal < 1e-290), 0.0, 1 / np.sqrt(diagonal))
    bends, axes = np.linalg.eigh(curvature * scale[:, :, None] * scale[:, None, :])
    bends = np.abs(bends)  # Go downhill where the surface is not convex.
    slope_along_axes = np.einsum("bij,bi->bj", axes, slope * scale)
    step_along_axes = slope_along_axes / (bends + damping[:, None])
    step = -np.einsum("bij,bj->bi", axes, step_along_axes) * scale
    gain = (slope_along_axes**2 / (bends + 1e-11)).sum(axis=1) / 2
    return step, gain


def by_differences(
    loss: Callable[[Array, Members], Array], floor: Any, lower: Any = -np.inf
) -> Objective:
    """Make an objective from a loss alone, which takes points (stencil, batch, parameter).

    Steps are relative to each parameter, or to ``floor`` where that is larger.
    """

    def objective(point: Array, members: Members) -> tuple[Array, Array, Array]:
        count = point.shape[1]
        step = 1e-4 * np.maximum(np.abs(point), floor)
        centre = np.maximum(point, lower + step)  # So that no step crosses the bound.
        stencil = centre + _stencil(count)[:, None] * step
        losses = loss(np.concatenate([point[None], stencil]), members)
        at_point = losses[0]
        at_centre = losses[1]
        around = losses[2:]
        first, second = _differences(around - at_centre, count)
        curvature = second / (step[:, :, None] * step[:, None, :])
        back_to_point = np.einsum("bij,bj->bi", curvature, point - centre)
        return at_point, first / (2 * step) + back_to_point, curvature

    return objective


def _stencil(count: int) -> Array:
    """Offsets in steps: none, each parameter up, each down, each pair up, and each pair down."""
    singles = np.eye(count)
    pairs = np.array([singles[i] + singles[j] for i, j in combinations(range(count), 2)])
    pairs = pairs.reshape(-1, count)
    return np.concatenate([np.zeros((1, count)), singles, -singles, pairs, -pairs])


def _differences(rise: Array, count: int) -> tuple[Array, Array]:
    """First and second central differences, from the loss's rise around the stencil's centre."""
    pairs = list(combinations(range(count), 2))
    up, down, both_up, both_down = np.split(rise, [count, 2 * count, 2 * count + len(pairs)])
    second = np.zeros((rise.shape[1], count, count))
    second[:, range(count), range(count)] = (up + down).T
    for at, (i, j) in enumerate(pairs):
        mixed = (both_up[at] + both_down[at] - second[:, i, i] - second[:, j, j]) / 2
        second[:, i, j] = second[:, j, i] = mixed
    return (up - down).T, second
