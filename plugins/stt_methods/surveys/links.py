"""From effects that are normal on a link scale back to moments on the natural scale."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from stt_core.toolkit.distributions import Array, normal_nodes

CUBE_ROOT = "cbrt"
"""The link that makes gamma variation nearly normal. It is used only for draws."""

# How many terms are taken in the series for a covariance. No link but the logit has more than
# three, except for two log links together, whose series has a closed form.
_USUAL_TERMS = 3
_LOGIT_TERMS = 24

_LOG_LINKS = {"log", "log1p"}

# The Gauss-Hermite nodes for the mean of an inverse logit, and for the means of its derivatives.
_NODES_FOR_MEAN = 40
_NODES_FOR_DERIVATIVES = 160


def natural_moments(
    means: Array, totals: Array, links: Sequence[str | None]
) -> tuple[Array, Array]:
    """Take means and covariance components to the natural scale, free of transformation bias.

    A level's natural component is what it adds to the covariance among units' true means. For
    normal X and Y with covariance c,

        Cov(f(X), g(Y)) = the sum over k of E[kth derivative of f] E[kth derivative of g] c^k / k!

    Args:
        means: The means on the link scales (..., variable).
        totals: The components on the link scales (..., level, variable, variable), summed from
            the outermost level down to each one.
        links: Each variable's link, or ``None`` if it has none.

    Returns:
        The natural means (..., variable) and components (..., level, variable, variable).
    """
    variances = np.diagonal(totals, axis1=-2, axis2=-1)
    term_count = _LOGIT_TERMS if "logit" in links else _USUAL_TERMS
    derivatives = []
    for i, link in enumerate(links):
        total_variance = variances[..., -1, i]
        derivatives.append(_expected_derivatives(means[..., i], total_variance, link, term_count))

    shape = np.broadcast_shapes(totals.shape, (*means.shape[:-1], 1, 1, 1))
    natural_totals = np.empty(shape)
    for i, j in combinations_with_replacement(range(len(links)), 2):
        limit = np.sqrt(variances[..., i] * variances[..., j])
        c = np.clip(totals[..., i, j], -limit, limit)
        with np.errstate(over="ignore", invalid="ignore"):
            products = (derivatives[i] * derivatives[j])[..., None]
            if links[i] in _LOG_LINKS and links[j] in _LOG_LINKS:
                covariance = products[1] * np.expm1(c)
            else:
                orders = range(1, term_count + 1)
                covariance = sum(products[k] * c**k / float(math.factorial(k)) for k in orders)
        natural_totals[..., i, j] = covariance
        natural_totals[..., j, i] = covariance

    natural_means = np.stack([by_order[0] for by_order in derivatives], axis=-1)
    with np.errstate(invalid="ignore"):
        components = np.diff(natural_totals, axis=-3, prepend=0)
    return natural_means, components


def natural_mean(mean: Array, variance: Array, link: str | None) -> Array:
    """Return the mean of a link's inverse, over a normal variable with this mean and variance."""
    if link != "logit":
        return np.asarray(_expected_derivatives(mean, variance, link, 0)[0])
    from scipy.special import expit

    if not np.any(variance):
        return np.asarray(expit(mean))
    sd = np.sqrt(variance)
    nodes = zip(*normal_nodes(_NODES_FOR_MEAN), strict=True)
    return np.asarray(sum(weight * expit(mean + sd * score) for score, weight in nodes))


def _expected_derivatives(
    mean: Array, variance: Array, link: str | None, highest_order: int
) -> Array:
    """Return the means of a link's inverse and of its derivatives, over a normal variable.

    The first axis is the order of the derivative, from 0 to ``highest_order``.
    """
    mean, variance = np.broadcast_arrays(mean, variance)
    if link == "logit":
        return _expected_logistic_derivatives(mean, variance, highest_order)
    zero = np.zeros(mean.shape)
    if link is None:
        derivatives = [mean, zero + 1]
    elif link == "sqrt":
        derivatives = [mean**2 + variance, 2 * mean, zero + 2]
    elif link == CUBE_ROOT:
        mean = np.abs(mean)
        derivatives = [mean**3 + 3 * mean * variance, 3 * (mean**2 + variance), 6 * mean, zero + 6]
    else:
        with np.errstate(over="ignore"):
            lognormal_mean = np.exp(mean + variance / 2)
        derivatives = [lognormal_mean] * (highest_order + 1)
        if link == "log1p":
            derivatives[0] = lognormal_mean - 1
    derivatives += [zero] * highest_order  # A polynomial's higher derivatives.
    return np.array(derivatives[: highest_order + 1])


def _expected_logistic_derivatives(mean: Array, variance: Array, highest_order: int) -> Array:
    """Return ``_expected_derivatives`` for the logit link.

    By Stein's lemma, the mean of the kth derivative is the mean of the function times the kth
    Hermite polynomial, over sd^k.
    """
    from scipy.special import expit

    scores, weights = normal_nodes(_NODES_FOR_DERIVATIVES)
    sd = np.sqrt(np.maximum(variance, 1e-10))[..., None]
    polynomials = np.polynomial.hermite_e.hermevander(scores, highest_order)
    averages = expit(mean[..., None] + sd * scores) @ (polynomials * weights[:, None])
    derivatives = averages / sd ** np.arange(highest_order + 1)
    return np.moveaxis(derivatives, -1, 0)
