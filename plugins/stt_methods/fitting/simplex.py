"""The simplex method of Nelder & Mead (1965), on many small problems at once.

It uses no slopes, so it can follow a kink or the edge of a domain that runs across the parameters'
axes. Each NumPy call serves the whole batch, as in the optimiser that it backs up.
"""

from collections.abc import Callable

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Members

# A move starts at the centre of the better vertices, and leads away from the worst vertex. Its
# length is a multiple of the distance between those two.
_MOVES = np.array([1.0, 2.0, 0.5, -0.5])
_REFLECT, _EXPAND, _CONTRACT_OUTSIDE, _CONTRACT_INSIDE = range(4)


def nelder_mead(
    loss: Callable[[Array, Members], Array], simplices: Array, tolerance: float, iterations: int
) -> Array:
    """Minimise a loss from each of a batch of simplices.

    Args:
        loss: Takes points, and the member that each belongs to.
        simplices: Each member's first simplex (batch, vertex, parameter).
        tolerance: A member stops when the losses at its vertices agree within this.
        iterations: The most moves that a simplex makes.

    Returns:
        The best vertex (batch, parameter) of each final simplex.
    """

    def losses_at(points: Array, members: Members) -> Array:
        """Return the loss at several points (member, point, parameter) of each member."""
        flattened = points.reshape(-1, points.shape[2])
        member_of_point = np.repeat(members, points.shape[1])
        return loss(flattened, member_of_point).reshape(points.shape[:2])

    simplices = simplices.copy()
    all_members = np.arange(len(simplices))
    losses = losses_at(simplices, all_members)
    active = all_members[np.isfinite(losses.min(axis=1))]
    for _ in range(iterations):
        active = active[np.ptp(losses[active], axis=1) > tolerance]
        if not active.size:
            break
        best_first = np.argsort(losses[active], axis=1)
        vertices = simplices[active[:, None], best_first]
        vertex_losses = losses[active[:, None], best_first]

        centre = vertices[:, :-1].mean(axis=1, keepdims=True)
        trials = centre + _MOVES[:, None] * (centre - vertices[:, -1:])
        trial_losses = losses_at(trials, active)
        move = _choose_move(vertex_losses, trial_losses)
        rows = np.arange(len(active))
        new_vertex = trials[rows, move]
        new_loss = trial_losses[rows, move]
        helps = new_loss < vertex_losses[:, -1]
        vertices[helps, -1] = new_vertex[helps]
        vertex_losses[helps, -1] = new_loss[helps]

        if not helps.all():
            # Where no move helps, every vertex goes halfway to the best one.
            shrunk = (vertices[~helps] + vertices[~helps, :1]) / 2
            vertices[~helps] = shrunk
            vertex_losses[~helps] = losses_at(shrunk, active[~helps])
        simplices[active] = vertices
        losses[active] = vertex_losses
    return np.asarray(simplices[all_members, losses.argmin(axis=1)])


def _choose_move(vertex_losses: Array, trial_losses: Array) -> Members:
    """Choose the move that replaces each worst vertex. ``vertex_losses`` has the best first."""
    best = vertex_losses[:, 0]
    second_worst = vertex_losses[:, -2]
    worst = vertex_losses[:, -1]
    reflected = trial_losses[:, _REFLECT]
    expanded = trial_losses[:, _EXPAND]
    move = np.full(len(vertex_losses), _CONTRACT_INSIDE)
    move[reflected < worst] = _CONTRACT_OUTSIDE
    move[reflected < second_worst] = _REFLECT
    move[(reflected < best) & (expanded < reflected)] = _EXPAND
    return move
