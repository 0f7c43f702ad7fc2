"""The units' own means as a distribution, with their sampling error taken out."""

import numpy as np

from stt_core.toolkit.distributions import Array, increasing_root, shifted_and_stretched

_STEEPEST_POWER = 30.0
_MOST_ROUNDS = 25  # Of setting the correlations, and then bringing values back up to 0.
_NEGLIGIBLE_SHORTFALL = 1e-4  # Below 0, as a share of the mean.
_SMALLEST_EIGENVALUE = 1e-12


def with_moments(values: Array, weights: Array, means: Array, covariance: Array) -> Array:
    """Move units' values as little as will give them these moments.

    Sampling error widens each variable and blurs their correlations, so both are set. A variable
    that has no negative value gets none.

    Args:
        values: The units' values (variable, unit).
        weights: The units' weights (..., unit), which add up to 1.
        means: The means to reach (..., variable).
        covariance: The covariance to reach (..., variable, variable).

    Returns:
        The moved values (..., variable, unit).
    """
    is_nonnegative = values.min(axis=-1) >= 0
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)

    def with_variances(unit_values: Array) -> Array:
        by_variable = []
        for index, stays_nonnegative in enumerate(is_nonnegative):
            mean = means[..., index]
            variance = variances[..., index]
            column = unit_values[..., index, :]
            by_variable.append(with_variance(column, weights, mean, variance, stays_nonnegative))
        return np.stack(np.broadcast_arrays(*by_variable), axis=-2)

    moved = with_variances(values)
    if len(values) == 1:
        return moved
    correlation = _correlation(covariance)
    for _ in range(_MOST_ROUNDS):
        moved = _with_correlation(moved, weights, correlation)
        is_too_low = is_nonnegative[:, None] & (moved < 0)
        if not is_too_low.any():
            break
        their_means = np.broadcast_to(means[..., None], moved.shape)[is_too_low]
        is_negligible = np.all(moved[is_too_low] > -_NEGLIGIBLE_SHORTFALL * their_means)
        moved = with_variances(np.where(is_too_low, 0.0, moved))
        if is_negligible:
            break
    return moved


def with_variance(
    values: Array, weights: Array, mean: Array, variance: Array, stays_nonnegative: bool
) -> Array:
    """Shift and stretch one variable's values (..., unit) to this mean and variance.

    If that takes a value below 0 and ``stays_nonnegative`` is set, raise them to a power instead.
    """
    present_mean, present_variance = _weighted_moments(values, weights)
    moved = shifted_and_stretched(values, present_mean, present_variance, mean, variance)
    if not stays_nonnegative:
        return moved
    needs_power = np.where(weights > 0, moved, 0).min(axis=-1) < 0
    moved = np.maximum(moved, 0)  # Where no power is needed, this moves only units with no weight.
    if not needs_power.any():
        return moved
    relative_values = values / values.max(axis=-1, keepdims=True)
    moved[needs_power] = _raised_to_power(
        np.broadcast_to(relative_values, moved.shape)[needs_power],
        np.broadcast_to(weights, moved.shape)[needs_power],
        np.broadcast_to(mean, needs_power.shape)[needs_power],
        np.broadcast_to(variance, needs_power.shape)[needs_power],
    )
    return moved


def _raised_to_power(values: Array, weights: Array, mean: Array, variance: Array) -> Array:
    """Return a × values^b, with the a and b that give each batch this mean and variance.

    The values (batch, unit) lie between 0 and 1.
    """

    def excess_variance(power: Array) -> Array:
        raised_mean, raised_variance = _weighted_moments(values ** power[:, None], weights)
        rescaled_variance = raised_variance * mean**2 / np.maximum(raised_mean**2, 1e-300)
        return np.asarray(rescaled_variance - variance)

    power = increasing_root(excess_variance, 1.0, _STEEPEST_POWER, mean.shape)
    raised = values ** power[:, None]
    raised_mean = np.vecdot(raised, weights)
    multiplier = mean / np.where(raised_mean > 0, raised_mean, 1)
    return np.asarray(raised * multiplier[:, None])


def _weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the variance along the last axis."""
    mean = np.asarray(np.vecdot(values, weights))
    variance = np.asarray(np.vecdot((values - mean[..., None]) ** 2, weights))
    return mean, variance


def _correlation(covariance: Array) -> Array:
    """Return the correlation matrix, in which a constant is uncorrelated with the rest."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    sd_products = sd[..., :, None] * sd[..., None, :]
    both_vary = sd_products > 0
    correlation = covariance / np.where(both_vary, sd_products, 1)
    return np.where(both_vary, correlation, np.eye(sd.shape[-1]))


def _matrix_power(matrix: Array, exponent: float) -> Array:
    """Raise a symmetric matrix to a power, leaving out any direction in which it is 0."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    powers = np.maximum(eigenvalues, _SMALLEST_EIGENVALUE) ** exponent
    powers = np.where(eigenvalues > _SMALLEST_EIGENVALUE, powers, 0.0)
    return np.asarray((eigenvectors * powers[..., None, :]) @ eigenvectors.mT)


def _with_correlation(values: Array, weights: Array, correlation: Array) -> Array:
    """Mix the variables to give them this correlation. Their means and variances stay."""
    means, variances = _weighted_moments(values, weights[..., None, :])
    deviations = values - means[..., None]
    sd = np.sqrt(variances)[..., None]
    scores = deviations / np.where(sd > 0, sd, 1)
    present_correlation = _correlation((deviations * weights[..., None, :]) @ deviations.mT)
    mixing = _matrix_power(correlation, 0.5) @ _matrix_power(present_correlation, -0.5)
    return np.asarray(means[..., None] + sd * (mixing @ scores))
