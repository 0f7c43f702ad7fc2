"""One model's likelihood on one table, as an objective over batches of parameter values."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import LocalModel
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import ProcessSum, Values
from stt_methods.fitting.families import Family, NegativeBinomialErrors
from stt_methods.fitting.integration import integrate
from stt_methods.numerics.optimiser import Flags, Members, Optimum, minimise

SIZE_BOUNDS = (1e-4, 1e6)
_AT_ONCE = 4096  # Rows times members: few enough to stay in the processor's cache.


@attrs.frozen(eq=False)
class Problem:
    """Points are (batch, parameter). A negative binomial's size is the last parameter.

    Attributes:
        known: Columns (row,) and fixed numbers. One that differs among the members of a batch is
            (batch, row) or (batch, 1), and so are ``weights`` and the family's observations.
        duration: If given, the model is a rate, integrated from the state's known value.
        typical: Each parameter's order of magnitude, which sets the step for one that is near 0.
        rough: Whether one-sided differences and a looser integration will do, as in refits.
        is_piecewise: Whether a kink or an edge has been found, which Python code cannot declare.
    """

    model: LocalModel
    family: Family
    known: Values
    free: tuple[str, ...]
    lower: Array
    upper: Array
    weights: Array
    duration: Array | None = None
    typical: Any = 0.0
    most_steps: int = 1000
    rough: bool = False
    is_piecewise: bool = False

    @property
    def has_size(self) -> bool:
        return isinstance(self.family, NegativeBinomialErrors)

    @property
    def kinked(self) -> frozenset[str] | None:
        """The inputs that pass through a kink or step; ``None`` if the model is Python code."""
        return self._total.kinked

    @property
    def integrates_a_kink(self) -> bool:
        """Whether this is a rate that may have a kink in its state.

        Integration smooths such a kink out of the likelihood. But it is slow there, and leaves a
        little noise, which a search for kinks would chase.
        """
        if self.duration is None:
            return False
        if self.kinked is None:
            return self.is_piecewise
        return self.model.states[0] in self.kinked

    @property
    def columns(self) -> dict[str, Array]:
        """The known values that differ from row to row."""
        return {name: np.asarray(value) for name, value in self.known.items() if np.ndim(value)}

    def kinked_columns(self) -> list[Array]:
        """Return the columns that may pass through a kink. With no kink, any may meet an edge."""
        kinked = [column for name, column in self.columns.items() if name in (self.kinked or ())]
        return kinked or list(self.columns.values())

    def batches(self, count: int) -> Iterator[slice]:
        """Split this many points into batches that stay in the processor's cache."""
        most = max(_AT_ONCE // self.weights.shape[-1], 1)
        for first in range(0, count, most):
            yield slice(first, first + most)

    def rows_in_use(self, members: Members) -> Flags:
        """Say which rows count for these members."""
        return np.asarray(_own(self.weights, members) > 0)

    def spread_rows(self, most: int) -> Problem:
        """Keep at most this many rows, spread evenly through the sorted table."""
        order = np.lexsort([self.family.observed, *self.columns.values()])
        evenly = np.unique(np.linspace(0, len(order) - 1, most).astype(int))
        return self.rows(order[evenly])

    def rows(self, chosen: Any) -> Problem:
        """Restrict the problem to some of its rows."""

        def cut(value: Any) -> Any:
            return value[chosen] if np.ndim(value) else value

        family = attrs.evolve(
            self.family, observed=self.family.observed[chosen], trials=cut(self.family.trials)
        )
        known = {name: cut(value) for name, value in self.known.items()}
        return attrs.evolve(
            self, family=family, known=known, weights=cut(self.weights), duration=cut(self.duration)
        )

    def around(self, point: Array) -> Problem:
        """Tune for work near an optimum, so that no effort goes on rates far stiffer than its."""
        for steps in (4, 8, 16, 32, 64, 128, 256, 512, 1024):
            if np.isfinite(attrs.evolve(self, most_steps=steps).loss(point[None])[0]):
                break
        return attrs.evolve(self, typical=np.abs(point), most_steps=4 * steps)

    def predict(self, points: Array, members: Members | slice = slice(None)) -> Array:
        """Return the mean response (variant, batch, row) at points (variant, batch, parameter)."""
        values = {name: _own(value, members) for name, value in self.known.items()}
        values.update({name: points[..., at, None] for at, name in enumerate(self.free)})
        with np.errstate(all="ignore"):
            if self.duration is None:
                mean = self._total(values)
            else:
                state = self.model.states[0]
                duration = self.duration * (_own(self.weights, members) > 0)
                tolerance = 1e-6 if self.rough else 1e-8
                has_kinks = self.integrates_a_kink
                mean = integrate(
                    self._total, values, state, duration, tolerance, self.most_steps, has_kinks
                )
        return np.broadcast_to(mean, (*points.shape[:2], self.weights.shape[-1]))

    @cached_property
    def _total(self) -> ProcessSum:
        return ProcessSum.of(self.model, self.model.outputs[0])

    def size(self, points: Array) -> Array | None:
        """Return the negative binomial's size, ready to broadcast over rows."""
        return points[..., -1:] if self.has_size else None

    def loss(self, points: Array, members: Members | None = None) -> Array:
        """Return the negative log-likelihood, or infinity where there is none."""
        if members is None:
            return self.loss_of_means(self.predict(points[None])[0], points, slice(None))
        losses = np.empty(len(points))
        for part in self.batches(len(points)):
            means = self.predict(points[None, part], members[part])[0]
            losses[part] = self.loss_of_means(means, points[part], members[part])
        return losses

    def is_undefined(self, points: Array, members: Members) -> Flags:
        """Say at which points the formula has no value in some row that counts."""
        means = self.predict(points[None], members)[0]
        return np.asarray((np.isnan(means) & self.rows_in_use(members)).any(axis=1))

    def loss_of_means(self, means: Array, points: Array, members: Members | slice) -> Array:
        """Return the loss of these means (..., batch, row). ``points`` give any size."""
        family = attrs.evolve(self.family, observed=_own(self.family.observed, members))
        with np.errstate(all="ignore"):
            loss = family.loss(means, _own(self.weights, members), self.size(points))
        return np.where(np.isfinite(loss), loss, np.inf)

    def __call__(self, points: Array, members: Members) -> tuple[Array, Array, Array]:
        """Return the loss, its gradient and its expected curvature, a few members at a time."""
        batches = list(self.batches(len(points)))
        if len(batches) <= 1:
            return self._score(points, members)
        parts = [self._score(points[part], members[part]) for part in batches]
        loss, gradient, curvature = map(np.concatenate, zip(*parts, strict=True))
        return loss, gradient, curvature

    def _score(self, points: Array, members: Members) -> tuple[Array, Array, Array]:
        """Fisher scoring: the gradient is J'·slope, and the curvature J'·precision·J."""
        count = len(self.free)
        weights = _own(self.weights, members)
        family = attrs.evolve(self.family, observed=_own(self.family.observed, members))
        mean, jacobian = self._mean_and_slopes(points, members)
        size = self.size(points)
        slope, precision = family.scoring(mean, weights, size)
        if not np.all(weights):  # A row that is left out may be undefined.
            jacobian = np.where(weights[..., None, :] > 0, jacobian, 0.0)
            slope, precision = (np.where(weights > 0, part, 0.0) for part in (slope, precision))
        loss = family.loss(mean, weights, size)
        gradient = np.zeros(points.shape)
        curvature = np.zeros((*points.shape, points.shape[1]))
        gradient[:, :count] = np.vecdot(jacobian, slope[:, None])
        curvature[:, :count, :count] = (jacobian * precision[..., None, :]) @ jacobian.mT
        if size is not None:
            # Size is orthogonal to the mean, so there are no cross terms.
            gradient[:, -1], curvature[:, -1, -1] = _in_size(family, mean, weights, size, loss)
        return loss, gradient, curvature

    def _mean_and_slopes(self, points: Array, members: Members) -> tuple[Array, Array]:
        """Give the mean (batch, row) and its finite differences (batch, parameter, row)."""
        count = len(self.free)
        scale = np.maximum(np.abs(points), 1e-3 * self.typical)
        step = (2e-7 if self.rough else 2e-6) * np.where(scale > 0, scale, 1e-3)
        forwards = np.eye(count, points.shape[1])
        directions = [np.zeros((1, points.shape[1])), forwards]
        if not self.rough:
            directions.append(-forwards)
        means = self.predict(points + np.concatenate(directions)[:, None] * step, members)
        mean = means[0]
        above = means[1 : count + 1]
        below = means[count + 1 :]
        change = above - mean if self.rough else (above - below) / 2
        if not np.isfinite(change).all() and (np.isfinite(mean) & ~np.isfinite(change)).any():
            # At the edge of the model's domain, look one way only.
            if self.rough:
                below = self.predict(points - forwards[:, None] * step, members)
            one_way = np.where(np.isfinite(above), above - mean, mean - below)
            change = np.where(np.isfinite(change), change, one_way)
        return mean, np.moveaxis(change, 0, 1) / step[:, :count, None]

    def solve(self, starts: Array, **options: Any) -> Optimum:
        """Descend from each start."""
        return minimise(self, starts, self.lower, self.upper, **options)

    def observed_information(self, point: Array, expected: Array) -> Array:
        """Return the loss's own curvature, from differences of its gradient.

        The gradient jumps at a kink. Where the two sides disagree, the difference is taken on the
        side that is nearer to the ``expected`` curvature.
        """
        steps = 1e-2 / np.sqrt(np.diag(expected))
        offsets = np.concatenate([np.diag(steps), -np.diag(steps), np.zeros((1, len(steps)))])
        with np.errstate(all="ignore"):
            _, gradients, _ = self(point + offsets, np.zeros(len(offsets), np.intp))
        above, below = np.split(gradients[:-1], 2)
        sides = np.array([above - gradients[-1], gradients[-1] - below]) / steps[:, None]
        curvature = sides.mean(axis=0)
        if self.is_piecewise:
            scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
            meets_kink = (np.abs(sides[0] - sides[1]) > 0.05 * scale).any(axis=1)
            smoother = (np.abs(sides - expected) / scale).max(axis=2).argmin(axis=0)
            curvature[meets_kink] = sides[smoother, np.arange(len(steps))][meets_kink]
        return np.asarray((curvature + curvature.T) / 2)


def _in_size(
    family: Family, mean: Array, weights: Array, size: Array, loss: Array
) -> tuple[Array, Array]:
    """Return the loss's slope and curvature in a negative binomial's size.

    Differences are taken on the log scale, where the loss is nearer to a parabola.
    """
    up = family.loss(mean, weights, size * np.exp(1e-3))
    down = family.loss(mean, weights, size * np.exp(-1e-3))
    slope = (up - down) / 2e-3
    bend = (up - 2 * loss + down) / 1e-6
    # A floor on the curvature limits the step, and keeps one downwards from reaching 0.
    least_bend = np.where(slope > 0, 1.3, 0.2) * np.abs(slope)
    return slope / size[:, 0], np.maximum(bend, least_bend) / size[:, 0] ** 2


def _own(value: Any, members: Members | slice) -> Any:
    """Pick these members' rows of a value that differs among members. Any other stays whole."""
    if np.ndim(value) == 2:
        return value[members]
    return value
