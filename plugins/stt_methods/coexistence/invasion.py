"""Residents that settle, with an invader at zero abundance among them, and its long-run growth.

Arrays are (..., replicate, patch), where any first axes are a batch of draws, or a sweep. The
replicates are independent runs side by side, and their spread is the Monte Carlo error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import progress_bar
from stt_core.toolkit.formulas import Values
from stt_methods.coexistence.projection import leading, when_rare
from stt_methods.coexistence.rarity import trend_with_rarity
from stt_methods.landscapes.dispersal import regional_mean
from stt_methods.landscapes.region import Region, Year
from stt_methods.landscapes.series import Series
from stt_methods.landscapes.stepping import States, Stepper, grow_with_invader

MANY_PATCHES = 100
"""From so many on, the patches stand for a whole distribution, and their luck averages out."""

Observer = Callable[[Mapping[str, Any], float], None]
"""It is shown every input and derived quantity, and the time."""


@attrs.define(eq=False)
class Invasion:
    """The changing state of a community.

    Attributes:
        fixed: The parameters, and anything that is held at one value although it could vary.
        typical: Each state's starting mean.
        stages: The states of each species, by the one that it goes by.
        lost: The residents that have died out, each with flags (...) for where.
        dying: The other states that are on their way to 0.
        wiped_out: Flags (..., replicate) for where some step has left no invader at all.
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
    lost: dict[str, Any] = attrs.field(factory=dict)
    dying: list[str] = attrs.field(factory=list)
    wiped_out: Any = np.False_

    @property
    def _stepper(self) -> Stepper:
        return self.region.stepper

    @property
    def is_sweep(self) -> bool:
        """Whether the batch is a block of a sweep, each value of which must equal its own run."""
        return bool(self.region.block.shape)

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
        stages = self.stages[self.invader]
        total = self.total(self.invader)
        (matrix,) = when_rare(self._stepper, self.inputs(), [stages], {self.invader: total})
        shares = np.moveaxis(leading(matrix)[1], -1, 0)
        self.densities |= dict(zip(stages, shares * total, strict=True))

    def step(self, observers: Sequence[Observer] = (), parts: int = 1) -> Array:
        """Take a step, and give its log growth (species, ..., replicate): the invader's first.

        In continuous time, the observers look in on it in this many ``parts``.
        """
        stepper = self._stepper
        species = [self.invader, *self.residents]
        before = self.means(species)
        length = stepper.time_step / parts
        stages = self.stages[self.invader]
        staying = States()
        taken_out = 0.0  # The invader's log growth that its density does not show.
        for part in range(parts):
            values = self.inputs()
            time = self.time + part * length
            if observers:
                complete = stepper.complete(values, time)
                if stepper.model.time == "discrete":
                    values = complete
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
        after = self.means(species)
        if not after.min() > 1e-300 < before.min():
            # If the invader has no pattern left, it starts again evenly.
            is_left = after[0] > 1e-300
            after = after.clip(1e-300)
            before = before.clip(1e-300)
            self.wiped_out = self.wiped_out | ~is_left
            for name in stages:
                self.densities[name] = np.where(
                    is_left[..., None], self.densities[name], 1e-300 / len(stages)
                )
        after /= before
        self.densities |= {name: self.densities[name] / after[0][..., None] for name in stages}
        growth = np.log(after, out=after)  # Only the invader's pattern carries over.
        if stepper.model.time == "continuous":
            growth[0] += taken_out
        return growth

    def _end_step(self, stepper: Stepper, moving: States, staying: States) -> None:
        self.year = next(self.years)
        self.steps += 1
        self.densities = self.densities | stepper.disperse(moving, staying, self.year.patterns)

    def run(self, steps: int) -> None:
        """Move on. One stage in one patch has no pattern to settle, so that invader is left out."""
        region = self.region
        stepper = self._stepper
        if self.has_pattern:
            with progress_bar("Settling", steps) as advance:
                for _ in range(steps):
                    self.step()
                    advance()
            return
        movers = {name: way for name, way in stepper.movers.items() if name != self.invader}
        others = attrs.evolve(stepper, movers=movers, sedentary={})
        if not movers:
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

    def restart_years(self) -> None:
        """Meet the same random years from here on, however long the residents took to settle."""
        self.year = self.year._replace(values=self.year.values | self.series.restart())
        self.wiped_out = np.False_

    def trend_with_rarity(self) -> Array:
        """Say (..., replicate) whether the invader would gain or lose per capita if rarer."""
        return trend_with_rarity(self._stepper, self.inputs(), self.stages[self.invader])

    def cannot_recover(self) -> Any:
        """Flag (..., 1) where the linearised model multiplies the invader by 0, in some step."""
        if self.region.model.time == "continuous":
            return np.zeros((*self.total(self.invader).shape[:-2], 1), bool)
        return (self.wiped_out | (self.trend_with_rarity() < 0)).any(axis=-1, keepdims=True)

    def drop_the_lost(self, among: Any = np.True_) -> Any:
        """Take out any resident that has died out in every replicate, and flag (...) where.

        ``among`` flags the members of a batch to look at. In a sweep it stays listed, at 0.
        """
        is_changed: Any = np.False_
        for name in list(self.residents):
            is_gone = np.all(self.means([name])[0] < 1e-9 * self.typical[name][..., 0], axis=-1)
            was_gone = self.lost.get(name, np.False_)
            is_gone = (is_gone & among) | was_gone
            if (is_gone & ~was_gone).any():
                is_changed = is_changed | (is_gone & ~was_gone)
                self.lost[name] = is_gone
                for state in self.stages[name]:
                    self.densities[state] = self.densities[state] * ~is_gone[..., None, None]
                if is_gone.all() and not self.is_sweep:
                    self.residents.remove(name)
        return is_changed

    @property
    def has_pattern(self) -> bool:
        """Whether the invader is spread over patches or stages, which also takes time to settle."""
        return self.region.count > 1 or len(self.stages[self.invader]) > 1


