"""The simplex method of Nelder & Mead (1965), on many small problems at once.

It uses no slopes, so it can follow a kink or the edge of a domain that runs across the parameters'
axes. Each NumPy call serves the whole batch, as in the optimiser that it backs up.
"""

from collections.abc import Callable

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Members

# Multiples of the way from the worst vertex to the centre of the rest, taken beyond that centre.
_MOVES = np.array([1.0, 2.0, 0.5, -0.5])
_REFLECT, _EXPAND, _CONTRACT_OUTSIDE, _CONTRACT_INSIDE = range(4)


def nelder_mead(
    loss: Callable[[Array, Members], Array], simplices: Array, tolerance: float, iterations: int
) -> Array:
    """Return the best vertex (batch, parameter) of each simplex (batch, vertex, parameter).

    ``loss`` takes points, and the member that each belongs to. A member stops when the losses at
    its vertices agree within ``tolerance``.
    """

    def losses_at(points: Array, members: Members) -> Array:
        flattened = points.reshape(-1, points.shape[2])
        return loss(flattened, np.repeat(members, points.shape[1])).reshape(points.shape[:2])

    simplices = simplices.copy()
    everyone = np.arange(len(simplices))
    losses = losses_at(simplices, everyone)
    active = everyone[np.isfinite(losses.min(axis=1))]
    for _ in range(iterations):
        active = active[np.ptp(losses[active], axis=1) > tolerance]
        if not active.size:
            break
        order = np.argsort(losses[active], axis=1)
        vertices = simplices[active[:, None], order]
        heights = losses[active[:, None], order]
        centre = vertices[:, :-1].mean(axis=1, keepdims=True)
        trials = centre + _MOVES[:, None] * (centre - vertices[:, -1:])
        trial_losses = losses_at(trials, active)
        move = _choose_move(heights, trial_losses)
        rows = np.arange(len(active))
        helps = trial_losses[rows, move] < heights[:, -1]
        vertices[helps, -1] = trials[rows, move][helps]
        heights[helps, -1] = trial_losses[rows, move][helps]
        if not helps.all():
            shrunk = (vertices[~helps] + vertices[~helps, :1]) / 2
            vertices[~helps] = shrunk
            heights[~helps] = losses_at(shrunk, active[~helps])
        simplices[active] = vertices
        losses[active] = heights
    return np.asarray(simplices[everyone, losses.argmin(axis=1)])


def _choose_move(heights: Array, trial_losses: Array) -> Members:
    """Choose what replaces the worst vertex. ``heights`` are the vertices' losses, best first."""
    reflected = trial_losses[:, _REFLECT]
    move = np.full(len(heights), _CONTRACT_INSIDE)
    move[reflected < heights[:, -1]] = _CONTRACT_OUTSIDE
    move[reflected < heights[:, -2]] = _REFLECT
    move[(reflected < heights[:, 0]) & (trial_losses[:, _EXPAND] < reflected)] = _EXPAND
    return move
