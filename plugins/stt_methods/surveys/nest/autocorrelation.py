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
_GRID = (16, 5)  # Values of the range, and of the nugget.
_MOST_NUGGET = 0.75


class Factors(NamedTuple):
    """What autocorrelation does to the estimates that take units to be independent.

    The variance, and the variance of the mean, are multiplied by the first two. The mean moves by
    the third, in standard deviations.
    """

    variance: Array
    mean_variance: Array
    mean: Array


@attrs.frozen(eq=False)
class Autocorrelation:
    """A grid of ranges and nuggets, with the weight that the data give to each."""

    correlation_range: Array
    nugget: Array
    weights: Array
    factors: Factors

    @classmethod
    def of(cls, positions: Array, scores: Array) -> Autocorrelation:
        """Fit the correlation to each unit's position (unit, axis) and standardised value."""
        # Sorted first, so that the order of the table's rows does not matter.
        order = np.lexsort([scores, *positions.T])
        order = order[np.random.default_rng(0).permutation(len(order))]
        positions = positions[order]
        scores = (scores[order] - scores.mean()) / scores.std(ddof=1)
        spacing = nearest_distance(positions)
        extent = float(np.hypot.reduce(np.ptp(positions, 0)))
        likelihood = _Likelihood.of(positions, scores)
        # The grid is even in sqrt(1 - neighbours' correlation) and in sqrt(nugget).
        box = np.array([[np.sqrt(-np.expm1(-spacing / extent)), 1.0], [0.0, _MOST_NUGGET**0.5]])
        for _ in range(6):
            steps = np.diff(box)[:, 0] / _GRID
            axes = [
                box[at, 0] + steps[at] * (np.arange(size) + 0.5) for at, size in enumerate(_GRID)
            ]
            ranges = -spacing / np.log1p(-(axes[0] ** 2))
            nuggets = axes[1] ** 2
            found = np.array(
                [likelihood.at(correlation_range, nuggets) for correlation_range in ranges]
            )
            logs = found[:, 0] - found[:, 0].max()
            kept = [axis[(logs > -7).any(axis=1 - at)] for at, axis in enumerate(axes)]
            ends = np.array([[own[0], own[-1]] for own in kept]) + np.outer(steps, [-1, 1])
            ends = np.clip(ends, box[:, :1], box[:, 1:])
            if np.all(np.diff(ends) > 0.6 * np.diff(box)):
                break
            box = ends
        weights = np.exp(logs).ravel()
        return cls(
            np.repeat(ranges, len(nuggets)),
            np.tile(nuggets, len(ranges)),
            weights / weights.sum(),
            Factors(*(found[:, at].ravel() for at in (1, 2, 3))),
        )

    def quantile(self, values: Array, probability: float = 0.5) -> float:
        """Return a weighted quantile of something that has a value at each point of the grid."""
        order = np.argsort(values)
        below = np.cumsum(self.weights[order]) - self.weights[order] / 2
        return float(np.interp(probability, below, values[order]))

    def matrix(self, positions: Array) -> Array:
        """The correlations among these positions, at the middle range and nugget."""
        from scipy.spatial import distance_matrix

        nugget = self.quantile(self.nugget)
        correlation_range = self.quantile(self.correlation_range)
        near = np.exp(-distance_matrix(positions, positions) / correlation_range)
        return np.asarray((1 - nugget) * near + nugget * np.eye(len(positions)))

    @property
    def effective_share(self) -> float:
        """What one unit is worth for estimating the mean, beside an independent one."""
        return self.quantile(self.factors.variance / self.factors.mean_variance)

    def draw(self, count: int, generator: np.random.Generator) -> Factors:
        """Pick points of the grid by their weights."""
        chosen = generator.choice(len(self.weights), count, p=self.weights)
        return Factors(*(factor[chosen] for factor in self.factors))


