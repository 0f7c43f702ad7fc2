"""A patch simulator for any local model. It keeps regional summaries, not every patch's past."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import InputError, LocalModel, SpatialVariation, key, make_result
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import progress_bar
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import require_memory
from stt_methods.landscapes.dispersal import Dispersal
from stt_methods.landscapes.history import History
from stt_methods.landscapes.limits import check_steps
from stt_methods.landscapes.region import Region
from stt_methods.landscapes.settings import LandscapeSettings
from stt_methods.landscapes.stepping import States, Stepper, individuals

_AT_ONCE = 2**15  # Patches per block: small enough to stay in the processor's cache.
_MOST_WITH_TERMS = 100_000, 40_000_000  # Patches, and patches times steps.
_MOST_MAPPED = 1_000_000


@attrs.frozen(kw_only=True, eq=False)
class Simulation(LandscapeSettings):
    """A run of the patches through time."""

    heading = "simulation"

    steps: int = key(50, "The number of times, of which the first is the start.", "N")
    area: float | None = key(None, "Patch area, which turns on demographic stochasticity.", "A")
    terms: bool | None = key(None, "Give every term. By default, unless the run is very large.")
    keep_patches: bool = key(False, "Keep the last step's patches.")
    most_draws: int = key(200, "The most draws that the intervals repeat the run on.", "N")

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.area is not None and not self.area > 0:
            raise InputError("A patch needs an area above 0.")
        if self.most_draws < 20:
            raise InputError("most_draws must be 20 or more.")

    def region(self, model: LocalModel, variation: SpatialVariation) -> Region:
        """Lay out the patches, and refuse a run that cannot be made."""
        region = Region.of(model, variation, self, 1000)
        check_steps(self.steps, self.time_step, model.time == "discrete")
        if any(map(np.ndim, [*model.values.values(), *map(variation.mean_of, variation.names)])):
            raise InputError("A simulation takes one value for each parameter, not a sweep.")
        size = region.count * (4 * len(model.states) + 2 * len(variation.names))
        require_memory(size, f"Simulating {region.count:,} patches", "Use fewer.")
        return region


def simulation_result(region: Region, settings: Simulation, seed: int) -> xr.Dataset:
    """Alternate local dynamics and dispersal, and measure the true transition at each step."""
    model = region.model
    steps = settings.steps
    is_small = region.count <= _MOST_WITH_TERMS[0] and region.count * steps <= _MOST_WITH_TERMS[1]
    history = History.begin(region, is_small if settings.terms is None else settings.terms)
    first, last, grown = run(region, model.values, history, settings, seed)
    dataset = history.dataset(np.arange(steps, dtype=float) * settings.time_step)
    if settings.keep_patches:
        last = history.with_neighbourhoods(last, (steps - 1) * settings.time_step)
        kept = {name: np.broadcast_to(last[name], region.count) for name in history.names}
        kept |= {f"next {name}": density for name, density in grown.items()}
        dataset["patch_value"] = ("quantity", "patch"), np.array(list(kept.values()))
        dataset.coords["quantity"] = np.array(list(kept), dtype=str)
    dataset = _with_maps(dataset, region, first, last)
    if len(model.states) == 1:
        dataset = dataset.isel(state=0, drop=True)
    return make_result(
        "simulation",
        dataset,
        model=model,
        inputs={**region.describe(), "area": settings.area},
        seed=seed,
        standing="simulated",
        warnings=[
            *region.notes,
            *region.record_notes(steps - 1),
            *history.notes,
            *history.overflows(),
        ],
    )


def run(
    region: Region, fixed: Values, history: History, settings: Simulation, seed: int
) -> tuple[States, Values, States]:
    """Fill ``history``. Returns the first densities, the last inputs, and their local outputs."""
    generator = np.random.default_rng(seed)
    steps = settings.steps
    stepper = region.stepper
    years = region.years(generator)
    area: Any = settings.area
    year = next(years)
    means = region.starting_means(fixed)
    start = region.starting_densities(means, year)
    now = {name: np.full(region.count, density, float) for name, density in start.items()}
    if area:
        area = area if region.areas is None else area * region.areas
        counted = (name for name in now if name not in stepper.signed)
        now |= {name: individuals(now[name] * area, generator) / area for name in counted}
    first = now
    mean_field = _MeanField.begin(region, fixed, means)
    with progress_bar("Simulating", steps) as advance:
        for step in range(steps):
            time = step * stepper.time_step
            values = {**fixed, **year.values, **now}
            history.add_mean_field(mean_field.densities)
            mean_field.step(year.values, time)
            if area is not None:
                history.add(values, time)
                year = next(years)
                grown, now = stepper.step_individuals(values, time, year.patterns, area, generator)
            else:
                moving, staying = _grow_in_blocks(stepper, history, values, time, region.count)
                year = next(years)
                now = stepper.disperse(moving, staying, year.patterns)
            advance()
    if area is None:
        grown = {name: density + staying.get(name, 0.0) for name, density in moving.items()}
    return first, values, grown


def _grow_in_blocks(
    stepper: Stepper, history: History, values: Values, time: float, count: int
) -> tuple[States, States]:
    moving = {name: np.empty(count) for name in stepper.movers}
    staying = {name: np.empty(count) for name, own in stepper.sedentary.items() if own}
    arrays = [name for name, value in values.items() if np.ndim(value)]
    size = count if stepper.neighbourhoods else _AT_ONCE
    felt = history.with_neighbourhoods(values, time)
    for start in range(0, count, size):
        block = slice(start, start + size)
        own = {**values, **{name: values[name][block] for name in arrays}}
        grown = stepper.grow(own, time)
        outputs = grown if stepper.model.time == "discrete" else None
        history.add_block({**felt, **own}, time, block, outputs)
        for whole, part in zip((moving, staying), grown, strict=True):
            for name, density in part.items():
                whole[name][block] = density
    history.end_step(felt, time)
    return moving, staying


@attrs.define(eq=False)
class _MeanField:
    """One patch in the mean environment, through the same years. It stops if it cannot go on."""

    stepper: Stepper
    environment: dict[str, Any]
    yearly: list[str]
    densities: States

    @classmethod
    def begin(cls, region: Region, fixed: Values, means: Values) -> _MeanField:
        alone = dict.fromkeys(means, Dispersal(1.0))
        stepper = attrs.evolve(region.stepper, movers=alone, sedentary={}, neighbourhoods={})
        densities = {name: np.full(1, mean, float) for name, mean in means.items()}
        return cls(
            stepper,
            region.mean_environment(fixed),
            [*region.names_over("years"), *(n for n in region.surveyed_in_time if n not in means)],
            densities,
        )

    def step(self, year: Values, time: float) -> None:
        shared = {name: np.mean(year[name]) for name in self.yearly}
        values = {**self.environment, **shared, **self.densities}
        try:
            self.densities = self.stepper.grow(values, time)[0]
        except InputError:
            self.densities = dict.fromkeys(self.densities, np.full(1, np.nan))


def _with_maps(dataset: xr.Dataset, region: Region, first: Values, last: Values) -> xr.Dataset:
    """Where the patches are mapped, add their densities at the first and the last time."""
    patch_map = region.patch_map
    if patch_map is None or patch_map.count > _MOST_MAPPED:
        return dataset
    dims: tuple[str, ...] = ("patch",)
    if patch_map.raster:
        dims = tuple(patch_map.raster.axes)
        dataset = dataset.assign_coords(patch_map.raster.axes)
    elif patch_map.positions is not None:
        dataset = dataset.assign(position=(("patch", "axis"), patch_map.positions.coordinates))
    for name, densities in (("initial_density", first), ("final_density", last)):
        values: Array = np.array([densities[state] for state in region.model.states])
        dataset[name] = (
            ("state", *dims),
            patch_map.raster.spread(values, np.nan) if patch_map.raster else values,
        )
    return dataset
