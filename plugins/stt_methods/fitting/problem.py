"""One model's likelihood on one table, as an objective for the batched optimiser.

These words are used throughout the package:

- The *loss* is the negative log-likelihood.
- A *point* holds a value for each estimated parameter.
- A *batch* is many fits that are made at once, such as those to the resamples of a bootstrap. Each
  of them is a *member*. An argument called ``members`` says which member each point belongs to.
"""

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
"""The lowest and highest size of a negative binomial."""

MOST_INTEGRATION_STEPS = 1000

_VALUES_AT_ONCE = 4096  # Rows times members: few enough to stay in the processor's cache.


def only_member(count: int) -> Members:
    """Return ``members`` for this many points of a problem that has just one member."""
    return np.zeros(count, np.intp)


@attrs.frozen(eq=False)
class Problem:
    """A model, its data and its bounds: all that is needed to give the loss at any point.

    Points have the shape (batch, parameter). A negative binomial's size is the last parameter.

    Attributes:
        model: The model of the mean response.
        family: The observed responses, and the distribution of their errors.
        known: Columns (row,) and fixed numbers. One that differs among the members of a batch is
            (batch, row) or (batch, 1), and so are ``weights`` and the family's observations.
        free: The names of the model's parameters that are estimated.
        lower, upper: The bounds of each parameter.
        weights: How often each row counts.
        duration: If given, the model is a rate, integrated from the state's known value.
        typical: Each parameter's order of magnitude, which sets the step for one that is near 0.
        most_steps: The most steps that an integration may take.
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
    most_steps: int = MOST_INTEGRATION_STEPS
    rough: bool = False
    is_piecewise: bool = False

    @cached_property
    def _formula(self) -> ProcessSum:
        """The sum of the model's processes."""
        return ProcessSum.of(self.model, self.model.outputs[0])

    @property
    def has_size(self) -> bool:
        """Whether the last parameter is a negative binomial's size."""
        return isinstance(self.family, NegativeBinomialErrors)

    def size(self, points: Array) -> Array | None:
        """Return any negative binomial's size, ready to broadcast over rows."""
        return points[..., -1:] if self.has_size else None

    @property
    def kinked(self) -> frozenset[str] | None:
        """The inputs that pass through a kink or step; ``None`` if the model is Python code."""
        return self._formula.kinked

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
        """Return the columns that may pass through a kink.

        If there are none, return all the columns, since any of them may meet an edge.
        """
        kinked_names = self.kinked or frozenset()
        kinked = [column for name, column in self.columns.items() if name in kinked_names]
        return kinked or list(self.columns.values())

    def batches(self, count: int) -> Iterator[slice]:
        """Split this many points into batches that stay in the processor's cache."""
        batch_size = max(_VALUES_AT_ONCE // self.weights.shape[-1], 1)
        for first in range(0, count, batch_size):
            yield slice(first, first + batch_size)

    def rows_in_use(self, members: Members) -> Flags:
        """Flag the rows that count for these members."""
        return np.asarray(_for_members(self.weights, members) > 0)

    def thinned(self, most_rows: int) -> Problem:
        """Return the problem on at most this many rows, spread evenly through the sorted table."""
        order = np.lexsort([self.family.observed, *self.columns.values()])
        even_ranks = np.unique(np.linspace(0, len(order) - 1, most_rows).astype(int))
        rows = order[even_ranks]

        def in_rows(value: Any) -> Any:
            return value[rows] if np.ndim(value) else value

        family = attrs.evolve(
            self.family, observed=self.family.observed[rows], trials=in_rows(self.family.trials)
        )
        return attrs.evolve(
            self,
            family=family,
            known={name: in_rows(value) for name, value in self.known.items()},
            weights=in_rows(self.weights),
            duration=in_rows(self.duration),
        )

    def tuned_near(self, point: Array) -> Problem:
        """Return the problem with its scales and its limit on steps set for work near an optimum.

        An integration may take four times as many steps as are needed at the optimum. So no effort
        goes on rates that are far stiffer.
        """
        for step_count in (4, 8, 16, 32, 64, 128, 256, 512, 1024):
            limited = attrs.evolve(self, most_steps=step_count)
            if np.isfinite(limited.loss_at(point)):
                break
        return attrs.evolve(self, typical=np.abs(point), most_steps=4 * step_count)

    def predict(self, points: Array, members: Members | slice = slice(None)) -> Array:
        """Return the mean response (variant, batch, row) at points (variant, batch, parameter)."""
        values = {name: _for_members(value, members) for name, value in self.known.items()}
        for index, name in enumerate(self.free):
            values[name] = points[..., index, None]
        with np.errstate(all="ignore"):
            if self.duration is None:
                mean = self._formula(values)
            else:
                # A row that does not count gets a duration of 0, so that it costs nothing.
                is_in_use = _for_members(self.weights, members) > 0
                mean = integrate(
                    self._formula,
                    values,
                    state=self.model.states[0],
                    duration=self.duration * is_in_use,
                    tolerance=1e-6 if self.rough else 1e-8,
                    most_steps=self.most_steps,
                    has_kinks=self.integrates_a_kink,
                )
        return np.broadcast_to(mean, (*points.shape[:2], self.weights.shape[-1]))

    def predict_at(self, point: Array) -> Array:
        """Return each row's mean response at a single point."""
        return np.asarray(self.predict(point[None, None])[0, 0])

    def loss(self, points: Array, members: Members | None = None) -> Array:
        """Return the negative log-likelihood at each point, or infinity where there is none."""
        if members is None:
            means = self.predict(points[None])[0]
            return self.loss_of_means(means, points, slice(None))
        losses = np.empty(len(points))
        for batch in self.batches(len(points)):
            means = self.predict(points[None, batch], members[batch])[0]
            losses[batch] = self.loss_of_means(means, points[batch], members[batch])
        return losses

    def loss_at(self, point: Array) -> float:
        """Return the loss at a single point."""
        return float(self.loss(point[None])[0])

    def loss_of_means(self, means: Array, points: Array, members: Members | slice) -> Array:
        """Return the loss of these means (..., batch, row). ``points`` give any size."""
        family = self._family_of(members)
        with np.errstate(all="ignore"):
            loss = family.loss(means, _for_members(self.weights, members), self.size(points))
        return np.where(np.isfinite(loss), loss, np.inf)

    def _family_of(self, members: Members | slice) -> Family:
        """Return the family, with only these members' responses."""
        return attrs.evolve(self.family, observed=_for_members(self.family.observed, members))

    def is_undefined(self, points: Array, members: Members) -> Flags:
        """Flag the points at which the formula has no value in some row that counts."""
        means = self.predict(points[None], members)[0]
        return np.asarray((np.isnan(means) & self.rows_in_use(members)).any(axis=1))

    def __call__(self, points: Array, members: Members) -> tuple[Array, Array, Array]:
        """Return the loss, its gradient and its expected curvature, a few members at a time."""
        batches = list(self.batches(len(points)))
        if len(batches) <= 1:
            return self._score(points, members)
        scores = [self._score(points[batch], members[batch]) for batch in batches]
        losses, gradients, curvatures = zip(*scores, strict=True)
        return np.concatenate(losses), np.concatenate(gradients), np.concatenate(curvatures)

    def curvature(self, points: Array, members: Members) -> Array:
        """Return the expected curvature of the loss (batch, parameter, parameter)."""
        with np.errstate(all="ignore"):
            _, _, curvature = self(points, members)
        return curvature

    def _score(self, points: Array, members: Members) -> tuple[Array, Array, Array]:
        """Return the loss, gradient and curvature of one batch, as Fisher scoring takes them.

        With J the Jacobian of the mean, the gradient is J'·slope and the curvature J'·precision·J.
        """
        free_count = len(self.free)
        weights = _for_members(self.weights, members)
        family = self._family_of(members)
        mean, jacobian = self._mean_and_jacobian(points, members)
        size = self.size(points)
        slope, precision = family.scoring(mean, weights, size)
        if not np.all(weights):  # A row that is left out may be undefined.
            jacobian = np.where(weights[..., None, :] > 0, jacobian, 0.0)
            slope = np.where(weights > 0, slope, 0.0)
            precision = np.where(weights > 0, precision, 0.0)
        loss = family.loss(mean, weights, size)
        gradient = np.zeros(points.shape)
        curvature = np.zeros((*points.shape, points.shape[1]))
        gradient[:, :free_count] = np.vecdot(jacobian, slope[:, None])
        curvature[:, :free_count, :free_count] = (jacobian * precision[..., None, :]) @ jacobian.mT
        if size is not None:
            # Size is orthogonal to the mean, so there are no cross terms.
            size_slope, size_curvature = _derivatives_in_size(family, mean, weights, size, loss)
            gradient[:, -1] = size_slope
            curvature[:, -1, -1] = size_curvature
        return loss, gradient, curvature

    def _mean_and_jacobian(self, points: Array, members: Members) -> tuple[Array, Array]:
        """Return the mean (batch, row), and its finite differences (batch, parameter, row)."""
        free_count = len(self.free)
        scale = np.maximum(np.abs(points), 1e-3 * self.typical)
        relative_step = 2e-7 if self.rough else 2e-6
        step = relative_step * np.where(scale > 0, scale, 1e-3)
        forwards = np.eye(free_count, points.shape[1])
        directions = [np.zeros((1, points.shape[1])), forwards]
        if not self.rough:
            directions.append(-forwards)
        means = self.predict(points + np.concatenate(directions)[:, None] * step, members)
        mean = means[0]
        above = means[1 : free_count + 1]
        below = means[free_count + 1 :]
        if self.rough:
            change = above - mean
        else:
            change = (above - below) / 2
        if not np.isfinite(change).all() and (np.isfinite(mean) & ~np.isfinite(change)).any():
            # At the edge of the model's domain, look one way only.
            if self.rough:
                below = self.predict(points - forwards[:, None] * step, members)
            one_sided = np.where(np.isfinite(above), above - mean, mean - below)
            change = np.where(np.isfinite(change), change, one_sided)
        jacobian = np.moveaxis(change, 0, 1) / step[:, :free_count, None]
        return mean, jacobian

    def solve(self, starts: Array, **options: Any) -> Optimum:
        """Descend from each start to a local optimum. ``options`` are those of ``minimise``."""
        return minimise(self, starts, self.lower, self.upper, **options)

    def observed_information(self, point: Array, expected: Array) -> Array:
        """Return the loss's actual curvature, from differences of its gradient.

        The gradient jumps at a kink. Where the two sides disagree, the difference is taken on the
        side that is nearer to the ``expected`` curvature.
        """
        steps = 1e-2 / np.sqrt(np.diag(expected))
        offsets = np.concatenate([np.diag(steps), -np.diag(steps), np.zeros((1, len(steps)))])
        with np.errstate(all="ignore"):
            _, gradients, _ = self(point + offsets, only_member(len(offsets)))
        above, below = np.split(gradients[:-1], 2)
        centre = gradients[-1]
        one_sided = np.array([above - centre, centre - below]) / steps[:, None]
        curvature = one_sided.mean(axis=0)
        if self.is_piecewise:
            scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
            meets_kink = (np.abs(one_sided[0] - one_sided[1]) > 0.05 * scale).any(axis=1)
            distance_from_expected = (np.abs(one_sided - expected) / scale).max(axis=2)
            smoother_side = distance_from_expected.argmin(axis=0)
            smoother_curvature = one_sided[smoother_side, np.arange(len(steps))]
            curvature[meets_kink] = smoother_curvature[meets_kink]
        return np.asarray((curvature + curvature.T) / 2)


def _derivatives_in_size(
    family: Family, mean: Array, weights: Array, size: Array, loss: Array
) -> tuple[Array, Array]:
    """Return the loss's slope and curvature in a negative binomial's size.

    Differences are taken on the log scale, where the loss is nearer to a parabola.
    """
    loss_above = family.loss(mean, weights, size * np.exp(1e-3))
    loss_below = family.loss(mean, weights, size * np.exp(-1e-3))
    slope = (loss_above - loss_below) / 2e-3
    curvature = (loss_above - 2 * loss + loss_below) / 1e-6
    # A floor on the curvature limits the step, and keeps one downwards from reaching 0.
    least_curvature = np.where(slope > 0, 1.3, 0.2) * np.abs(slope)
    curvature = np.maximum(curvature, least_curvature)
    return slope / size[:, 0], curvature / size[:, 0] ** 2


def _for_members(value: Any, members: Members | slice) -> Any:
    """Return these members' part of a value that differs among members, and any other as it is."""
    if np.ndim(value) == 2:
        return value[members]
    return value
