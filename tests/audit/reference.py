"""The second route: slow, plain numerics that share nothing with the product.

A function takes a dict of arrays by name. Averages are sums over many quantiles, derivatives are
finite differences, and roots and optima come from fine grids or many starts.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

GAUSS_LEGENDRE = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # The two-point rule, from 0 to 1.
CELLS_BY_DIMENSIONS = [1, 6000, 250, 45]  # Along each axis.


class NoAnswerError(Exception):
    """The study has no answer. A true refusal contains one of the phrases given as arguments."""


class UnsureError(Exception):
    """The study is so near to having no answer that the reference cannot tell."""


@dataclass(frozen=True)
class Law:
    """One input's distribution. With no family, only its moments are known."""

    family: str | None
    mean: float
    variance: float


@dataclass(frozen=True)
class Variation:
    """Inputs with stated laws, joined by a Gaussian copula; and apart from those, weighted rows."""

    laws: dict = field(default_factory=dict)
    covariances: dict = field(default_factory=dict)  # By frozenset of two names.
    rows: dict = field(default_factory=dict)
    weights: np.ndarray | None = None

    def mean(self, name):
        if name in self.laws:
            return self.laws[name].mean
        return np.average(self.rows[name], weights=self.weights)

    def covariance(self, first, second):
        if first in self.rows and second in self.rows:
            deviations = [self.rows[name] - self.mean(name) for name in (first, second)]
            return np.average(deviations[0] * deviations[1], weights=self.weights)
        if first == second:
            return self.laws[first].variance
        return self.covariances.get(frozenset([first, second]), 0.0)

    def moved(self, name, mean, variance):
        """Give one input new moments. Its correlations stay as they are."""
        stretch = np.sqrt(variance / self.covariance(name, name))
        if name in self.rows:
            values = mean + stretch * (self.rows[name] - self.mean(name))
            return replace(self, rows={**self.rows, name: values})
        laws = {**self.laws, name: Law(self.laws[name].family, mean, variance)}
        covariances = {
            pair: value * stretch if name in pair else value
            for pair, value in self.covariances.items()
        }
        return replace(self, laws=laws, covariances=covariances)


def distribution(law):
    mean = law.mean
    variance = law.variance
    sd = np.sqrt(variance)
    if law.family == "normal":
        return stats.norm(mean, sd)
    if law.family == "uniform":
        return stats.uniform(mean - sd * 3**0.5, sd * 12**0.5)
    if law.family == "two-point":
        return stats.rv_discrete(values=([mean - sd, mean + sd], [0.5, 0.5]))
    if mean <= 0:
        raise NoAnswerError("positive mean", "mean between")
    if law.family == "gamma":
        return stats.gamma(mean**2 / variance, scale=variance / mean)
    if law.family == "lognormal":
        log_variance = np.log(1 + variance / mean**2)
        return stats.lognorm(log_variance**0.5, scale=mean * np.exp(-log_variance / 2))
    if law.family == "beta" and variance < mean * (1 - mean):
        size = mean * (1 - mean) / variance - 1
        return stats.beta(mean * size, (1 - mean) * size)
    if law.family == "poisson" or (law.family == "negbin" and variance == mean):
        return stats.poisson(mean)
    if law.family == "negbin" and variance > mean:
        return stats.nbinom(mean**2 / (variance - mean), mean / variance)
    raise NoAnswerError("variance")


class Quantiles(NamedTuple):
    scores: np.ndarray
    weights: np.ndarray
    values: np.ndarray


@lru_cache(maxsize=256)
def quantiles(law, cells, reach):
    """Give normal scores, their weights, and the law's values there: two in each of many cells."""
    frozen = distribution(law)
    edges = np.linspace(-reach, reach, cells + 1)
    is_discrete = hasattr(frozen, "pmf")
    if is_discrete:  # No cell may straddle a step from one value to the next.
        support = getattr(frozen, "xk", None)
        support = np.arange(frozen.isf(1e-15) + 1) if support is None else support
        steps = stats.norm.isf(frozen.sf(support[:-1]))
        edges = np.union1d(edges, steps[abs(steps) < reach])
    widths = np.diff(edges)
    scores = (edges[:-1, None] + widths[:, None] * GAUSS_LEGENDRE).ravel()
    weights = np.repeat(widths, 2) * np.exp(-(scores**2) / 2)
    if is_discrete:
        values = support[np.searchsorted(steps, scores)].astype(float)
    else:
        lower = frozen.ppf(special.ndtr(scores[scores < 0]))
        values = np.append(lower, frozen.isf(special.ndtr(-scores[scores >= 0])))
    if law.family == "beta":
        values = np.where(np.isnan(values), scores > 0, values)
        # A finer grid goes nearer to 1, so two grids disagree if a function blows up there.
        values = values.clip(1e-300, 1 - 10.0 ** (-1.6 * reach))
    return Quantiles(scores, weights / weights.sum(), values)


def copula_weights(grids, correlations):
    """Weight a grid of normal scores by the density of a multivariate normal."""
    scores = np.meshgrid(*(grid.scores for grid in grids), indexing="ij", sparse=True)
    weights = np.ones(())
    for grid in grids:
        weights = np.multiply.outer(weights, grid.weights)
    precision = np.linalg.inv(correlations) - np.eye(len(grids))
    entries = zip(*np.nonzero(precision), strict=True)
    weights = weights * np.exp(
        -sum(precision[i, j] * scores[i] * scores[j] for i, j in entries) / 2
    )
    return weights / weights.sum()


