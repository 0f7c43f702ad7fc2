"""Residents that settle, with an invader at zero abundance among them, and its long-run growth.

Arrays are (..., replicate, patch), where any first axis is a batch of draws. The replicates
are independent runs side by side, and their spread is the Monte Carlo error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit import Array, Values, progress_bar
from stt_methods.coexistence.projection import leading, when_rare
from stt_methods.landscapes.dispersal import regional_mean
from stt_methods.landscapes.region import Region, Series, Year
from stt_methods.landscapes.stepping import States, Stepper, grow_with_invader

_BLOCK = 24  # Steps between the first checks on whether the residents have settled.

Observer = Callable[[Mapping[str, Any], float], None]
"""It is shown every input and derived quantity, and the time."""


@attrs.define(eq=False)
class Invasion:
    """The changing state of a community.

    Attributes:
        fixed: The parameters, and anything that is held at one value although it could vary.
        typical: Each state's starting mean.
        stages: The states of each species, by the one that it goes by.
        lost: The residents that have died out.
        dying: The other states that are on their way to 0.
    """

    region: Region
    fixed: Values
    typical: Values
    densities: States
    invader: str
    residents: list[str]
    series: Series
    years: Iterator[Year]
    year: Year
    stages: Mapping[str, tuple[str, ...]]
    steps: int = 0
    lost: list[str] = attrs.field(factory=list)
    dying: list[str] = attrs.field(factory=list)

    @property
    def _stepper(self) -> Stepper:
        return self.region.stepper

    @property
    def time(self) -> float:
        """Since the start."""
        return self.steps * self._stepper.time_step

    def inputs(self) -> dict[str, Any]:
        """Collect the model's inputs for the present step."""
        return {**self.year.values, **self.fixed, **self.densities}

    def total(self, name: str) -> Array:
        """Add up a species' stages in each patch. Any other state stands for itself."""
        first, *others = (self.densities[state] for state in self.stages.get(name, [name]))
        return sum(others, first)

    def means(self, names: Sequence[str]) -> Array:
        """Return the regional means (name, ..., replicate)."""
        return np.array([regional_mean(self.total(name), self.region.areas) for name in names])

    def _scale_invader(self, factor: Array) -> None:
        self.densities |= {n: self.densities[n] * factor for n in self.stages[self.invader]}

    def with_stable_stages(self) -> None:
        """Share the invader among its stages as it would be if the others stayed as they are."""
        stages, total = self.stages[self.invader], self.total(self.invader)
        (matrix,) = when_rare(self._stepper, self.inputs(), [stages], {self.invader: total})
        shares = np.moveaxis(leading(matrix)[1], -1, 0)
        self.densities |= dict(zip(stages, shares * total, strict=True))

    def step(self, observers: Sequence[Observer] = (), parts: int = 1) -> Array:
        """Take a step, and give its log growth (species, ..., replicate): the invader's first.

        In continuous time, the observers look in on it in this many ``parts``.
        """
        stepper, species = self._stepper, [self.invader, *self.residents]
        before, length = self.means(species), stepper.time_step / parts
        stages, staying = self.stages[self.invader], States()
        taken_out = 0.0  # The invader's log growth that its density does not show.
        for part in range(parts):
            values, time = self.inputs(), self.time + part * length
            if observers:
                complete = stepper.complete(values, time)
                values = complete if stepper.model.time == "discrete" else values
                for observe in observers:
                    observe(complete, time)
            if stepper.model.time == "discrete":
                self.densities, staying = stepper.grow(values, time)
                continue
            is_present = self.total(self.invader) > 0
            self.densities, gain = grow_with_invader(stepper, values, time, length, stages)
            largest = np.where(is_present, gain, -np.inf).max(axis=-1, keepdims=True)
            self._scale_invader(np.exp(np.minimum(gain - largest, 0)))
            taken_out = taken_out + largest[..., 0]
        self._end_step(stepper, self.densities, staying)
        after = np.maximum(self.means(species), 1e-300)
        # Only the invader's pattern carries over. If it has none left, it starts again evenly.
        mean = after[0][..., None]
        for name in stages if (mean <= 1e-300).any() else ():
            self.densities[name] = np.where(mean > 1e-300, self.densities[name], mean / len(stages))
        self._scale_invader(before[0][..., None] / mean)
        growth = np.log(after / np.maximum(before, 1e-300))
        growth[0] += taken_out
        return np.asarray(growth)

    def _end_step(self, stepper: Stepper, moving: States, staying: States) -> None:
        self.year, self.steps = next(self.years), self.steps + 1
        self.densities = self.densities | stepper.disperse(moving, staying, self.year.patterns)

    def run(self, steps: int) -> None:
        """Move on. One stage in one patch has no pattern to settle, so that invader is left out."""
        region, stepper = self.region, self._stepper
        if region.count > 1 or len(self.stages[self.invader]) > 1:
            with progress_bar("Settling", steps) as advance:
                for _ in range(steps):
                    self.step()
                    advance()
            return
        movers = {name: way for name, way in stepper.movers.items() if name != self.invader}
        others = attrs.evolve(stepper, movers=movers, sedentary={})
        if not self.residents and not any(self.densities[name].any() for name in movers):
            for _ in range(steps if region.over else 0):
                self.year = next(self.years)
            self.steps += steps
        elif region.model.time == "continuous" and not region.over and steps:
            self.densities |= others.grow(self.inputs(), self.time, steps * stepper.time_step)[0]
            self.steps += steps
        elif not region.over and not stepper.has_clock:
            self.densities |= others.repeat(self.inputs(), steps)
            self.steps += steps
        else:
            for _ in range(steps):
                self._end_step(others, *others.grow(self.inputs(), self.time))

    def drop_the_lost(self) -> bool:
        """Take out any resident that has died out in every replicate, and say if there was one."""
        gone = [
            n for n in self.residents if np.all(self.means([n])[0] < 1e-9 * self.typical[n][..., 0])
        ]
        for name in gone:
            self.residents.remove(name)
            self.densities |= {n: np.zeros(self.densities[n].shape) for n in self.stages[name]}
        self.lost += gone
        return bool(gone)

    def _watch_the_dying(self, names: Sequence[str], levels: Array, series: Array) -> None:
        """Put its rate of decline in place of the log density of each state that is dying out.

        Such a state, a starving predator say, never levels off. It has stopped mattering once
        that rate and everything else are steady.
        """
        self.dying = []
        for at, name in enumerate(names):
            first, last = levels[[0, -1], at].mean(axis=-1, keepdims=True)
            is_dying = (last < 1e-4 * self.typical[name][..., 0]) & (last < 0.99 * first)
            if name not in self.residents and is_dying.any():
                decline = np.gradient(series[:, at], axis=0)
                series[:, at] = np.where(is_dying, decline, series[:, at])
                self.dying.append(name)

    def settle(self, most_steps: int) -> tuple[bool, Array]:
        """Run until nothing drifts. Gives whether that came about, and the last block's growth."""
        earlier, calm, length = None, 0, _BLOCK
        with progress_bar("Settling", most_steps) as advance:
            while True:
                later = {n for own in self.stages.values() for n in own[1:]}
                others = [n for n in self.densities if n not in (self.invader, *later)]
                others = [name for name in others if self.total(name).any()]
                growth, levels = [], []
                for _ in range(length):
                    growth.append(self.step())
                    levels.append(self.means([self.invader, *others]))
                # A state that is all but gone has nowhere further to drift.
                series = np.log(np.maximum(levels, 1e-3 * np.array(levels)[:, :1]))
                series[:, 0] = np.array(growth)[:, 0]
                self._watch_the_dying(others, np.array(levels)[:, 1:], series[:, 1:])
                block = _Block.of(series[:, 1:] if piles_up(self) else series)
                calm = calm + 1 if earlier and block.is_like(earlier) else 0
                earlier = block
                advance(length)
                if self.drop_the_lost():
                    earlier, calm, growth = (
                        None,
                        0,
                        [one[: 1 + len(self.residents)] for one in growth],
                    )
                if calm == 2 or self.steps >= most_steps:
                    return calm == 2, np.array(growth)
                length = min(
                    max(_BLOCK, self.steps // (4 * _BLOCK) * _BLOCK),
                    most_steps - self.steps + _BLOCK,
                )


class _Block(NamedTuple):
    """The means and the scatter about any trend (series, ..., replicate), over some steps."""

    mean: Array
    scatter: Array

    @classmethod
    def of(cls, series: Array) -> _Block:
        steps = np.linspace(-1, 1, len(series)).reshape(-1, *[1] * (series.ndim - 1))
        gaps = series - series.mean(axis=0)
        gaps = gaps - steps * (steps * gaps).sum(axis=0) / (steps**2).sum()
        return cls(series.mean(axis=0), gaps.std(axis=0))

    def is_like(self, earlier: _Block) -> bool:
        """Say whether the means agree to within the fluctuations, and those are not dying away."""
        if self.mean.shape != earlier.mean.shape:
            return False
        drift, replicates = self.mean - earlier.mean, self.mean.shape[-1]
        now, before = (np.sqrt((block.scatter**2).mean(axis=-1)) for block in (self, earlier))
        chance = 3 * drift.std(axis=-1) / np.sqrt(max(replicates - 1, 1))
        is_level = np.abs(drift.mean(axis=-1)) <= 1e-9 + chance + 0.3 * now
        is_steady = (now < 1e-9) | ((now > 0.75 * before) & (now < 1.5 * before))
        return bool(np.all(is_level & is_steady))


def best_patch_share(invasion: Invasion) -> float:
    """Find the share of the invaders in their fullest patch, averaged over the replicates."""
    density = invasion.total(invasion.invader)
    return float(np.mean(density.max(axis=-1) / np.maximum(density.sum(axis=-1), 1e-300)))


def piles_up(invasion: Invasion) -> bool:
    """Say whether the invader's growth rests on the best of a number of patches that is arbitrary.

    In a fixed patch that replaces a share s of itself, an invader that grows by λ has a density in
    proportion to 1/(λ - s). So the step from the tenth-best patch to the best says whether, with a
    hundred times the patches, the best one would sustain the invader alone.
    """
    region = invasion.region
    if (
        region.patch_map
        or region.count < 100
        or not (region.names_over("patches") or region.surveyed_in_time)
    ):
        return False
    top = np.partition(invasion.total(invasion.invader), [-10, -1], axis=-1)
    ratio = np.median(top[..., -1] / np.maximum(top[..., -10], 1e-300))
    is_fixed = not (region.names_over("patches and years") or invasion.year.patterns)
    return bool(
        (is_fixed and ratio > 1.5) or best_patch_share(invasion) > max(0.02, 20 / region.count)
    )
