"""A Gaussian copula whose latent correlations give stated correlations on the natural scale."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import Rule
from stt_core.numerics.roots import increasing_root
from stt_core.quantities import Array
from stt_core.variation.distributions import Distribution
from stt_core.variation.rules import (
    FARTHEST_SCORE,
    FEWEST_EVEN_NODES,
    check_rule_size,
    normal_nodes,
    product_rule,
)

# The length of Mehler's series. It converges slowly when both variables go by steps.
_SERIES_TERMS = 80
_SERIES_TERMS_FOR_STEPS = 2000

_HERMITE_NODES = 400
_PANEL_LIMIT = 8.0  # Panels cover the normal scores from minus this to plus this.


def correlation_bounds(first: Distribution, second: Distribution) -> tuple[Array, Array]:
    """Return the range of correlations that two distributions can have.

    Skewed or discrete variables cannot reach every correlation from -1 to 1.

    Args:
        first: The distribution of one variable.
        second: The distribution of the other.

    Returns:
        The least and the greatest correlation, on the natural scale. Both are 0 if either variable
        is constant.
    """
    natural_correlation = _natural_correlation(first, second)
    return natural_correlation(np.array(-1.0)), natural_correlation(np.array(1.0))


def latent_correlation(
    first: Distribution, second: Distribution, correlation: Array, *, hold: bool = False
) -> Array:
    """Return the correlation of normal scores that gives ``correlation`` on the natural scale.

    A correlation that is out of reach is an ``InputError``, unless ``hold`` keeps it at the limit.
    """
    natural_correlation = _natural_correlation(first, second)
    least = natural_correlation(np.array(-1.0))
    greatest = natural_correlation(np.array(1.0))
    least, greatest, correlation = np.broadcast_arrays(least, greatest, correlation)
    both_vary = greatest > 0
    is_out_of_reach = both_vary & ((correlation < least - 1e-9) | (correlation > greatest + 1e-9))
    if is_out_of_reach.any() and not hold:
        point = np.unravel_index(np.argmax(is_out_of_reach), is_out_of_reach.shape)
        raise InputError(
            f"With these distributions, the correlation of {first.name} and {second.name} can "
            f"only run from {least[point]:.3g} to {greatest[point]:.3g}, and "
            f"{correlation[point]:.3g} was asked for. Change the covariance or the distributions."
        )

    def excess_correlation(latent: Array) -> Array:
        return natural_correlation(latent) - correlation

    latent = increasing_root(excess_correlation, -1.0, 1.0, greatest.shape)
    return np.where(both_vary & (correlation != 0), latent, 0.0)


def _natural_correlation(first: Distribution, second: Distribution) -> Callable[[Array], Array]:
    """Return the natural correlation as a function of the latent one.

    Without a closed form it is Mehler's series: the sum over k of a_k b_k latent^k, where a and b
    are the two variables' Hermite coefficients.
    """
    closed_form = first.correlation_with(second)
    if closed_form:
        return closed_form
    if first.thresholds() is None or second.thresholds() is None:
        term_count = _SERIES_TERMS
    else:
        term_count = _SERIES_TERMS_FOR_STEPS
    products = _hermite_coefficients(first, term_count) * _hermite_coefficients(second, term_count)
    powers = np.arange(1, term_count + 1)

    def mehler_series(latent: Array) -> Array:
        return np.asarray((products * latent[..., None] ** powers).sum(axis=-1))

    return mehler_series


def _hermite_coefficients(distribution: Distribution, term_count: int) -> Array:
    """Expand the standardised variable in orthonormal Hermite polynomials, from degree 1 up."""
    name = distribution.name
    thresholds = distribution.thresholds()
    if thresholds is not None:
        # Integrating by parts leaves one term for each jump, in the polynomial of one degree less.
        scores = thresholds
        jumps = np.diff(distribution.rule(distribution.names, 0).points[name], axis=-1)
        weighted = jumps * np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    else:
        scores, weights = normal_nodes(_HERMITE_NODES, distribution.reach)
        centred = distribution.values_at(scores) - distribution.mean_of(name)[..., None]
        weighted = np.where(np.isfinite(centred), centred, 0) * weights

    # The recurrence h_k = (z h_(k-1) - √(k-1) h_(k-2)) / √k, with each h times ``weighted``.
    previous = np.zeros_like(weighted)
    current = weighted
    coefficients = []
    for degree in range(1, term_count + 1):
        following = (scores * current - math.sqrt(degree - 1) * previous) / math.sqrt(degree)
        if thresholds is not None:
            coefficients.append((current / math.sqrt(degree)).sum(axis=-1))
        else:
            coefficients.append(following.sum(axis=-1))
        previous = current
        current = following
    sd = np.sqrt(distribution.covariance_of(name, name))[..., None]
    return np.stack(coefficients, axis=-1) / np.where(sd > 0, sd, np.inf)


def nearest_possible(latent: Array) -> Array:
    """Shrink a matrix of correlations that are impossible together, by one common factor."""
    lowest_eigenvalue = np.linalg.eigvalsh(latent)[..., :1, None]
    deficit = np.minimum(lowest_eigenvalue, 0)
    return np.asarray((latent - deficit * np.eye(latent.shape[-1])) / (1 - deficit))


def cholesky(latent: Array, names: Sequence[str]) -> Array:
    """Return a lower-triangular factor, which unlike NumPy's allows perfect correlation."""
    if np.linalg.eigvalsh(latent).min() < -1e-7:
        raise InputError(
            f"No Gaussian copula gives {', '.join(names)} these distributions and covariances "
            "together. Weaken the covariances, or give moments only."
        )
    factor = np.zeros(latent.shape)
    for column in range(latent.shape[-1]):
        explained = factor[..., column:, :column] * factor[..., column, None, :column]
        residual = latent[..., column:, column] - explained.sum(axis=-1)
        pivot = residual[..., :1]
        # A variable that the earlier ones fix completely gets a column of zeros.
        factor[..., column:, column] = residual / np.sqrt(np.where(pivot > 1e-12, pivot, np.inf))
    return factor


