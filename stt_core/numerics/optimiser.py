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

from stt_core.quantities import Array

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
) -> Optimum:
    """Descend from each row of ``start``, leaving the ``held`` parameters as they are.

    ``tolerance`` is the gain in log-likelihood that is no longer worth a step.
    """
    point = np.clip(start, lower, upper)
    held = np.broadcast_to(held, point.shape)
    with np.errstate(all="ignore"):
        loss, gradient, curvature = _checked(objective, point, np.arange(len(point)))
        damping, converged = np.full(len(point), 1e-5), np.zeros(len(point), bool)
        active = np.flatnonzero(np.isfinite(loss))
        for _ in range(iterations):
            here, slope = point[active], gradient[active]
            pinned = (
                held[active] | ((here <= lower) & (slope > 0)) | ((here >= upper) & (slope < 0))
            )
            step, gain = _step(slope, curvature[active], pinned, damping[active])
            # Rounding can block the last of the gain. Damping then climbs, and what is left counts.
            stuck = (damping[active] > 1e9) | ((damping[active] > 1e-1) & (gain < 1e-7))
            converged[active] = (gain < max(tolerance, 1e-6)) | (stuck & (gain < 1e-3))
            going = ~stuck & (gain >= tolerance)
            active, trial = active[going], np.clip(here + step, lower, upper)[going]
            if not active.size:
                break
            found = _checked(objective, trial, active)
            better = found[0] < loss[active]
            moved = active[better]
            point[moved] = trial[better]
            loss[moved], gradient[moved], curvature[moved] = (part[better] for part in found)
            raised = np.maximum(damping[active] * 8, np.where(gain[going] < 1e-7, 1.0, 0.0))
            damping[active] = np.where(better, np.maximum(damping[active] / 6, 1e-14), raised)
    return Optimum(point, loss, curvature, converged)


def _checked(objective: Objective, point: Array, members: Members) -> tuple[Array, Array, Array]:
    loss, gradient, curvature = objective(point, members)
    usable = np.isfinite(loss + gradient.sum(axis=1) + curvature.sum(axis=(1, 2)))
    return np.where(usable, loss, np.inf), gradient, curvature


def _step(slope: Array, curvature: Array, pinned: Flags, damping: Array) -> tuple[Array, Array]:
    """The damped step, and the gain that an undamped one promises."""
    diagonal = np.abs(np.diagonal(curvature, axis1=1, axis2=2))
    scale = np.where(pinned | (diagonal < 1e-290), 0.0, 1 / np.sqrt(diagonal))
    values, vectors = np.linalg.eigh(curvature * scale[:, :, None] * scale[:, None, :])
    along = np.einsum("bij,bi->bj", vectors, slope * scale)
    values = np.abs(values)  # Go downhill where the surface is not convex.
    step = -np.einsum("bij,bj->bi", vectors, along / (values + damping[:, None])) * scale
    return step, (along**2 / (values + 1e-11)).sum(axis=1) / 2


def by_differences(
    loss: Callable[[Array, Members], Array], floor: Any, lower: Any = -np.inf
) -> Objective:
    """Make an objective from a loss alone, which takes points (stencil, batch, parameter).

    Steps are relative to each parameter, or to ``floor`` where that is larger.
    """

    def objective(point: Array, members: Members) -> tuple[Array, Array, Array]:
        count = point.shape[1]
        step, unit = 1e-4 * np.maximum(np.abs(point), floor), np.eye(count)
        centre = np.maximum(point, lower + step)
        pairs = list(combinations(range(count), 2))
        across = np.array([unit[i] + unit[j] for i, j in pairs]).reshape(-1, count)
        offsets = np.concatenate([np.zeros((1, count)), unit, -unit, across, -across])
        values = loss(np.concatenate([point[None], centre + offsets[:, None] * step]), members)
        rise = values[2:] - values[1]
        up, down, both_up, both_down = np.split(rise, [count, 2 * count, 2 * count + len(pairs)])
        bend = np.zeros((len(point), count, count))
        bend[:, range(count), range(count)] = (up + down).T
        for at, (i, j) in enumerate(pairs):
            mixed = (both_up[at] + both_down[at] - bend[:, i, i] - bend[:, j, j]) / 2
            bend[:, i, j] = bend[:, j, i] = mixed
        curvature = bend / (step[:, :, None] * step[:, None, :])
        gradient = (up - down).T / (2 * step) + np.einsum("bij,bj->bi", curvature, point - centre)
        return values[0], gradient, curvature

    return objective
