"""The units' own means as a distribution, with their sampling error taken out."""

import numpy as np

from stt_core.toolkit.distributions import Array, increasing_root, shifted_and_stretched

_STEEPEST_POWER = 30.0


def with_moments(values: Array, weights: Array, means: Array, covariance: Array) -> Array:
    """Move units' values (variable, unit) as little as will give them these moments.

    Sampling error widens each variable and blurs their correlations, so both are set. A variable
    that has no negative value gets none. The moments and weights may have leading axes.
    """
    positive = values.min(axis=-1) >= 0
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)

    def set_variances(units: Array) -> Array:
        columns = [
            with_variance(units[..., at, :], weights, means[..., at], variances[..., at], kept)
            for at, kept in enumerate(positive)
        ]
        return np.stack(np.broadcast_arrays(*columns), axis=-2)

    moved = set_variances(values)
    if len(values) == 1:
        return moved
    correlation = _correlation(covariance)
    for _ in range(25):
        moved = _with_correlation(moved, weights, correlation)
        below = positive[:, None] & (moved < 0)
        if not below.any():
            break
        was_slight = np.all(
            moved[below] > -1e-4 * np.broadcast_to(means[..., None], moved.shape)[below]
        )
        moved = set_variances(np.where(below, 0.0, moved))
        if was_slight:
            break
    return moved


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    mean = np.asarray(np.vecdot(values, weights))
    return mean, np.asarray(np.vecdot((values - mean[..., None]) ** 2, weights))


def with_variance(
    values: Array, weights: Array, mean: Array, variance: Array, positive: bool
) -> Array:
    """Shift and stretch; or, where that would go below 0, raise to a power."""
    moved = shifted_and_stretched(values, *_moments(values, weights), mean, variance)
    if not positive:
        return moved
    too_low = np.where(weights > 0, moved, 0).min(axis=-1) < 0
    if not too_low.any():
        return np.maximum(moved, 0)  # Only units with no weight.
    relative = values / values.max(axis=-1, keepdims=True)
    relative, weights = (np.broadcast_to(a, moved.shape)[too_low] for a in (relative, weights))
    mean, variance = (np.broadcast_to(a, too_low.shape)[too_low] for a in (mean, variance))

    def excess(power: Array) -> Array:
        own_mean, own_variance = _moments(relative ** power[:, None], weights)
        return np.asarray(own_variance * mean**2 / np.maximum(own_mean**2, 1e-300) - variance)

    powered = relative ** increasing_root(excess, 1.0, _STEEPEST_POWER, mean.shape)[:, None]
    own_mean = np.vecdot(powered, weights)
    moved = np.maximum(moved, 0)
    moved[too_low] = powered * (mean / np.where(own_mean > 0, own_mean, 1))[:, None]
    return moved


def _correlation(covariance: Array) -> Array:
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    scale = sd[..., :, None] * sd[..., None, :]
    return np.where(scale > 0, covariance / np.where(scale > 0, scale, 1), np.eye(sd.shape[-1]))


def _power(matrix: Array, exponent: float) -> Array:
    """Raise a symmetric matrix to a power, leaving out any direction in which it is 0."""
    values, vectors = np.linalg.eigh(matrix)
    powers = np.where(values > 1e-12, np.maximum(values, 1e-12) ** exponent, 0.0)
    return np.asarray(vectors * powers[..., None, :] @ vectors.mT)


def _with_correlation(values: Array, weights: Array, correlation: Array) -> Array:
    means, variances = _moments(values, weights[..., None, :])
    centred = values - means[..., None]
    sd = np.sqrt(variances)[..., None]
    present = _correlation(centred * weights[..., None, :] @ centred.mT)
    scores = _power(correlation, 0.5) @ _power(present, -0.5) @ (centred / np.where(sd > 0, sd, 1))
    return np.asarray(means[..., None] + sd * scores)
