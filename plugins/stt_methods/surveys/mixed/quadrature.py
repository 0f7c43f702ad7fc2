"""Adaptive Gauss-Hermite quadrature (Liu & Pierce 1994), as a correction to Laplace's method.

It is taken over the innermost random effects, where the counts are fewest and the Laplace
approximation is at its worst.
"""

from collections.abc import Callable

import numpy as np

from stt_core.toolkit.distributions import Array, normal_nodes

_NODE_COUNT = 7


def quadrature_gain(remainder: Callable[[Array], Array], variance: Array, weight: Array) -> Array:
    """Return what quadrature adds to the Laplace approximation of the log-likelihood.

    Args:
        remainder: What each unit's log-likelihood has beyond a parabola, at a step from its mode.
        variance: The variance of the units' random effects.
        weight: Minus the curvature of each unit's log-likelihood at its mode.

    Returns:
        The gain, summed over the units on the last axis.
    """
    conditional_sd = np.sqrt(variance / (1 + variance * weight))
    nodes, node_weights = normal_nodes(_NODE_COUNT)
    mean_ratio = 0.0  # Of the likelihood to its normal approximation.
    for node, node_weight in zip(nodes, node_weights, strict=True):
        if abs(node) > 1e-9:
            mean_ratio = mean_ratio + node_weight * np.exp(remainder(node * conditional_sd))
        else:  # The middle node is the mode, where there is no remainder.
            mean_ratio = mean_ratio + node_weight
    return np.asarray(np.log(mean_ratio).sum(axis=-1))