@lru_cache(maxsize=256)
def latent_correlation(first, second, covariance):
    grids = [quantiles(law, 90, 9.0) for law in (first, second)]
    products = np.outer(grids[0].values - first.mean, grids[1].values - second.mean)

    def excess(rho):
        return np.sum(copula_weights(grids, [[1, rho], [rho, 1]]) * products) - covariance

    if excess(-0.93) * excess(0.93) > 0:
        raise UnsureError
    return optimize.brentq(excess, -0.93, 0.93) if covariance else 0.0


def points(variation, names, cells, reach):
    """List independent blocks of weighted points for some inputs that vary jointly."""
    blocks = []
    if rows := {name: variation.rows[name] for name in names if name in variation.rows}:
        blocks.append((rows, variation.weights / variation.weights.sum()))
    if laws := {name: variation.laws[name] for name in names if name in variation.laws}:
        correlations = np.eye(len(laws))
        for (i, first), (j, second) in combinations(enumerate(laws), 2):
            if covariance := variation.covariance(first, second):
                rho = latent_correlation(laws[first], laws[second], covariance)
                correlations[i, j] = correlations[j, i] = rho
        if np.linalg.eigvalsh(correlations).min() < 0.05:
            raise UnsureError
        grids = [quantiles(law, cells, reach) for law in laws.values()]
        values = np.meshgrid(*(grid.values for grid in grids), indexing="ij")
        columns = {name: column.ravel() for name, column in zip(laws, values, strict=True)}
        blocks.append((columns, copula_weights(grids, correlations).ravel()))
    return blocks


def average(function, means, variation, groups, is_fine=True):
    """Average F - F(mean), and its absolute value. The groups vary independently of each other."""
    stated = sum(name in variation.laws for group in groups for name in group)
    has_rows = any(name in variation.rows for group in groups for name in group)
    dimensions = stated + 1 if has_rows and stated else stated
    cells = CELLS_BY_DIMENSIONS[min(dimensions, 3)]
    cells = cells if is_fine else cells * 3 // 5
    reach = 9.9 if is_fine else 8.0
    values = dict(means)
    weights = np.ones(())
    blocks = [block for group in groups for block in points(variation, group, cells, reach)]
    for axis, (columns, block_weights) in enumerate(blocks):
        shape = [-1 if other == axis else 1 for other in range(len(blocks))]
        values |= {name: column.reshape(shape) for name, column in columns.items()}
        weights = weights * block_weights.reshape(shape)
    excess = np.broadcast_to(function(values) - function(means), weights.shape)
    undefined = weights[~np.isfinite(excess)].sum()
    if undefined > 1e-9:
        raise NoAnswerError("not finite", "undefined")
    if undefined > 1e-15:
        raise UnsureError
    excess = np.nan_to_num(excess, posinf=0, neginf=0)
    return np.sum(weights * excess), np.sum(weights * abs(excess))


def exact_terms(function, means, variation, names, is_fine=True):
    """Give each term by its set of inputs, with the empty set for the higher-order one."""

    def shift(*groups):
        return average(function, means, variation, groups, is_fine)[0]

    terms = {frozenset([name]): shift([name]) for name in names}
    for first, second in combinations(names, 2):
        is_linked = variation.covariance(first, second) != 0
        together = shift([first, second]) - shift([first], [second]) if is_linked else 0.0
        terms[frozenset([first, second])] = together
    total, size = average(function, means, variation, [names], is_fine)
    terms[frozenset()] = total - sum(terms.values())
    return terms, size


def quadratic_terms(function, means, variation, names, step):
    """The same terms from second differences, whose ``step`` is in standard deviations."""
    steps = {name: step * np.sqrt(variation.covariance(name, name)) for name in names}

    def nudged(first, along_first, second, along_second):
        values = {name: np.longdouble(value) for name, value in means.items()}
        values[first] += along_first * steps[first]
        values[second] += along_second * steps[second]
        return function(values)

    terms = {frozenset(): 0.0}
    for first, second in [*zip(names, names, strict=True), *combinations(names, 2)]:
        corners = sum(i * j * nudged(first, i, second, j) for i in (1, -1) for j in (1, -1))
        curvature = float(corners / (4 * steps[first] * steps[second]))
        share = 0.5 if first == second else 1.0
        terms[frozenset([first, second])] = share * curvature * variation.covariance(first, second)
    return terms


def roots(function, grid, values, tolerance):
    """Find where a curve passes through 0 between the points of a grid. A step is no root."""
    brackets = np.flatnonzero(values[:-1] * values[1:] < 0)
    crossings = [optimize.brentq(function, grid[k], grid[k + 1], rtol=1e-7) for k in brackets]
    return [crossing for crossing in crossings if abs(function(crossing)) < tolerance]


def negative_log_likelihood(error, observed, mean):
    """With any error variance at its maximum-likelihood value."""
    if error == "poisson" and np.any(mean < 0):
        return np.inf
    if error == "poisson":
        loss = np.sum(mean - special.xlogy(observed, mean) + special.gammaln(observed + 1))
    else:
        residuals = np.log(observed / mean) if error == "lognormal" else observed - mean
        loss = len(observed) / 2 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1)
        loss += np.sum(np.log(observed)) if error == "lognormal" else 0
    return loss if np.isfinite(loss) else np.inf


def minimum(loss, near, generator, starts=6):
    """Give the best of several Nelder-Mead searches, from around a point."""
    options = {"xatol": 1e-7, "fatol": 1e-7, "maxfev": 1500}
    factors = np.exp(generator.normal(0, 0.15, (starts, len(near))))
    factors[0] = 1
    usable = [factor for factor in factors if np.isfinite(loss(factor * near))]
    if not usable:
        raise UnsureError
    searches = [
        optimize.minimize(lambda x: loss(x * near), factor, method="Nelder-Mead", options=options)
        for factor in usable
    ]
    best = min(searches, key=lambda search: search.fun)
    return best.x * near, best.fun