def correlated_rule(distributions: Sequence[Distribution], latent: Array, size: int) -> Rule:
    """Return a rule for correlated variables, of which the discrete ones must come first.

    Each variable's normal score is what the earlier variables predict, plus an independent
    innovation times its conditional s.d.

    A variable's nodes lie on its own score where they can, and are reweighted by the conditional
    density. A discrete one's then do not straddle its steps, and each quantile is found only once.
    Where that density is too narrow for the nodes, they lie on the innovation.
    """
    names = [distribution.name for distribution in distributions]
    factor = cholesky(latent, names)
    conditional_sds = [factor[..., row, row, None] for row in range(len(names))]
    upper_tail = max(distribution.reach for distribution in distributions)
    axes = []
    for distribution, conditional_sd in zip(distributions, conditional_sds, strict=True):
        axes.append(_grid_axis(distribution, conditional_sd, size, upper_tail))
    check_rule_size(math.prod(axis.weights.shape[-1] for axis in axes), names)
    grid = product_rule(axes, size)

    weights = grid.weights
    points = {}
    innovations: list[Array] = []
    for row, distribution in enumerate(distributions):
        name = distribution.name
        nodes = grid.points[_node_key(name)]
        predicted_score: Array | float = 0.0
        for column, earlier_innovation in enumerate(innovations):
            predicted_score = predicted_score + factor[..., row, column, None] * earlier_innovation
        are_nodes_scores = name in grid.points
        if are_nodes_scores:
            innovation = (nodes - predicted_score) / conditional_sds[row]
            weights = weights * np.exp(-(innovation**2) / 2)
            points[name] = grid.points[name]
        else:
            innovation = nodes
            scores = predicted_score + conditional_sds[row] * innovation
            points[name] = distribution.values_at(np.clip(scores, -FARTHEST_SCORE, FARTHEST_SCORE))
        innovations.append(innovation)
    return Rule(points, weights / weights.sum(axis=-1, keepdims=True))


def _node_key(name: str) -> str:
    """Return the key under which a grid holds a variable's nodes, beside any of its values."""
    return f"the node of {name}"


def _grid_axis(
    distribution: Distribution, conditional_sd: Array, size: int, upper_tail: float
) -> Rule:
    """Return one variable's nodes. If they are on its own score, its values go with them."""
    name = distribution.name
    thresholds = None
    if conditional_sd.min() > 1e-3:
        thresholds = distribution.thresholds()
    if thresholds is not None:
        nodes, weights = _nodes_between_thresholds(thresholds, size)
    else:
        nodes, weights = normal_nodes(size, upper_tail)
        is_evenly_spaced = size >= FEWEST_EVEN_NODES
        is_fine = is_evenly_spaced and nodes[1] - nodes[0] < 0.7 * conditional_sd.min()
        if distribution.is_discrete or not is_fine:
            return Rule({_node_key(name): nodes}, weights)
        weights = np.ones(size)  # The caller multiplies them by the conditional density.
    return Rule({_node_key(name): nodes, name: distribution.values_at(nodes)}, weights)


def _nodes_between_thresholds(thresholds: Array, size: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights, on panels that end at every threshold."""
    sweep_shape = thresholds.shape[:-1]
    is_inside = np.abs(thresholds) < _PANEL_LIMIT
    is_ever_inside = is_inside.reshape(-1, thresholds.shape[-1]).any(axis=0)
    step_edges = thresholds[..., is_ever_inside].clip(-_PANEL_LIMIT, _PANEL_LIMIT)
    even_edges = np.linspace(-_PANEL_LIMIT, _PANEL_LIMIT, size // 2 + 2)
    even_edges = np.broadcast_to(even_edges, (*sweep_shape, even_edges.size))
    edges = np.sort(np.concatenate([step_edges, even_edges], axis=-1))

    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(3)
    half_widths = np.diff(edges)[..., None] / 2
    nodes = edges[..., :-1, None] + half_widths * (1 + unit_nodes)
    weights = half_widths * unit_weights
    return nodes.reshape((*sweep_shape, -1)), weights.reshape((*sweep_shape, -1))
