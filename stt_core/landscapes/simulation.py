"""A patch simulator for any local model. It keeps regional summaries, not every patch's past."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.decomposition import pair_up
from stt_core.errors import InputError
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.landscapes.dispersal import Dispersal
from stt_core.landscapes.history import History
from stt_core.landscapes.region import Region
from stt_core.landscapes.settings import Order, Over, Setting
from stt_core.landscapes.stepping import States, Stepper
from stt_core.numerics.progress import progress_bar, require_memory
from stt_core.quantities import Array, Values, check_steps
from stt_core.result import make_result, resolve_seed
from stt_core.variation.joint import Joint

_AT_ONCE = 2**15  # Patches per block: small enough to stay in the processor's cache.
_MOST_WITH_TERMS = 100_000, 40_000_000  # Patches, and patches times steps.
_MOST_MAPPED = 1_000_000


def simulate(
    model: LocalModel,
    variation: SpatialVariation | None = None,
    *,
    patches: Any = None,
    steps: int = 50,
    time_step: float = 1.0,
    initial: Mapping[str, float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    retention: float | Mapping[str, float] = 0.0,
    sedentary: Collection[str] | Mapping[str, Collection[str]] = (),
    matrix: Any = None,
    kernel: Any = None,
    redraw: bool | Collection[str] = False,
    over: Over | Mapping[str, Over] = "patches",
    order: Order | Mapping[str, Order] = "drawn",
    area: float | None = None,
    terms: bool | None = None,
    keep_patches: bool = False,
    seed: int | None = 0,
) -> xr.Dataset:
    """Alternate local dynamics and dispersal, and measure the true transition at each step.

    The result has ``steps`` times, of which the first holds the starting values. An input ``t``
    that has no value is the time. The arguments about dispersal may each be given by state.

    Args:
        variation: For a state, its starting densities, whose pattern is also each patch's
            attractiveness to the global pool. For any other input, the environment. With a matrix,
            a kernel or as many patches as rows, row i of a table is patch i.
        patches: A number (1000), nested levels such as ``{"site": 20, "rock": 50}``, or the patches
            themselves: a ``Landscape``, a table or rasters.
        time_step: In continuous time, the time between rounds of dispersal.
        retention: The fraction that stays in its patch. With 1 there is no dispersal.
        sedentary: Processes whose output never leaves the patch, such as a seed bank.
        matrix: In place of the pool, a table of ``from``, ``to`` and ``share``, or a sparse matrix
            whose entry [i, j] is the share of patch j's dispersers that reach patch i.
        kernel: In place of the pool, a ``Kernel``.
        over: For each varying input: fixed in ``patches``, shared by all and new each step
            (``years``), or new in each patch each step (``patches and years``).
        redraw: Short for the last of those, for all inputs or for those named.
        order: ``recorded`` plays a table of years in its order.
        area: Turns on demographic stochasticity: a patch holds density × area whole individuals.
        terms: Whether to give every term and covariance. By default, unless the run is very large.
        keep_patches: Keep the last step's patches, for ``sample_patches``.
    """
    model, variation = pair_up(model, Joint([]) if variation is None else variation, parameters)
    setting = Setting(
        patches=patches,
        time_step=time_step,
        retention=retention,
        sedentary=sedentary,
        matrix=matrix,
        kernel=kernel,
        redraw=redraw,
        over=over,
        order=order,
    )
    region, seed = Region.of(model, variation, setting, 1000), resolve_seed(seed)
    check_steps(steps, time_step, model.time == "discrete")
    if area is not None and not 0 < area < np.inf:
        raise InputError("A patch needs an area above 0.")
    if any(map(np.ndim, [*model.values.values(), *map(variation.mean_of, variation.names)])):
        raise InputError("A simulation takes one value for each parameter, not a sweep.")
    size = region.count * (4 * len(model.states) + 2 * len(variation.names))
    require_memory(size, f"Simulating {region.count:,} patches", "Use fewer.")
    is_small = region.count <= _MOST_WITH_TERMS[0] and region.count * steps <= _MOST_WITH_TERMS[1]
    history = History.begin(region, is_small if terms is None else terms)
    first, last, grown = _run(region, history, steps, initial, area, np.random.default_rng(seed))
    dataset = history.dataset(np.arange(steps, dtype=float) * time_step)
    if keep_patches:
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
        inputs={**region.describe(), "area": area},
        seed=seed,
        standing="simulated",
        warnings=[*region.notes, *region.record_notes(steps - 1), *history.notes],
    )


def _run(
    region: Region,
    history: History,
    steps: int,
    initial: Mapping[str, float] | None,
    area: Any,
    generator: np.random.Generator,
) -> tuple[States, Values, States]:
    """The starting densities; the last step's inputs; and its densities before dispersal."""
    stepper, fixed, years = region.stepper, region.model.values, region.years(generator)
    year, means = next(years), region.starting_means(fixed, initial)
    patterns = {
        n: region.pattern(n, v) for n, v in region.mapped.items() if n in means
    } | year.patterns
    now = {
        name: np.full(region.count, mean) * patterns.get(name, 1.0) for name, mean in means.items()
    }
    if area:
        area = area if region.areas is None else area * region.areas
        now = {name: generator.poisson(density * area) / area for name, density in now.items()}
    first, mean_field = now, _MeanField.begin(region, means)
    with progress_bar("Simulating", steps) as advance:
        for step in range(steps):
            time, values = step * stepper.time_step, {**fixed, **year.values, **now}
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
    for start in range(0, count, _AT_ONCE):
        block = slice(start, start + _AT_ONCE)
        own = {**values, **{name: values[name][block] for name in arrays}}
        grown = stepper.grow(own, time)
        history.add_block(own, time, block, grown if stepper.model.time == "discrete" else None)
        for whole, part in zip((moving, staying), grown, strict=True):
            for name, density in part.items():
                whole[name][block] = density
    history.end_step(values, time)
    return moving, staying


@attrs.define(eq=False)
class _MeanField:
    """One patch in the mean environment, through the same years. It stops if it cannot go on."""

    stepper: Stepper
    environment: dict[str, Any]
    yearly: list[str]
    densities: States

    @classmethod
    def begin(cls, region: Region, means: Values) -> _MeanField:
        alone = dict.fromkeys(means, Dispersal(1.0))
        stepper = attrs.evolve(region.stepper, movers=alone, sedentary={})
        densities = {name: np.full(1, mean, float) for name, mean in means.items()}
        return cls(
            stepper,
            region.mean_environment(region.model.values),
            region.names_over("years"),
            densities,
        )

    def step(self, year: Values, time: float) -> None:
        values = {**self.environment, **{n: year[n] for n in self.yearly}, **self.densities}
        try:
            self.densities = self.stepper.grow(values, time)[0]
        except InputError:
            self.densities = dict.fromkeys(self.densities, np.full(1, np.nan))


def _with_maps(dataset: xr.Dataset, region: Region, first: Values, last: Values) -> xr.Dataset:
    """Where the patches have places, add their densities at the first and the last time."""
    places = region.places
    if places is None or places.count > _MOST_MAPPED:
        return dataset
    dims: tuple[str, ...] = ("patch",)
    if places.raster:
        dims, dataset = tuple(places.raster.axes), dataset.assign_coords(places.raster.axes)
    elif places.positions is not None:
        dataset = dataset.assign(position=(("patch", "axis"), places.positions))
    for name, densities in (("initial_density", first), ("final_density", last)):
        values: Array = np.array([densities[state] for state in region.model.states])
        dataset[name] = (
            ("state", *dims),
            places.raster.spread(values, np.nan) if places.raster else values,
        )
    return dataset
