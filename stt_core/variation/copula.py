"""A Gaussian copula whose latent correlations give stated correlations on the natural scale."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import Rule
from stt_core.numerics.roots import increasing_root
from stt_core.quantities import Array
from stt_core.variation.distributions import Distribution
from stt_core.variation.rules import check_rule_size, normal_nodes, product_rule

_FEWEST_REWEIGHTED = 20  # Smaller rules are not evenly spaced.


def correlation_bounds(first: Distribution, second: Distribution) -> tuple[Array, Array]:
    """Return the least and the greatest correlation that two distributions can have."""
    natural = _natural_correlation(first, second)
    return natural(np.array(-1.0)), natural(np.array(1.0))


def latent_correlation(
    first: Distribution, second: Distribution, correlation: Array, *, hold: bool = False
) -> Array:
    """Return the correlation of normal scores that gives this one. ``hold`` stops at the limit."""
    natural = _natural_correlation(first, second)
    least, most, correlation = np.broadcast_arrays(
        natural(np.array(-1.0)), natural(np.array(1.0)), correlation
    )
    outside = (most > 0) & ((correlation < least - 1e-9) | (correlation > most + 1e-9))
    if outside.any() and not hold:
        at = np.unravel_index(np.argmax(outside), outside.shape)
        raise InputError(
            f"With these distributions, the correlation of {first.name} and {second.name} can "
            f"only run from {least[at]:.3g} to {most[at]:.3g}, and {correlation[at]:.3g} was asked "
            "for. Change the covariance or the distributions."
        )
    latent = increasing_root(lambda tried: natural(tried) - correlation, -1.0, 1.0, most.shape)
    return np.where((most > 0) & (correlation != 0), latent, 0.0)


def _natural_correlation(first: Distribution, second: Distribution) -> Callable[[Array], Array]:
    """Give the natural correlation as a function of the latent one, by Mehler's series."""
    closed_form = first.correlation_with(second)
    if closed_form:
        return closed_form
    if first.thresholds() is None or second.thresholds() is None:
        terms = 80
    else:
        terms = 2000
    series = _hermite_coefficients(first, terms) * _hermite_coefficients(second, terms)
    powers = np.arange(1, terms + 1)
    return lambda latent: np.asarray((series * latent[..., None] ** powers).sum(axis=-1))


def nearest_possible(latent: Array) -> Array:
    """Shrink correlations that are impossible together by one common factor."""
    lowest = np.minimum(np.linalg.eigvalsh(latent)[..., :1, None], 0)
    return np.asarray((latent - lowest * np.eye(latent.shape[-1])) / (1 - lowest))


def _hermite_coefficients(law: Distribution, terms: int) -> Array:
    """Expand the standardised variable in orthonormal Hermite polynomials, from degree 1 up."""
    scores = law.thresholds()
    discrete = scores is not None
    if scores is not None:
        # Integrating by parts leaves one term for each jump.
        jumps = np.diff(law.rule(law.names, 0).points[law.name], axis=-1)
        weighted = jumps * np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    else:
        scores, weights = normal_nodes(400, law.reach)
        centred = law.values_at(scores) - law.mean_of(law.name)[..., None]
        weighted = np.where(np.isfinite(centred), centred, 0) * weights
    previous = np.zeros_like(weighted)
    current = weighted
    coefficients = []
    for degree in range(1, terms + 1):
        following = (scores * current - math.sqrt(degree - 1) * previous) / math.sqrt(degree)
        coefficients.append((current / math.sqrt(degree) if discrete else following).sum(axis=-1))
        previous = current
        current = following
    sd = np.sqrt(law.covariance_of(law.name, law.name))[..., None]
    return np.stack(coefficients, axis=-1) / np.where(sd > 0, sd, np.inf)


def cholesky(latent: Array, names: Sequence[str]) -> Array:
    """Return a lower-triangular factor, which unlike NumPy's allows perfect correlation."""
    if np.linalg.eigvalsh(latent).min() < -1e-7:
        raise InputError(
            f"No Gaussian copula gives {', '.join(names)} these distributions and covariances "
            "together. Weaken the covariances, or give moments only."
        )
    factor = np.zeros(latent.shape)
    for j in range(latent.shape[-1]):
        rest = latent[..., j:, j] - (factor[..., j:, :j] * factor[..., j, None, :j]).sum(axis=-1)
        pivot = rest[..., :1]
        factor[..., j:, j] = rest / np.sqrt(np.where(pivot > 1e-12, pivot, np.inf))
    return factor


def correlated_rule(laws: Sequence[Distribution], latent: Array, size: int) -> Rule:
    """Return a rule for correlated variables, of which the discrete ones must come first.

    A variable's nodes lie on its own score where they can, and are reweighted by the conditional
    density. A discrete one's then do not straddle its steps, and each quantile is found only once.
    Where that density is too narrow for the nodes, they lie on an independent innovation.
    """
    factor = cholesky(latent, [law.name for law in laws])
    pivots = [factor[..., place, place, None] for place in range(len(laws))]
    upper_tail = max(law.reach for law in laws)
    axes = [_axis(law, pivot, size, upper_tail) for law, pivot in zip(laws, pivots, strict=True)]
    check_rule_size(math.prod(axis.weights.shape[-1] for axis in axes), [law.name for law in laws])
    grid = product_rule(axes, size)

    weights = grid.weights
    points = {}
    innovations: list[Array] = []
    for place, law in enumerate(laws):
        node = grid.points[_node_of(law)]
        expected = sum(factor[..., place, j, None] * e for j, e in enumerate(innovations))
        if law.name in grid.points:
            innovations.append((node - expected) / pivots[place])
            weights = weights * np.exp(-(innovations[-1] ** 2) / 2)
            points[law.name] = grid.points[law.name]
        else:
            innovations.append(node)
            points[law.name] = law.values_at(np.clip(expected + pivots[place] * node, -30, 30))
    return Rule(points, weights / weights.sum(axis=-1, keepdims=True))


def _node_of(law: Distribution) -> str:
    return f"the node of {law.name}"


def _axis(law: Distribution, pivot: Array, size: int, upper_tail: float) -> Rule:
    """Give one variable's nodes. If they are on its own score, its values go with them."""
    thresholds = law.thresholds() if pivot.min() > 1e-3 else None
    if thresholds is not None:
        nodes, weights = _panels(thresholds, size)
    else:
        nodes, weights = normal_nodes(size, upper_tail)
        is_fine = size >= _FEWEST_REWEIGHTED and nodes[1] - nodes[0] < 0.7 * pivot.min()
        if law.is_discrete or not is_fine:
            return Rule({_node_of(law): nodes}, weights)
        weights = np.ones(size)
    return Rule({_node_of(law): nodes, law.name: law.values_at(nodes)}, weights)


def _panels(thresholds: Array, size: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes on panels that end at every threshold."""
    limit = 8.0
    inside = (np.abs(thresholds) < limit).reshape(-1, thresholds.shape[-1]).any(axis=0)
    even = np.linspace(-limit, limit, size // 2 + 2)
    even = np.broadcast_to(even, (*thresholds.shape[:-1], even.size))
    edges = np.sort(np.concatenate([thresholds[..., inside].clip(-limit, limit), even], axis=-1))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[..., None] / 2
    shape = (*edges.shape[:-1], -1)
    return (edges[..., :-1, None] + half * (1 + nodes)).reshape(shape), (half * weights).reshape(
        shape
    )