def best_patch_share(invasion: Invasion) -> Array:
    """Find the share (...) of the invaders in their fullest patch, averaged over the replicates."""
    density = invasion.total(invasion.invader)
    shares = density.max(axis=-1) / np.maximum(density.sum(axis=-1), 1e-300)
    return np.asarray(shares.mean(axis=-1))


def is_isolated(invasion: Invasion) -> bool:
    """Say whether the invader never leaves its patches, each of which has its own luck."""
    region = invasion.region
    stepper = region.stepper

    def stays(state: str) -> bool:
        names = {process.name for process in stepper.processes[state]}
        return stepper.movers[state].retention == 1 or names <= {*stepper.sedentary.get(state, ())}

    has_luck = region.count > 1 and bool(region.names_over("patches and years"))
    return has_luck and all(map(stays, invasion.stages[invasion.invader]))


def piles_up(invasion: Invasion) -> Any:
    """Flag (...) where the invader's growth rests on the best of an arbitrary number of patches.

    In a fixed patch that replaces a share s of itself, an invader that grows by λ has a density in
    proportion to 1/(λ - s). So the step from the tenth-best patch to the best says whether, with a
    hundred times the patches, the best one would sustain the invader alone.
    """
    region = invasion.region
    if is_isolated(invasion):
        return best_patch_share(invasion) > 1.1 / region.count
    if (
        region.patch_map
        or region.count < MANY_PATCHES
        or not (region.names_over("patches") or region.surveyed_in_time)
    ):
        return np.zeros(invasion.total(invasion.invader).shape[:-2], bool)
    top = np.partition(invasion.total(invasion.invader), [-10, -1], axis=-1)
    ratio = np.median(top[..., -1] / np.maximum(top[..., -10], 1e-300), axis=-1)
    is_fixed = not (region.names_over("patches and years") or invasion.year.patterns)
    is_crowded = best_patch_share(invasion) > max(0.02, 20 / region.count)
    return (is_fixed & (ratio > 1.5)) | is_crowded
