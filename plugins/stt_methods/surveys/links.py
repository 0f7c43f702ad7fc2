"""From effects that are normal on a link scale back to moments on the natural scale."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from stt_core.toolkit.distributions import Array, normal_nodes

CUBE_ROOT = "cbrt"
"""Makes gamma variation nearly normal. It is used only for draws."""

_LOGIT_TERMS = 24  # No other link has more than three terms in a covariance, except with itself.


def natural_moments(
    means: Array, totals: Array, links: Sequence[str | None]
) -> tuple[Array, Array]:
    """Return means (..., variable) and components (..., level, variable, variable), free of bias.

    ``totals`` are the components on the link scale, summed down to each level. A level's natural
    part is what it adds to the covariance among units' true means. For normal X and Y with
    covariance c, Cov(f(X), g(Y)) is the sum over k of E[kth derivative of f] E[that of g] c^k / k!.
    """
    variances = np.diagonal(totals, axis1=-2, axis2=-1)
    terms = _LOGIT_TERMS if "logit" in links else 3
    expected = [
        _expected_derivatives(means[..., at], variances[..., -1, at], link, terms)
        for at, link in enumerate(links)
    ]
    among = np.empty(np.broadcast_shapes(totals.shape, (*means.shape[:-1], 1, 1, 1)))
    for i, j in combinations_with_replacement(range(len(links)), 2):
        limit = np.sqrt(variances[..., i] * variances[..., j])
        c = np.clip(totals[..., i, j], -limit, limit)
        with np.errstate(over="ignore", invalid="ignore"):
            products = (expected[i] * expected[j])[..., None]
            if {links[i], links[j]} <= {"log", "log1p"}:
                value = products[1] * np.expm1(c)
            else:
                value = sum(
                    products[k] * c**k / float(math.factorial(k)) for k in range(1, terms + 1)
                )
        among[..., i, j] = among[..., j, i] = value
    natural = np.stack([own[0] for own in expected], axis=-1)
    with np.errstate(invalid="ignore"):
        return natural, np.diff(among, axis=-3, prepend=0)


def natural_mean(mean: Array, variance: Array, link: str | None) -> Array:
    """Average the inverse of a link over a normal variable."""
    if link != "logit":
        return np.asarray(_expected_derivatives(mean, variance, link, 0)[0])
    from scipy.special import expit

    if not np.any(variance):
        return np.asarray(expit(mean))
    scores, weights = normal_nodes(40)
    return np.asarray(
        sum(w * expit(mean + np.sqrt(variance) * z) for z, w in zip(scores, weights, strict=True))
    )


def _expected_derivatives(mean: Array, variance: Array, link: str | None, terms: int) -> Array:
    """Average the inverse of a link and its first derivatives, along the first axis."""
    mean, variance = np.broadcast_arrays(mean, variance)
    if link == "logit":
        return _logistic_derivatives(mean, variance, terms)
    zero = np.zeros(mean.shape)
    if link is None:
        first = [mean, zero + 1]
    elif link == "sqrt":
        first = [mean**2 + variance, 2 * mean, zero + 2]
    elif link == CUBE_ROOT:
        mean = np.abs(mean)
        first = [mean**3 + 3 * mean * variance, 3 * (mean**2 + variance), 6 * mean, zero + 6]
    else:
        with np.errstate(over="ignore"):
            grown = np.exp(mean + variance / 2)
        first = [grown - 1 if link == "log1p" else grown, *[grown] * terms]
    return np.array([*first, *[zero] * terms][: terms + 1])


def _logistic_derivatives(mean: Array, variance: Array, terms: int) -> Array:
    """By Stein's lemma, the kth is the function's mean times a Hermite polynomial, over sd^k."""
    from scipy.special import expit

    (scores, weights) = normal_nodes(160)
    sd = np.sqrt(np.maximum(variance, 1e-10))[..., None]
    polynomials = np.polynomial.hermite_e.hermevander(scores, terms) * weights[:, None]
    averages = expit(mean[..., None] + sd * scores) @ polynomials
    return np.moveaxis(averages / sd ** np.arange(terms + 1), -1, 0)
