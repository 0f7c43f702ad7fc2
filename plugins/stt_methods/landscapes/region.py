"""A model in a landscape: its patches, how they are connected, and how each year differs."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core import InputError, LocalModel, SpatialVariation
from stt_core.toolkit.distributions import Array, Over, join_variations, samples_in
from stt_core.toolkit.formatting import format_setting, require_known
from stt_core.toolkit.formulas import Values, base_and_subscripts
from stt_methods.landscapes.assembly import (
    movers_for,
    neighbourhoods_for,
    own_patches,
    sedentary_in,
    size_of,
)
from stt_methods.landscapes.dispersal import regional_mean
from stt_methods.landscapes.kernels import EDGES, Kernel
from stt_methods.landscapes.limits import by_name
from stt_methods.landscapes.occasions import (
    surveyed_in_time,
    through_time,
    uniform_sets,
)
from stt_methods.landscapes.patches import Patches
from stt_methods.landscapes.sampling import draw_landscape
from stt_methods.landscapes.series import Series
from stt_methods.landscapes.settings import LandscapeSettings
from stt_methods.landscapes.signs import (
    declared_signed,
    driven_states,
    impossible_start,
    unless_a_density,
)
from stt_methods.landscapes.stepping import Stepper
from stt_methods.landscapes.sweep_block import SweepBlock

MAX_PATCHES = 100_000_000
_TRIALS = 64


class Year(NamedTuple):
    """One step's environment, and each varying state's pattern, whose regional mean is 1."""

    values: dict[str, Any]
    patterns: dict[str, Array]


@attrs.frozen(eq=False)
class Region:
    """All that is needed to step a model's patches.

    Attributes:
        variation: What is drawn for the patches or the years.
        patch_map: What is known of each patch, if they are the user's own.
        sampled: The inputs that the patches take from a table of variation. Any state among them
            also attracts the pool by its pattern.
        block: The values of a sweep that it runs side by side, if any.
    """

    model: LocalModel
    variation: SpatialVariation
    settings: LandscapeSettings
    over: Mapping[str, Over]
    layout: Mapping[str, int]
    patch_map: Patches | None
    sampled: tuple[str, ...]
    stepper: Stepper
    notes: tuple[str, ...]
    block: SweepBlock = attrs.field(factory=SweepBlock)

    @classmethod
    def of(
        cls, model: LocalModel, variation: SpatialVariation, settings: LandscapeSettings, usual: int
    ) -> Region:
        """Check the settings. ``usual`` is the number of patches if nothing gives one."""
        if not model.time:
            raise InputError(
                "Dynamics need a model with a state and a kind of time: "
                f"{format_setting('state', 'N')}, and {format_setting('time', 'discrete')} or "
                f"{format_setting('time', 'continuous')}."
            )
        if variation.seen_by("") is not variation:
            raise InputError("Simulated patches need one acts_at for all processes.")
        over = by_name(settings.over, variation.names, "patches", "varying input")
        if settings.redraw is True:
            redrawn = variation.names
        else:
            redrawn = tuple(settings.redraw or ())
        require_known("varying input", redrawn, variation.names)
        over |= {name: "patches and years" for name in redrawn if over[name] == "patches"}
        if settings.redraw and "patches and years" not in over.values():
            raise InputError(
                "redraw needs variation that is drawn for the patches, and there is none. A table "
                "or a raster of patches stays as it is."
            )
        if settings.redraw is not True:
            both = [n for n in redrawn if over[n] == "years"]
            if both:
                raise InputError(f'{both[0]} is in redraw, but also has over = "years". Keep one.')
        over |= dict.fromkeys(surveyed_in_time(variation, over), "patches and years")
        yearly = [name for name in model.states if over.get(name) == "years"]
        if yearly:
            raise InputError(f"{yearly[0]} is a state, so it cannot be given for each year.")
        patch_map, variation, sampled, notes = own_patches(model, variation, settings, over, usual)
        if patch_map:
            layout = {"patch": patch_map.count}
        else:
            patches: Any = (
                (size_of(settings.matrix) or usual)
                if settings.patches is None
                else settings.patches
            )
            if isinstance(patches, Mapping):
                layout = dict(patches)
            else:
                layout = {"patch": patches}
        if min(layout.values(), default=0) < 1 or math.prod(layout.values()) > MAX_PATCHES:
            raise InputError(f"Use from 1 to {MAX_PATCHES:,} patches.")
        known = [
            *model.values,
            *model.states,
            *variation.names,
            *(patch_map.values if patch_map else ()),
        ]
        model.require([*known, "t"])
        movers = movers_for(model, settings, patch_map, math.prod(layout.values()), notes)
        has_clock = "t" in model.inputs and "t" not in known
        stepper = Stepper(
            model,
            movers,
            sedentary_in(model, settings),
            settings.time_step,
            has_clock,
            neighbourhoods=neighbourhoods_for(model, settings, patch_map, notes),
        )
        over = {name: over[name] for name in variation.names}
        return cls(
            model, variation, settings, over, layout, patch_map, sampled, stepper, tuple(notes)
        )._with_signs()

    def _with_signs(self) -> Region:
        """Find the states that may be negative. One that follows the environment stays at home."""
        model = self.model
        settings = self.settings
        movers = dict(self.stepper.movers)
        is_varied = bool(self.over or self.mapped or self.stepper.has_clock)
        if is_varied:
            trials = self.trial_values()
        else:
            trials = self._parameters_by_trial(1)
        driven = driven_states(model, trials, is_varied, self.block)
        stated = (settings.retention, settings.kernel, settings.matrix)
        named = {name for given in stated if isinstance(given, Mapping) for name in given}
        for name in driven:
            if named.isdisjoint([name, base_and_subscripts(name)[0]]):
                movers[name] = attrs.evolve(movers[name], retention=1.0)
        signed = [name for name in model.states if name in (*declared_signed(model), *driven)]
        for name, value in settings.initial_means(model.states).items():
            if value < 0 and name not in signed:
                raise impossible_start(name, value)
        return attrs.evolve(self, stepper=attrs.evolve(self.stepper, movers=movers, signed=signed))

    def for_block(self, block: SweepBlock, variation: SpatialVariation) -> Region:
        """Go from the first value of a block of a sweep to all of them, with their variation."""
        region = self.with_drawn(variation, self.mapped, self.count)
        return attrs.evolve(region, block=block)._with_signs()

    def without(self, absent: Collection[str]) -> Region:
        """Leave some states out altogether."""
        stepper = self.stepper
        movers = {name: way for name, way in stepper.movers.items() if name not in absent}
        stepper = attrs.evolve(stepper, movers=movers, absent={*stepper.absent, *absent})
        return attrs.evolve(self, stepper=stepper)

    @property
    def count(self) -> int:
        """The number of patches."""
        return math.prod(self.layout.values())

    @property
    def areas(self) -> Array | None:
        """The areas of the patches, relative to their mean, if they differ."""
        if self.patch_map:
            return self.patch_map.areas
        return None

    @property
    def mapped(self) -> Mapping[str, Array]:
        """The inputs that are known for each patch."""
        if self.patch_map:
            return self.patch_map.values
        return {}

    def names_over(self, *kinds: Over) -> list[str]:
        """Return the inputs that are drawn in these ways."""
        return [name for name, kind in self.over.items() if kind in kinds]

    @property
    def has_shared_years(self) -> bool:
        """Whether something that all patches share is new at each step."""
        return bool(self.names_over("years") or self.surveyed_in_time)

    @property
    def surveyed_in_time(self) -> list[str]:
        """The inputs that have lasting, shared and passing effects, all from one survey."""
        return [name for one in self.variation.occasions() for name in one.names]

    @cached_property
    def recorded(self) -> dict[str, Array]:
        """The series of each input that is played in order."""
        orders = by_name(self.settings.order, self.variation.names, "drawn", "varying input")
        yearly = self.names_over("years")
        wanted = [name for name in orders if orders[name] == "recorded"]
        if isinstance(self.settings.order, Mapping):
            wanted = wanted
        else:
            wanted = sorted({*wanted} & {*yearly})
        tables = samples_in(self.variation)
        if any(part.weight and set(part.names) & set(wanted) for part in tables):
            raise InputError("Each recorded year is played once, so weight has no meaning there.")
        series = {n: values for part in tables for n, values in part.points.values.items()}
        if not set(wanted) <= series.keys() & set(yearly) or (
            self.settings.order == "recorded" and not wanted
        ):
            raise InputError(
                'order = "recorded" needs a plain table of years, with over = "years".'
            )
        return {name: series[name] for name in wanted}

    def mean_environment(self, fixed: Values) -> dict[str, Any]:
        """Return the mean of every input that has one, over the patches and the years."""
        means = {name: self.variation.mean_of(name) for name in self.variation.names}
        means |= {name: regional_mean(values, self.areas) for name, values in self.mapped.items()}
        return {**fixed, **means}

    def starting_means(self, fixed: Values) -> dict[str, Any]:
        """Start each state as stated; or else as observed, at its value in the model, or at 1."""
        means = {**self.mean_environment(fixed), **self.settings.initial_means(self.model.states)}
        return {name: means.get(name, 1.0) for name in self.model.states}

    def trial_values(self) -> dict[str, Any]:
        """Give every input a spread of values along one axis, at which to try out the model.

        In a block of a sweep, each value has the trials that it would have alone.
        """
        generator = np.random.default_rng(0)
        trials: dict[str, Any] = {}
        if self.over:
            drawn = self.sets(list(self.over), 1, _TRIALS, generator, evenly=False)
            trials |= {name: values[..., 0, :] for name, values in drawn.items()}
        trials |= {name: generator.choice(own, _TRIALS) for name, own in self.mapped.items()}
        parameters = {**self.model.values, **self.block.parameters}
        for name, mean in self.starting_means(parameters).items():
            typical = np.where(mean == 0, 1.0, mean)[..., None]
            trials[name] = typical * 10 ** generator.uniform(-3, 1, _TRIALS)
        if self.stepper.has_clock:
            trials["t"] = generator.uniform(0, 1000, _TRIALS)
        trials = {name: self.block.end_to_end(values, _TRIALS) for name, values in trials.items()}
        return self._parameters_by_trial(_TRIALS) | trials | dict.fromkeys(self.stepper.absent, 0.0)

    def _parameters_by_trial(self, count: int) -> dict[str, Any]:
        """Give the parameters, with each value of a swept one repeated for so many trials."""
        parameters = {**self.model.values, **self.block.parameters}
        for name, values in self.block.parameters.items():
            if np.ndim(values):
                parameters[name] = self.block.end_to_end(np.expand_dims(values, -1), count)
        return parameters

    @property
    def is_surveyed(self) -> bool:
        """Whether the patches are only a table's rows, whose order and positions do not matter."""
        settings = self.settings
        return bool(self.patch_map) and not (settings.landscape() or settings.needs_places)

    def with_drawn(self, variation: SpatialVariation, known: Collection[str], count: int) -> Region:
        """Put a draw of the variation in place, on ``count`` patches if those are drawn from it.

        Mapped patches, and recorded years, stay as they are. So do a table's rows if all
        its inputs are ``known``.
        """
        if self.is_surveyed and not set(self.mapped) <= set(known):
            over: dict[str, Over] = {**dict.fromkeys(self.mapped, "patches"), **self.over}
            drawn = attrs.evolve(self, over=over, patch_map=None, sampled=())
        else:
            drawn = self
        held = {*drawn.mapped, *self.recorded}
        parts = [part for part in variation.independent_parts() if not held & set(part.names)]
        records = [part for part in self.variation.independent_parts() if held & set(part.names)]
        is_free = not drawn.patch_map and self.settings.matrix is None and len(self.layout) == 1
        return attrs.evolve(
            drawn,
            variation=join_variations([*records, *parts]) if held else variation,
            layout={"patch": count} if is_free else self.layout,
        )

    def pattern(self, name: str, densities: Array) -> Array:
        """Return a state's densities over their regional mean; or less it, if some are negative."""
        mean = regional_mean(densities, self.areas)[..., None]
        if name in self.stepper.signed and not densities.min() >= 0:
            return densities - mean
        if densities.min() < 0 or not (mean.all() or name in (*self.mapped, *self.stepper.signed)):
            raise InputError(
                f"{name} needs a distribution of positive densities, such as gamma. "
                f"{unless_a_density(name)}"
            )
        return np.divide(densities, mean, out=np.ones(densities.shape), where=mean > 0)

    def starting_densities(self, means: Values, year: Year) -> dict[str, Any]:
        """Give each state its mean, with any pattern that it has among the patches."""
        mapped = {n: self.pattern(n, values) for n, values in self.mapped.items() if n in means}
        densities = dict(means)
        for name, pattern in (mapped | year.patterns).items():
            is_gap = name in self.stepper.signed and pattern.min() < 0
            densities[name] = means[name] + pattern if is_gap else means[name] * pattern
        return densities

    def series(self, generator: np.random.Generator, replicates: int | None) -> Series:
        """Start the inputs that all patches share, on a random stream of their own."""
        drawn = [name for name in self.names_over("years") if name not in self.recorded]
        return Series(self.variation, drawn, self.recorded, generator.spawn(1)[0], replicates)

    def years(
        self,
        generator: np.random.Generator,
        replicates: int | None = None,
        series: Series | None = None,
    ) -> Iterator[Year]:
        """Return each step's environment in turn.

        With a number of ``replicates``, arrays have an axis for those, and draws cover their
        distributions evenly.
        """
        courses = [
            through_time(one, self.count, generator.spawn(1)[0], replicates)
            for one in self.variation.occasions()
        ]
        surveyed = self.surveyed_in_time
        states = self.model.states
        fresh = self.names_over("patches and years")
        fresh = [name for name in fresh if name not in surveyed]
        series = series or self.series(generator, replicates)
        land = {
            **self.mapped,
            **self._drawn(self.names_over("patches") + fresh, generator, replicates),
        }
        attracting = [name for name in states if name in (*self.variation.names, *self.sampled)]
        patterns = {name: self.pattern(name, land[name]) for name in attracting if name in land}
        first = dict(land)
        while True:
            land |= {name: own for course in courses for name, own in next(course).items()}
            patterns = patterns | {n: self.pattern(n, land[n]) for n in attracting if n in surveyed}
            values = {name: value for name, value in land.items() if name not in states}
            yield Year(values | series.next_year(), patterns)
            generator = series.for_patches or generator
            if fresh and replicates and not self.patch_map and self.count >= 100:
                order = generator.permutation(self.count)
                land |= {name: np.take(first[name], order, axis=-1) for name in fresh}
            elif fresh:
                land |= self._drawn(fresh, generator, replicates, evenly=False)
            patterns = patterns | {n: self.pattern(n, land[n]) for n in attracting if n in fresh}

    def _drawn(
        self,
        names: Sequence[str],
        generator: np.random.Generator,
        replicates: int | None,
        evenly: bool = True,
    ) -> dict[str, Array]:
        if not names:
            return {}
        if replicates is None:
            drawn = draw_landscape(self.variation, self.layout, generator)
            return {name: drawn[name] for name in names}
        return self.sets(names, replicates, self.count, generator, evenly and self.count >= 100)

    def sets(
        self,
        names: Sequence[str],
        replicates: int,
        each: int,
        generator: np.random.Generator,
        evenly: bool,
    ) -> dict[str, Array]:
        """Return values (..., replicate, each)."""
        drawn = self.variation.draw(
            names, uniform_sets(replicates, each, len(names), generator, evenly)
        )
        return {name: v.reshape(*v.shape[:-1], replicates, each) for name, v in drawn.items()}

    def record_notes(self, steps: int) -> list[str]:
        """Give a warning if the run is longer than a record of years."""
        years = min(map(len, self.recorded.values()), default=steps)
        if steps > years:
            return [f"The record of {years} years was played again, to fill {steps}."]
        return []

    def describe(self) -> dict[str, Any]:
        """Give what a result records."""
        movers = self.stepper.movers
        kernels = self.settings.kernels(self.model.states)
        ways = {}
        unit = self.patch_map.unit if self.patch_map else ""

        def in_words(kernel: Kernel) -> str:
            return f"the {kernel.kind} kernel of scale {kernel.scale:g} {unit}"

        for name, mover in movers.items():
            ways[name] = "a global pool" if mover.matrix is None else "a matrix"
            kernel = kernels[name]
            if kernel:
                ways[name] = f"{in_words(kernel)} ({EDGES[kernel.edge]})"
            if mover.retention == 1 or self.count == 1:
                ways[name] = "none"
        alike = set(ways.values())
        around = self.settings.neighbourhoods([one.name for one in self.model.stages[0]])
        return {
            "variation": self.variation.describe(),
            "layout": self.layout,
            "landscape": self.patch_map
            and {"table": self.patch_map.source, "inputs": list(self.mapped)},
            "distance_unit": unit,
            "weighted_by": self.patch_map.weighted_by if self.patch_map else "",
            "retention": {name: mover.retention for name, mover in movers.items()},
            "sedentary": {name: list(own) for name, own in self.stepper.sedentary.items() if own},
            "dispersal": alike.pop()
            if len(alike) == 1
            else "; ".join(f"{v} for {k}" for k, v in ways.items()),
            "neighbourhoods": {k: f"{in_words(one)} ({one.edge})" for k, one in around.items()},
            "signed": list(self.stepper.signed),
            "redrawn": sorted(self.names_over("patches and years")),
            "from_occasions": self.surveyed_in_time,
            "yearly": {
                n: "recorded" if n in self.recorded else "drawn" for n in self.names_over("years")
            },
        }