@attrs.frozen(eq=False)
class _Likelihood:
    """Each unit comes last in a row that starts with its neighbours."""

    distances: Array  # (unit, neighbour, neighbour); infinite where there is no neighbour.
    columns: Array  # (unit, neighbour, 2): the scores, and ones for the mean.

    @classmethod
    def of(cls, positions: Array, scores: Array) -> _Likelihood:
        groups = np.column_stack([_earlier_neighbours(positions), np.arange(len(scores))])
        coordinates = positions[groups]
        real = groups >= 0
        distances = np.hypot.reduce(np.abs(coordinates[:, :, None] - coordinates[:, None]), axis=-1)
        distances[~(real[:, :, None] & real[:, None])] = np.inf
        return cls(distances, np.stack([scores[groups] * real, 1.0 * real], axis=-1))

    def at(self, correlation_range: float, nuggets: Array) -> Array:
        """Return the restricted log-likelihood and the three ``Factors``, for each nugget."""
        count, size = self.distances.shape[:2]
        near = np.exp(-self.distances / correlation_range)
        found = []
        for nugget in nuggets:
            correlation = (1 - nugget) * near
            correlation[:, range(size), range(size)] = 1.0
            links = correlation[:, :-1, -1]
            slopes = np.linalg.solve(correlation[:, :-1, :-1], links[..., None])
            unexplained = 1 - np.vecdot(slopes[..., 0], links)
            innovations = self.columns[:, -1] - (slopes * self.columns[:, :-1]).sum(axis=1)
            values, ones = innovations.T / np.sqrt(unexplained)
            information = ones @ ones
            mean = values @ ones / information
            variance = (values @ values - mean**2 * information) / (count - 1)
            deviance = (count - 1) * np.log(variance) + np.log(unexplained).sum()
            deviance += np.log(information)
            found.append([-deviance / 2, variance, variance * count / information, mean])
        return np.transpose(found)


def _earlier_neighbours(positions: Array) -> Codes:
    """Return each unit's nearest units among those before it, padded with -1."""
    from scipy.spatial import KDTree

    count = len(positions)
    neighbours = np.full((count, _NEIGHBOURS), -1)
    start = 0
    while start < count:
        stop = min(max(2 * start, 4 * _NEIGHBOURS), count)
        # At least half of the units up to here come before any one of these.
        wanted = list(range(1, min(4 * _NEIGHBOURS, stop) + 1))
        near = KDTree(positions[:stop]).query(positions[start:stop], wanted)[1]
        earlier = near < np.arange(start, stop)[:, None]
        order = np.argsort(~earlier, axis=1, kind="stable")[:, :_NEIGHBOURS]
        chosen = np.take_along_axis(np.where(earlier, near, -1), order, axis=1)
        neighbours[start:stop, : chosen.shape[1]] = chosen
        start = stop
    return neighbours


def nearest_distance(positions: Array) -> float:
    """Return the usual distance to the next position; 0 if all are the same."""
    from scipy.spatial import KDTree

    distinct = np.unique(positions, axis=0)
    if len(distinct) < 2:
        return 0.0
    return float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))


def thinning(positions: Array, scores: Array, parents: Codes) -> float:
    """Find how many siblings are worth one independent unit, for estimating a variance.

    It is the mean over units of the sum of their squared correlations, which are taken to fall
    exponentially from the correlation between nearest siblings.
    """
    from scipy.spatial import KDTree

    far = 1e3 * (np.ptp(positions, axis=0).max() or 1.0)
    coordinates = np.column_stack(
        [positions, parents * far]
    )  # Other parents' units are never neighbours.
    wanted = list(range(1, min(200, len(coordinates)) + 1))
    sampled = np.unique(np.linspace(0, len(coordinates) - 1, 2000).astype(int))
    distances, near = KDTree(coordinates).query(coordinates[sampled], wanted)
    has_sibling = (distances[:, 1] < far / 2) & (distances[:, 1] > 0)
    if has_sibling.sum() < FEWEST_UNITS:
        return 1.0
    own = scores[sampled][has_sibling]
    beside = scores[near[has_sibling, 1]]
    correlation = min(2 * (own @ beside) / (own @ own + beside @ beside or 1.0), 0.999)
    if correlation <= 0:
        return 1.0
    steps = distances / np.median(distances[has_sibling, 1])
    return float(np.mean((correlation ** (2 * steps) * (distances < far / 2)).sum(axis=1)))
