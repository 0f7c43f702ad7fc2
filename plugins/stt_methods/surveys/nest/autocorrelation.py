"""How the correlation between units falls with the distance between them.

Two units a distance d apart have correlation (1 - nugget) × exp(-d / range). The restricted
likelihood of the range and the nugget is laid out on a grid, so that draws are uncertain in
both. It conditions each unit on its nearest earlier neighbours (Vecchia 1988), which makes the cost
linear in the units, along a line or in a plane.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array

FEWEST_UNITS = 10
"""With fewer, the data say next to nothing about correlation."""

_NEIGHBOURS = 10
_RANGE_COUNT = 16
_NUGGET_COUNT = 5
_LARGEST_NUGGET = 0.75

# The grid is narrowed to the points whose log-likelihood is near the best, until that would leave
# it with most of its width on both axes.
_MOST_NARROWINGS = 6
_PLAUSIBLE_DROP = 7
_MOST_OF_WIDTH = 0.6

# For thinning.
_MOST_UNITS_SAMPLED = 2000
_MOST_SIBLINGS = 200
_LARGEST_CORRELATION = 0.999


class Factors(NamedTuple):
    """What autocorrelation does to the estimates that take units to be independent.

    Attributes:
        variance: What multiplies the variance.
        mean_variance: What multiplies the variance of the mean.
        mean: How far the mean moves, in standard deviations.
    """

    variance: Array
    mean_variance: Array
    mean: Array


@attrs.frozen(eq=False)
class Autocorrelation:
    """A grid of ranges and nuggets. Each array has a value for each point of the grid.

    Attributes:
        correlation_range: The distance over which the correlation falls by a factor of e.
        nugget: The share of the variance that has no spatial correlation.
        weights: The restricted likelihood, scaled to sum to 1.
        factors: What each point does to the estimates.
    """

    correlation_range: Array
    nugget: Array
    weights: Array
    factors: Factors

    @classmethod
    def of(cls, positions: Array, scores: Array) -> Autocorrelation:
        """Fit the correlation to each unit's position (unit, axis) and standardised value."""
        # Sorted before the shuffle, so that the order of the table's rows does not matter.
        order = np.lexsort([scores, *positions.T])
        order = order[np.random.default_rng(0).permutation(len(order))]
        positions = positions[order]
        scores = (scores[order] - scores.mean()) / scores.std(ddof=1)
        spacing = _typical_spacing(positions)
        extent = float(np.hypot.reduce(np.ptp(positions, axis=0)))
        likelihood = _Likelihood.of(positions, scores)

        # The grid is even in sqrt(1 - neighbours' correlation) and in sqrt(nugget). The box has
        # the limits of each. The longest range is the survey's extent.
        at_longest_range = np.sqrt(-np.expm1(-spacing / extent))
        box = np.array([[at_longest_range, 1.0], [0.0, _LARGEST_NUGGET**0.5]])
        for _ in range(_MOST_NARROWINGS):
            steps = np.diff(box)[:, 0] / (_RANGE_COUNT, _NUGGET_COUNT)
            range_axis = box[0, 0] + steps[0] * (np.arange(_RANGE_COUNT) + 0.5)
            nugget_axis = box[1, 0] + steps[1] * (np.arange(_NUGGET_COUNT) + 0.5)
            ranges = -spacing / np.log1p(-(range_axis**2))
            nuggets = nugget_axis**2
            by_range = [likelihood.at(correlation_range, nuggets) for correlation_range in ranges]
            log_likelihood, variance, mean_variance, mean = np.stack(by_range, axis=1)
            log_weights = log_likelihood - log_likelihood.max()

            is_plausible = log_weights > -_PLAUSIBLE_DROP
            range_limits = range_axis[is_plausible.any(axis=1)][[0, -1]]
            nugget_limits = nugget_axis[is_plausible.any(axis=0)][[0, -1]]
            narrowed = np.array([range_limits, nugget_limits]) + np.outer(steps, [-1, 1])
            narrowed = np.clip(narrowed, box[:, :1], box[:, 1:])
            if np.all(np.diff(narrowed) > _MOST_OF_WIDTH * np.diff(box)):
                break
            box = narrowed

        weights = np.exp(log_weights).ravel()
        return cls(
            correlation_range=np.repeat(ranges, len(nuggets)),
            nugget=np.tile(nuggets, len(ranges)),
            weights=weights / weights.sum(),
            factors=Factors(variance.ravel(), mean_variance.ravel(), mean.ravel()),
        )

    def quantile(self, values: Array, probability: float = 0.5) -> float:
        """Return a weighted quantile of something that has a value at each point of the grid."""
        order = np.argsort(values)
        weight_below = np.cumsum(self.weights[order]) - self.weights[order] / 2
        return float(np.interp(probability, weight_below, values[order]))

    @property
    def median_range(self) -> float:
        """The estimate of the range."""
        return self.quantile(self.correlation_range)

    @property
    def median_nugget(self) -> float:
        """The estimate of the nugget."""
        return self.quantile(self.nugget)

    @property
    def effective_share(self) -> float:
        """What one unit is worth for estimating the mean, beside an independent one."""
        return self.quantile(self.factors.variance / self.factors.mean_variance)

    def draw(self, count: int, generator: np.random.Generator) -> Factors:
        """Return the factors at ``count`` points of the grid, drawn by their weights."""
        chosen = generator.choice(len(self.weights), count, p=self.weights)
        return Factors(*(factor[chosen] for factor in self.factors))


