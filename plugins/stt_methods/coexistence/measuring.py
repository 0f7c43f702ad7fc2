"""Averaging an invader's growth for long enough, and the Monte Carlo error of that average."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stt_core.toolkit import Array, progress_bar
from stt_methods.coexistence.invasion import Invasion, piles_up
from stt_methods.landscapes.occasions import years_at_once

_RAMP = 48  # Steps over which an average fades in and out, so that no cycle is cut short.


class Measured(NamedTuple):
    """A run's growth. It is measured by the step, so no threshold depends on the unit of time.

    Attributes:
        growth: The log growth rates (step, species, ..., replicate).
        weights: How much each step counts.
        span_error: The error in the invader's mean that comes from where the run began and ended.
    """

    growth: Array
    weights: Array
    span_error: Array

    @property
    def rates(self) -> Array:
        """The long-run growth (species, ..., replicate)."""
        return np.tensordot(self.weights, self.growth, 1)

    def per(self, time_step: float) -> Measured:
        """Turn growth in each step into growth in each unit of time."""
        return Measured(self.growth / time_step, self.weights, self.span_error / time_step)

    @property
    def error(self) -> Array:
        """The standard error of the invader's rate, over both the replicates and time."""
        return np.hypot(standard_error(self.rates[0]), self.span_error)


def standard_error(values: Array) -> Array:
    """Give the standard error of the mean over the replicates, along the last axis."""
    replicates = values.shape[-1]
    return np.asarray(values.std(axis=-1) / np.sqrt(max(replicates - 1, 1)))


def flat(steps: int) -> Array:
    """Equal weights."""
    return np.full(steps, 1 / steps)


def faded(steps: int) -> Array:
    """Return weights that fade in and out, so that it does not matter where in a cycle they end."""
    ramp = min(_RAMP, steps // 2)
    weights = np.convolve(
        np.ones(steps - ramp + 1), np.sin(np.pi * (np.arange(ramp) + 0.5) / ramp) ** 2
    )
    return np.asarray(weights / weights.sum())


def _repeat(look: Callable[[], Array], steps: int) -> list[Array]:
    growth = []
    with progress_bar("Invading", steps) as advance:
        for _ in range(steps):
            growth.append(look())
            advance()
    return growth


def measure_for(steps: int, before: Array | None, look: Callable[[], Array]) -> Measured:
    """Average over a stated span. ``before`` is the growth that led up to it, if that is of use."""
    growth = np.array(_repeat(look, steps))
    error = np.zeros(growth.shape[2:-1])
    if before is not None and (shift := min(len(before), round(0.38 * steps))):
        # The same span, a little earlier, gives the same answer only if it holds whole cycles.
        swapped = growth[-shift:, 0].sum(axis=0) - before[-shift:, 0].sum(axis=0)
        error = np.abs(swapped.mean(axis=-1)) / steps
    return Measured(growth, flat(steps), error)


def measure_until_known(
    invasion: Invasion, before: Array, most_steps: int, look: Callable[[], Array]
) -> Measured:
    """Average for as long as the dynamics need."""
    region, swing = invasion.region, before.mean(axis=-1).std(axis=0).max()
    is_random = len(region.names_over("years")) + len(region.surveyed_in_time) > len(
        region.recorded
    )
    if region.recorded and not is_random:
        return measure_for(max(map(len, region.recorded.values())), None, look)
    if before.std(axis=0).max() < 1e-7 and not (is_random or region.stepper.has_clock):
        return measure_for(1, None, look)
    is_calm = (region.names_over("patches and years") or piles_up(invasion)) and swing < 0.01
    if is_calm and not (is_random or region.stepper.has_clock):
        return measure_for(12, None, look)
    growth: list[Array] = []
    with progress_bar("Invading", most_steps) as advance:
        while True:
            more = (
                years_at_once(before.shape[-1]) if is_random else max(4 * _RAMP, len(growth) // 2)
            )
            growth += _repeat(look, more)
            advance(more)
            series, weights = np.array(growth), (flat if is_random else faded)(len(growth))
            halves = [
                np.tensordot(faded(len(half)), half[:, 0], 1) for half in np.array_split(series, 2)
            ]
            span_error = np.abs((halves[0] - halves[1]).mean(axis=-1)) / 2 * (not is_random)
            found = Measured(series, weights, span_error)
            target = np.maximum(0.02 * np.abs(found.rates[0].mean(axis=-1)), 1e-4)
            if np.all(found.error <= target) or len(growth) >= most_steps:
                return found
