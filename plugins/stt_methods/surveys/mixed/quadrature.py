"""Adaptive Gauss-Hermite quadrature (Liu & Pierce 1994), as a correction to Laplace's method.

It is taken over the innermost effects, where the counts are fewest and that method is at its worst.
"""

from collections.abc import Callable

import numpy as np

from stt_core.toolkit.distributions import Array, normal_nodes

_NODES = 7


def quadrature_gain(remainder: Callable[[Array], Array], variance: Array, weight: Array) -> Array:
    """Give what quadrature adds to the log-likelihood, summed over the units on the last axis.

    Args:
        remainder: What each unit's log-likelihood has beyond a parabola, at a step from its mode.
        variance, weight: That of the units' effects, and minus the curvature at each one's mode.
    """
    sd = np.sqrt(variance / (1 + variance * weight))
    each = zip(*normal_nodes(_NODES), strict=True)
    mean = sum(
        share * (np.exp(remainder(node * sd)) if abs(node) > 1e-9 else 1.0) for node, share in each
    )
    return np.asarray(np.log(mean).sum(axis=-1))