@attrs.frozen(eq=False)
class _Likelihood:
    """Vecchia's likelihood. Each unit has a group, which is its neighbours and then itself.

    Attributes:
        distances: Those within each group (unit, member, member); infinite for a missing neighbour.
        columns: The members' scores, and ones for the mean (unit, member, 2); 0 if one is missing.
    """

    distances: Array
    columns: Array

    @classmethod
    def of(cls, positions: Array, scores: Array) -> _Likelihood:
        groups = np.column_stack([_earlier_neighbours(positions), np.arange(len(scores))])
        coordinates = positions[groups]
        exists = groups >= 0
        distances = np.hypot.reduce(np.abs(coordinates[:, :, None] - coordinates[:, None]), axis=-1)
        both_exist = exists[:, :, None] & exists[:, None]
        distances[~both_exist] = np.inf
        ones = exists.astype(float)
        return cls(distances, np.stack([scores[groups] * ones, ones], axis=-1))

    def at(self, correlation_range: float, nuggets: Array) -> Array:
        """Return the restricted log-likelihood and then the three ``Factors`` (4, nugget)."""
        unit_count, group_size = self.distances.shape[:2]
        decay = np.exp(-self.distances / correlation_range)
        by_nugget = []
        for nugget in nuggets:
            correlation = (1 - nugget) * decay
            correlation[:, range(group_size), range(group_size)] = 1.0
            # Regress each unit on its neighbours. The innovations that are left are independent.
            among_neighbours = correlation[:, :-1, :-1]
            with_neighbours = correlation[:, :-1, -1]
            slopes = np.linalg.solve(among_neighbours, with_neighbours[..., None])
            unexplained = 1 - np.vecdot(slopes[..., 0], with_neighbours)
            innovations = self.columns[:, -1] - (slopes * self.columns[:, :-1]).sum(axis=1)
            values, ones = innovations.T / np.sqrt(unexplained)
            # Generalised least squares is then ordinary least squares on the innovations.
            information = ones @ ones
            mean = values @ ones / information
            variance = (values @ values - mean**2 * information) / (unit_count - 1)
            deviance = (unit_count - 1) * np.log(variance) + np.log(unexplained).sum()
            deviance += np.log(information)
            by_nugget.append([-deviance / 2, variance, variance * unit_count / information, mean])
        return np.transpose(by_nugget)


def _earlier_neighbours(positions: Array) -> Codes:
    """Return each unit's nearest units among those before it, padded with -1."""
    from scipy.spatial import KDTree

    unit_count = len(positions)
    candidate_count = 4 * _NEIGHBOURS
    neighbours = np.full((unit_count, _NEIGHBOURS), -1)
    start = 0
    while start < unit_count:
        # Each block of units is as long as all those before it. So at least half of the units up
        # to its end come before any one of its own.
        stop = min(max(2 * start, candidate_count), unit_count)
        ranks = list(range(1, min(candidate_count, stop) + 1))
        _, candidates = KDTree(positions[:stop]).query(positions[start:stop], ranks)
        is_earlier = candidates < np.arange(start, stop)[:, None]
        earlier_first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :_NEIGHBOURS]
        chosen = np.take_along_axis(np.where(is_earlier, candidates, -1), earlier_first, axis=1)
        neighbours[start:stop, : chosen.shape[1]] = chosen
        start = stop
    return neighbours


def _typical_spacing(positions: Array) -> float:
    """Return the median distance to the nearest other position; 0 if all are the same."""
    from scipy.spatial import KDTree

    distinct = np.unique(positions, axis=0)
    if len(distinct) < 2:
        return 0.0
    distances, _ = KDTree(distinct).query(distinct, 2)  # The nearest is the position itself.
    return float(np.median(distances[:, 1]))


def thinning(positions: Array, scores: Array, parents: Codes) -> float:
    """Find how many siblings are worth one independent unit, for estimating a variance.

    It is the mean over units of the sum of their squared correlations, which are taken to fall
    exponentially from the correlation between nearest siblings.

    Args:
        positions: Each unit's (unit, axis).
        scores: Each unit's standardised deviation from its siblings' mean.
        parents: Each unit's parent.
    """
    from scipy.spatial import KDTree

    # An extra axis puts the parents far apart, so that other parents' units are never neighbours.
    parent_spacing = 1e3 * (np.ptp(positions, axis=0).max() or 1.0)
    coordinates = np.column_stack([positions, parents * parent_spacing])
    ranks = list(range(1, min(_MOST_SIBLINGS, len(coordinates)) + 1))
    sampled = np.unique(np.linspace(0, len(coordinates) - 1, _MOST_UNITS_SAMPLED).astype(int))
    distances, neighbours = KDTree(coordinates).query(coordinates[sampled], ranks)
    is_sibling = distances < parent_spacing / 2
    nearest_distance = distances[:, 1]  # Column 0 is the unit itself.
    has_sibling = is_sibling[:, 1] & (nearest_distance > 0)
    if has_sibling.sum() < FEWEST_UNITS:
        return 1.0

    unit_scores = scores[sampled][has_sibling]
    sibling_scores = scores[neighbours[has_sibling, 1]]
    squares = unit_scores @ unit_scores + sibling_scores @ sibling_scores
    correlation = min(2 * (unit_scores @ sibling_scores) / (squares or 1.0), _LARGEST_CORRELATION)
    if correlation <= 0:
        return 1.0
    spacings_apart = distances / np.median(nearest_distance[has_sibling])
    squared_correlations = np.where(is_sibling, correlation ** (2 * spacings_apart), 0.0)
    return float(np.mean(squared_correlations.sum(axis=1)))
