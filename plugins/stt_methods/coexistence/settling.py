"""Running the residents until they are stationary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import progress_bar
from stt_methods.coexistence.invasion import Invasion, piles_up
from stt_methods.coexistence.stopping import Stops

BLOCK = 24
"""The steps between the first checks on whether the residents have settled."""


class Swings(NamedTuple):
    """The largest standard deviation (...) of any species' growth over some steps.

    Attributes:
        single: In any one replicate.
        pooled: In the mean of the replicates.
    """

    single: Any = np.float64(0)
    pooled: Any = np.float64(0)

    @classmethod
    def of(cls, growth: Array) -> Swings:
        """Measure them in the growth (step, species, ..., replicate). With no steps, they are 0."""
        if not len(growth):
            return cls()
        single = growth.std(axis=0).max(axis=(0, -1))
        return cls(single, growth.mean(axis=-1).std(axis=0).max(axis=0))

    def keeping(self, earlier: Swings, flags: Any) -> Swings:
        """Keep earlier ones for the flagged members of a batch."""
        single = np.where(flags, earlier.single, self.single)
        return Swings(single, np.where(flags, earlier.pooled, self.pooled))


class Settled(NamedTuple):
    """Flags (...) for what has settled, and how much growth swung in the last steps.

    Attributes:
        invader: Its spread over the patches and the stages.
        steps_saved: How much sooner (...) each value of a sweep had settled than the slowest.
    """

    residents: Any
    invader: Any
    swings: Swings
    steps_saved: Any = 0


def settle(invasion: Invasion, most_steps: int) -> Settled:
    """Run until, twice in a row, a block of steps is like the one before it."""
    earlier: tuple[_Block, _Block] | None = None
    calm = np.zeros((2, *invasion.total(invasion.invader).shape[:-2]), int)
    length = BLOCK
    stops = Stops(invasion)
    swings = Swings()
    has_just_lost: Any = np.False_
    with progress_bar("Settling", most_steps) as advance:
        while True:
            growth, levels = _run_block(invasion, length)
            swings = Swings.of(growth).keeping(swings, stops.is_stopped)
            blocks = _Block.of(levels), _Block.of(growth[:, :1])
            if earlier:
                is_steady = blocks[0].is_like(earlier[0])
                if invasion.is_sweep:  # Blocks with different residents are never alike.
                    is_steady = is_steady & ~has_just_lost
                is_spread = blocks[1].is_level(earlier[1]) | piles_up(invasion)
                is_like = is_steady, is_spread | (not invasion.has_pattern)
                # A member of a batch that has settled stays so, while the others catch up.
                calm = np.where((calm >= 2).all(axis=0), 2, (calm + 1) * np.array(is_like))
            earlier = blocks
            has_just_lost = invasion.drop_the_lost(among=~stops.is_stopped)
            calm = calm * ~has_just_lost
            stops.stop((calm >= 2).all(axis=0))
            advance(length)
            if (calm >= 2).all() or invasion.steps >= most_steps:
                # An approach may be too slow to finish, and yet have nowhere left to go.
                residents, invader = (calm >= 2) | [_is_still(levels), _is_still(growth[:, :1])]
                stops.rewind()
                return Settled(residents, invader, swings, stops.steps_saved)
            longest = most_steps - invasion.steps + BLOCK
            length = min(max(BLOCK, invasion.steps // (4 * BLOCK) * BLOCK), longest)


def settle_for(invasion: Invasion, steps: Any, watched: int) -> Settled:
    """Run for a number of steps, which may differ (...) in a sweep, and then watch some more."""
    stops = Stops(invasion)
    for length in np.unique(steps).tolist():
        invasion.run(length - invasion.steps)
        stops.stop(np.equal(steps, length))
    stops.rewind()
    invasion.drop_the_lost()
    growth = np.array([invasion.step() for _ in range(watched)])
    return Settled(np.True_, np.True_, Swings.of(growth), stops.steps_saved)


def _is_still(series: Array) -> Any:
    """Flag (...) where no series (step, name, ..., replicate) moves enough to show in a rate."""
    return (np.ptp(series, axis=0) < 1e-6).all(axis=(0, -1))


def _run_block(invasion: Invasion, steps: int) -> tuple[Array, Array]:
    """Give each step's growth, and the log density of all but the invader (step, name, ...)."""
    later = {name for own in invasion.stages.values() for name in own[1:]}
    names = [name for name in invasion.densities if name not in (invasion.invader, *later)]
    names = [name for name in names if name not in invasion.stages or name in invasion.residents]
    growth = []
    means = []
    for _ in range(steps):
        growth.append(invasion.step())
        means.append(invasion.means(names) if names else growth[-1][:0])
    return np.array(growth), _levels(invasion, names, np.array(means))


def _levels(invasion: Invasion, names: Sequence[str], means: Array) -> Array:
    """Take logs. A state that is dying out has its rate of decline instead.

    Such a state, a starving predator say, never levels off. It has stopped mattering once that
    rate and everything else are steady.
    """
    levels = np.empty(means.shape)
    invasion.dying = []
    for at, name in enumerate(names):
        if name in invasion.region.stepper.signed:
            levels[:, at] = means[:, at]
            continue
        typical = invasion.typical[name][..., 0]
        # A state that is all but gone has nowhere further to drift.
        levels[:, at] = np.log(np.maximum(means[:, at], 1e-13 * typical + 1e-300))
        first, last = means[[0, -1], at].mean(axis=-1, keepdims=True)
        is_dying = (last < 1e-4 * typical) & (last < 0.99 * first)
        if name not in invasion.residents and is_dying.any():
            levels[:, at] = np.where(is_dying, np.gradient(levels[:, at], axis=0), levels[:, at])
            invasion.dying.append(name)
    return levels


def scatter_of(series: Array) -> Array:
    """Give the standard deviation about a straight line, along the first axis."""
    steps = np.linspace(-1, 1, len(series)).reshape(-1, *[1] * (series.ndim - 1))
    gaps = series - series.mean(axis=0)
    return np.asarray((gaps - steps * (steps * gaps).sum(axis=0) / (steps**2).sum()).std(axis=0))


class _Block(NamedTuple):
    """The means (series, ..., replicate) and the scatter (series, ...), over some steps."""

    mean: Array
    scatter: Array

    @classmethod
    def of(cls, series: Array) -> _Block:
        return cls(series.mean(axis=0), np.sqrt((scatter_of(series) ** 2).mean(axis=-1)))

    def is_level(self, earlier: _Block) -> Any:
        """Flag (...) where the means agree, to within the fluctuations."""
        drift = self.mean - earlier.mean
        replicates = self.mean.shape[-1]
        chance = 3 * drift.std(axis=-1) / np.sqrt(max(replicates - 1, 1))
        return np.all(np.abs(drift.mean(axis=-1)) <= 1e-9 + chance + 0.3 * self.scatter, axis=0)

    def is_like(self, earlier: _Block) -> Any:
        """Flag (...) where they do, and the fluctuations are neither dying away nor growing."""
        if self.mean.shape != earlier.mean.shape:  # A resident has been lost.
            return np.zeros(self.scatter.shape[1:], bool)
        now = self.scatter
        before = earlier.scatter
        is_steady = (now < 1e-9) | ((now > 0.75 * before) & (now < 1.5 * before))
        return self.is_level(earlier) & is_steady.all(axis=0)
