"""Averaging an invader's growth for long enough, and the Monte Carlo error of that average."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import progress_bar
from stt_methods.coexistence.invasion import MANY_PATCHES, Invasion, piles_up
from stt_methods.coexistence.settling import Swings, scatter_of
from stt_methods.coexistence.stopping import Stops
from stt_methods.landscapes.occasions import years_at_once

_RAMP = 48  # Steps over which an average fades in and out, so that no cycle is cut short.
_BRIEF = 12  # Steps enough to average over, where many patches make growth all but steady.


class Measured(NamedTuple):
    """A run's growth. It is measured by the step, so no threshold depends on the unit of time.

    Attributes:
        rates: The long-run log growth (species, ..., replicate).
        weights: How much each step counts.
        span_error: The error (...) in the invader's rate from where the run began and ended.
        drifts: Flags (...) for where a resident rose or fell by more than it fluctuates.
        steps: How many were needed (...). A batch runs on for its slowest member.
    """

    rates: Array
    weights: Array
    span_error: Array
    drifts: Any
    steps: Any

    @classmethod
    def of(cls, rates: Array, residents: Array, weights: Array, span_error: Any = 0.0) -> Measured:
        """Judge a run, given the residents' growth (step, species, ...) over all its replicates."""
        levels = np.cumsum([0 * residents[0], *residents], axis=0)
        chance = 4 * scatter_of(levels) / len(weights) + 3 * standard_error(rates[1:])
        drifts = np.any(np.abs(rates[1:].mean(axis=-1)) > chance + 1e-4, axis=0)
        steps = np.full(drifts.shape, len(weights))
        return cls(rates, weights, span_error + 0 * steps, drifts, steps)

    @classmethod
    def of_series(cls, growth: Array, weights: Array, span_error: Any = 0.0) -> Measured:
        """Average the growth (step, species, ..., replicate)."""
        residents = growth[:, 1:] @ flat(growth.shape[-1])
        return cls.of(np.tensordot(weights, growth, 1), residents, weights, span_error)

    def per(self, time_step: float) -> Measured:
        """Turn growth in each step into growth in each unit of time."""
        return self._replace(rates=self.rates / time_step, span_error=self.span_error / time_step)

    @property
    def error(self) -> Array:
        """The standard error of the invader's rate, over both the replicates and time."""
        return np.hypot(standard_error(self.rates[0]), self.span_error)

    def keeping(self, earlier: Measured, flags: Any) -> Measured:
        """Keep an earlier average for the flagged members of a batch."""
        return Measured(
            np.where(flags[..., None], earlier.rates, self.rates),
            self.weights,
            *(np.where(flags, old, new) for old, new in zip(earlier[2:], self[2:], strict=True)),
        )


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


def _repeat(look: Callable[[], Array], steps: int) -> Array:
    first = look()
    growth = np.empty((steps, *first.shape))
    growth[0] = first
    with progress_bar("Invading", steps - 1) as advance:
        for step in range(1, steps):
            growth[step] = look()
            advance()
    return growth


@attrs.define(eq=False)
class _Tally:
    """A plain average, which need not keep the growth of every replicate in every step."""

    look: Callable[[], Array]
    total: Any = 0.0
    residents: list[Array] = attrs.field(factory=list)

    def after(self, steps: int) -> Measured:
        """Take some more steps, and give the average of all so far."""
        with progress_bar("Invading", steps) as advance:
            for _ in range(steps):
                growth = self.look()
                self.total += growth
                self.residents.append(growth[1:] @ flat(growth.shape[-1]))
                advance()
        count = len(self.residents)
        return Measured.of(self.total / count, np.array(self.residents), flat(count))


def measure_for(steps: int, look: Callable[[], Array], on: Callable[[], Array] | None) -> Measured:
    """Average over a stated span. With ``on``, run on past it, to see if it holds whole cycles."""
    shift = round(0.38 * steps)
    if not on or not shift:
        return _Tally(look).after(steps)
    growth = _repeat(look, steps)
    found = Measured.of_series(growth, flat(steps))
    if np.ptp(growth[:, 0], axis=0).max() < 1e-12:
        return found
    # The same span, a little later, gives the same answer only if it does.
    swapped = _repeat(on, shift)[:, 0].sum(axis=0) - growth[:shift, 0].sum(axis=0)
    changes = np.diff(growth[:, 0].mean(axis=-1), axis=0)
    is_trend = found.drifts & (changes.min(axis=0) * changes.max(axis=0) >= 0)  # That is no cycle.
    return found._replace(span_error=np.abs(swapped.mean(axis=-1)) / steps * ~is_trend)


def measure_each_for(invasion: Invasion, steps: Any, look: Callable[[], Array]) -> Measured:
    """Average each value of a sweep over its own number of steps (...)."""
    tally = _Tally(look)
    stops = Stops(invasion)
    measured = None
    for length in np.unique(steps).tolist():
        latest = tally.after(length - len(tally.residents))
        if measured:
            measured = latest.keeping(measured, stops.is_stopped)
        else:
            measured = latest
        stops.stop(steps == length)
    stops.rewind()
    assert measured is not None
    return measured


def _brief_spans(invasion: Invasion, swings: Swings) -> Any:
    """Give the few steps (...) that suffice where growth is steady, and 0 where it is not."""
    region = invasion.region
    is_still = swings.single < 1e-7
    is_steady = bool(region.names_over("patches and years")) | piles_up(invasion)
    is_steady = is_steady & (region.count >= MANY_PATCHES) & (swings.pooled < 0.01)
    if not invasion.is_sweep:  # Draws all take the same steps.
        is_still = is_still.all()
        is_steady = is_steady.all()
    return np.select([is_still, is_steady], [1, _BRIEF], 0)


def measure_until_known(
    invasion: Invasion, swings: Swings, most_steps: int, look: Callable[[], Array], apart: bool
) -> Measured:
    """Average for as long as is needed: by each member of a batch ``apart``, or by them all."""
    region = invasion.region
    yearly = len(region.names_over("years")) + len(region.surveyed_in_time)
    is_random = yearly > len(region.recorded)
    if region.recorded and not is_random:
        return measure_for(max(map(len, region.recorded.values())), look, None)
    is_forced = is_random or region.stepper.has_clock
    brief = np.array(0) if is_forced else _brief_spans(invasion, swings)
    if brief.all():
        return measure_each_for(invasion, brief, look)

    parts: list[Array] = []
    stops = Stops(invasion)
    measured = None
    is_known: Any = np.False_
    # Some values of a sweep may be done within the first few of the steps that the others need.
    for length in np.unique(brief[brief > 0]).tolist():
        parts.append(_repeat(look, length - sum(map(len, parts))))
        latest = Measured.of_series(np.concatenate(parts), flat(length))
        measured = latest.keeping(measured, is_known) if measured else latest
        is_known = is_known | (brief == length)
        stops.stop(is_known)

    tally = _Tally(look)
    replicates = invasion.total(invasion.invader).shape[-2]
    steps = 0
    with progress_bar("Invading", most_steps) as advance:
        while True:
            if is_random:
                more = years_at_once(replicates)
            else:
                more = max(4 * _RAMP, steps // 2)
            steps += more
            if is_random:
                latest = tally.after(more)
            else:
                parts.append(_repeat(look, steps - sum(map(len, parts))))
                growth = np.concatenate(parts)
                latest = Measured.of_series(growth, faded(steps), _half_gap(growth))
            advance(more)
            if measured and apart:
                measured = latest.keeping(measured, is_known)
            else:
                measured = latest
            target = np.maximum(0.02 * np.abs(measured.rates[0].mean(axis=-1)), 1e-4)
            is_known = (measured.error <= target) | (brief > 0)
            stops.stop(is_known)
            if is_known.all() or steps >= most_steps:
                stops.rewind()
                return measured


def _half_gap(growth: Array) -> Array:
    """Give half the gap between the invader's rates in the two halves of a run."""
    halves = np.array_split(growth[:, 0], 2)
    first, second = (np.tensordot(faded(len(half)), half, 1) for half in halves)
    return np.asarray(np.abs((first - second).mean(axis=-1)) / 2)
