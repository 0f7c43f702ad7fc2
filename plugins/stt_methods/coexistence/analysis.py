"""Each species' long-run growth as an invader, and the mechanisms behind it."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import require_known
from stt_core.toolkit.formulas import Values
from stt_methods.coexistence import theory
from stt_methods.coexistence.factors import (
    MOST_FACTORS,
    HeldSeries,
    Record,
    advantage_of,
    by_simulation,
)
from stt_methods.coexistence.invasion import Invasion, Observer
from stt_methods.coexistence.measuring import (
    Measured,
    measure_each_for,
    measure_for,
    measure_until_known,
)
from stt_methods.coexistence.rarity import RARE, with_linearised
from stt_methods.coexistence.settings import USUAL_MOST_YEARS, Coexistence
from stt_methods.coexistence.settling import BLOCK, Settled, Swings, settle, settle_for
from stt_methods.coexistence.stages import Members
from stt_methods.landscapes.occasions import years_at_once
from stt_methods.landscapes.region import Region

_MOST_STEPS = 10_000_000
_LOOKS = 600  # In continuous time, the series are recorded at least this many times.
_REFERENCE_STEPS = 96  # The fewest that set the theory's reference point, where E or C fluctuates.

PARTITIONS = (
    "theory_partition",
    "exact_partition",
    "factor_partition",
    "series_partition",
    "scale_partition",
)
"""The numbers that split an invader's growth into terms."""


class Run(NamedTuple):
    """One invasion, with flags (...) for where the residents were stationary."""

    invasion: Invasion
    measured: Measured
    burn_in: int
    settled: Settled

    @property
    def stationary(self) -> Any:
        return self.settled.residents & ~self.measured.drifts

    @property
    def own_burn_in(self) -> Any:
        """The steps that each value (...) of a sweep took to settle. ``burn_in`` is the most."""
        return self.burn_in - self.settled.steps_saved

    @property
    def advantage(self) -> Array:
        """The invader's rate (..., replicate) less the mean of the residents that are left."""
        invasion = self.invasion
        rates = self.measured.rates
        if not invasion.is_sweep:
            return advantage_of(rates)
        # A resident that has died out at some value has a rate of 0 there.
        left = np.asarray(len(invasion.residents) - sum(invasion.lost.values()))
        return np.asarray(rates[0] - rates[1:].sum(axis=0) / np.maximum(left, 1)[..., None])


class Outcome(NamedTuple):
    """One invader's run, and its numbers (..., replicate). A partition's are held by term.

    Attributes:
        is_lost: Flags (...) for where the invader cannot recover.
    """

    numbers: dict[str, Any]
    run: Run
    notes: list[str]
    is_lost: Any


@attrs.frozen(eq=False)
class InvasionAnalysis:
    """Every invasion of one community.

    Attributes:
        fixed: The parameters, with the axes of any ``batch``.
        replicates: How many independent runs go side by side.
        is_draws: Whether the batch is of draws, whose own errors are not wanted.
        lengths: For each invader, the steps to settle and to measure, if those are known.
    """

    region: Region
    settings: Coexistence
    members: Members
    seed: int
    fixed: Values
    batch: tuple[int, ...]
    replicates: int
    lengths: Mapping[str, tuple[int, int]] = attrs.field(factory=dict)
    is_draws: bool = False

    def __attrs_post_init__(self) -> None:
        settings = self.settings
        model = self.region.model
        if max(self._steps(settings.burn_in or 0), self._steps(settings.years or 0)) > _MOST_STEPS:
            raise InputError(f"burn_in and years may each take up to {_MOST_STEPS:,} steps.")
        named = [name for names in settings.factor_groups.values() for name in names]
        require_known("factor", named, [*model.inputs, *self._derived])
        if len(set(named)) < len(named) or len(settings.factor_groups) > MOST_FACTORS:
            raise InputError(f"Give up to {MOST_FACTORS} factors, and each name in only one.")
        steady = [name for name in named if name not in self._changing]
        if steady:
            raise InputError(f"{steady[0]} never varies, so it cannot be a factor.")
        if settings.responses:
            self._check_responses()

    @property
    def species(self) -> list[str]:
        """The state that each species goes by."""
        return list(self.members.stages)

    @property
    def _stages(self) -> list[str]:
        return [state for stages in self.members.stages.values() for state in stages]

    @cached_property
    def responses(self) -> dict[str, Sequence[str]]:
        """Each species' E and C, which the settings may give under its name or its state's."""
        states = {name: state for state, name in self.members.called.items()}
        require_known("species in responses", self.settings.responses, [*states, *self.species])
        return {states.get(name, name): pair for name, pair in self.settings.responses.items()}

    def among(self, species: Collection[str]) -> InvasionAnalysis:
        """Leave the other species out altogether, and with them any partitions."""
        stages = {name: own for name, own in self.members.stages.items() if name in species}
        absent = set(self._stages).difference(*stages.values())
        members = self.members._replace(stages=stages)
        region = self.region.without(absent)
        settings = self.settings
        settings = attrs.evolve(settings, factors=(), responses={})
        return attrs.evolve(self, region=region, settings=settings, members=members)

    def _check_responses(self) -> None:
        if self._stages != self.species:
            raise InputError(
                "The theory's partition is not defined for species with stages, whose fitness is "
                "no single number. Leave out responses, and use factors."
            )
        for name in self.species:
            pair = self.responses.get(name, ())
            if len(pair) != 2:
                raise InputError(f'{name} needs its two responses, as {name} = ["E", "C"].')
            require_known("response", pair, [*self.region.model.inputs, *self._derived])
            used = {
                one for process in self.region.stepper.processes[name] for one in process.inputs
            }
            others = (used & self._changing) - {name, *pair}
            if others:
                raise InputError(
                    f"The fitness of {name} may use only {pair[0]}, {pair[1]} and fixed "
                    f"parameters, but it uses {min(others)}."
                )

    @cached_property
    def _derived(self) -> dict[str, set[str]]:
        """The inputs that each derived quantity depends on, directly or not."""
        sources: dict[str, set[str]] = {}
        for quantity in self.region.stepper.derived:
            sources[quantity.name] = set(quantity.inputs).union(
                *(sources.get(n, ()) for n in quantity.inputs)
            )
        return sources

    @cached_property
    def _environment(self) -> list[str]:
        """The inputs that vary, apart from the states and the time."""
        return [
            n for n in (*self.region.mapped, *self.region.over) if n not in self.region.model.states
        ]

    @cached_property
    def _changing(self) -> set[str]:
        inputs = {*self._environment, *self.region.stepper.movers}
        if self.region.stepper.has_clock:
            inputs.add("t")
        return inputs | {name for name, sources in self._derived.items() if sources & inputs}

    def _is_imposed(self, name: str) -> bool:
        """Say whether it comes from outside, so that the residents can be run with it held."""
        return name != "t" and not {name, *self._derived.get(name, ())} & set(
            self.region.model.states
        )

    def _steps(self, time: float) -> int:
        return round(min(time / self.region.stepper.time_step, 1e18))

    @property
    def _most_steps(self) -> int:
        """The longest to settle or to average. The usual limit adapts to the length of a step."""
        steps = max(self._steps(self.settings.most_years), 1)
        if self.settings.given(["most_years"]):
            return steps
        return min(max(steps, USUAL_MOST_YEARS), 10 * USUAL_MOST_YEARS)

    @property
    def longest_burn_in(self) -> int:
        """The most steps that residents may take to settle."""
        stated = self.settings.burn_in
        if stated is None:
            return self._most_steps
        return self._steps(stated)

    def at_own_pace(self) -> InvasionAnalysis:
        """Fit the step to the species' rates, if nothing happens from one step to the next.

        The step then only says how often the run is looked at, and one unit of time may be far too
        long or too short for that.
        """
        region = self.region
        stepper = self.region.stepper
        disperses = region.count > 1 and any(one.retention < 1 for one in stepper.movers.values())
        is_stepped = (
            disperses or stepper.has_clock or region.names_over("years", "patches and years")
        )
        is_stated = self.settings.given(["burn_in", "years", "time_step"])
        if region.model.time == "discrete" or is_stepped or is_stated:
            return self
        rates = []
        for name, stages in self.members.stages.items():
            inputs = self._begin(name, {}).inputs()
            outputs = stepper.outputs(inputs, 0.0)
            rates += [np.abs(outputs[n] / np.maximum(inputs[n], 1e-300)).mean() for n in stages]
        rates = [rate for rate in rates if 0 < rate < np.inf]
        if not rates:
            return self
        step = 10.0 ** round(-np.log10(np.mean(rates)))
        paced = attrs.evolve(region, stepper=attrs.evolve(stepper, time_step=step))
        return attrs.evolve(self, region=paced)

    def with_rare(self, species: Collection[str]) -> Region:
        """Give the region in which these species are rare."""
        names = (name for name in species if name in self.members.linearised)
        return with_linearised(self.region, (self.members.stages[name] for name in names))

    def _begin(self, invader: str, held: Values) -> Invasion:
        region = self.with_rare([invader])
        stages = self.members.stages
        generator = np.random.default_rng([self.seed, 1])
        series = region.series(generator, self.replicates)
        years = region.years(generator, self.replicates, series)
        year = next(years)
        shape = (*self.batch, self.replicates, region.count)
        typical = {n: _for_replicates(v) for n, v in region.starting_means(self.fixed).items()}
        totals = {name: sum(typical[n] for n in own) for name, own in stages.items()}
        absent = [name for name in stages if not np.all(totals[name] > 0)]
        if absent:
            raise InputError(f"{absent[0]} needs a starting density above 0, to be a resident.")
        start = region.starting_densities(typical, year)
        # Replicates that start slightly apart show whether the start matters, as it does in chaos.
        largest_nudge = 0.0 if region.recorded else 1e-3
        nudge = 1 + largest_nudge * np.linspace(0, 1, self.replicates)[:, None]
        densities = {name: np.ones(shape) * start[name] * nudge for name in region.stepper.movers}
        residents = [name for name in stages if name != invader]
        densities |= {name: np.ones(shape) * RARE * totals[invader] for name in stages[invader]}
        fixed = self.constants | dict(held)
        return Invasion(
            region,
            fixed,
            typical | totals,
            densities,
            invader,
            residents,
            series,
            years,
            year,
            stages,
        )

    @cached_property
    def constants(self) -> dict[str, Any]:
        """The inputs that never change, with the axes of the replicates and the patches."""
        stepper = self.region.stepper
        used = stepper.inputs.union(*self.responses.values())
        values = {name: self.fixed[name] for name in used - self._changing if name in self.fixed}
        constants = {k: _for_replicates(v) if np.ndim(v) else v for k, v in values.items()}
        return constants | dict.fromkeys(used.intersection(stepper.absent), 0.0)

    @property
    def is_constant(self) -> bool:
        """Whether there is one patch, in an environment that never changes."""
        region = self.region
        return region.count == 1 and not (region.over or region.stepper.has_clock)

    def _settled(self, invasion: Invasion, burn_in: Any, years: Any) -> Settled:
        """Let the residents settle. Over a stated burn-in, the span that follows is the test.

        Both lengths are numbers of steps, or ``None``. In a sweep both may be arrays (...).
        """
        if burn_in is None:
            settled = settle(invasion, self._most_steps)
        elif years is None:
            watched = min(burn_in, 4 * BLOCK) or BLOCK
            settled = settle_for(invasion, max(burn_in - watched, 0), watched)
        else:
            settled = settle_for(invasion, burn_in, 0)
        if self.is_constant and invasion.has_pattern:
            # Left to themselves, stages may take long to settle, or cycle for ever.
            invasion.with_stable_stages()
            growth = np.array([invasion.step() for _ in range(0 if years else BLOCK)])
            return settled._replace(invader=np.True_, swings=Swings.of(growth))
        return settled

    def _measure(
        self, invasion: Invasion, years: Any, swings: Swings, observers: Sequence[Observer]
    ) -> Measured:
        region = invasion.region
        is_continuous = region.model.time == "continuous"
        if is_continuous and observers:
            parts = -(-_LOOKS // (years or _LOOKS // 2))
        else:
            parts = 1
        look = partial(invasion.step, observers, min(parts, 20))
        invasion.restart_years()
        if years is None:
            measured = measure_until_known(invasion, swings, self._most_steps, look, not observers)
        elif np.ndim(years):
            measured = measure_each_for(invasion, years, look)
        else:
            is_random = region.names_over("years", "patches and years")
            measured = measure_for(
                years, look, None if is_random or self.is_draws else invasion.step
            )
        return measured.per(region.stepper.time_step)

    def _lengths(self, invader: str) -> tuple[int | None, int | None]:
        if invader in self.lengths:
            return self.lengths[invader]
        burn_in = self.settings.burn_in
        years = self.settings.years
        steps = None if burn_in is None else self._steps(burn_in)
        if years is None and steps is not None and self.region.recorded:
            rest = min(map(len, self.region.recorded.values())) - steps
            return steps, rest if rest > 0 else None
        return steps, None if years is None else max(self._steps(years), 1)

    def _again(self, first: Run, held: Values, alone: bool = False) -> Run:
        """Run the same invasion again, with some inputs held or with no residents."""
        invasion = self._begin(first.invasion.invader, held)
        burn_in, years = self._lengths(invasion.invader)
        yearly = [*self.region.names_over("years"), *self.region.surveyed_in_time]
        if alone and self.region.stepper.is_rough:
            years = len(first.measured.weights)  # So many replicates need not share their years.
        elif any(name in yearly for name in self._environment if name not in held):
            # It goes through the same years.
            burn_in = first.own_burn_in
            if invasion.is_sweep:
                years = first.measured.steps
            else:
                years = len(first.measured.weights)
        elif burn_in is None or years is None:
            # Years that are held no longer call for a long average.
            over = {name: kind for name, kind in self.region.over.items() if name not in held}
            invasion.region = attrs.evolve(
                invasion.region,
                over=over,
                settings=attrs.evolve(self.region.settings, order="drawn"),
            )
        settled = self._settled(invasion, burn_in, years)
        steps = invasion.steps
        return Run(invasion, self._measure(invasion, years, settled.swings, ()), steps, settled)

    def outcome(self, invader: str) -> Outcome:
        """Let one species invade the others."""
        settings = self.settings
        invasion = self._begin(invader, {})
        burn_in, years = self._lengths(invader)
        settled = self._settled(invasion, burn_in, years)
        steps = invasion.steps
        known: dict[str, theory.Reference] = {}
        if settings.responses:
            ahead = self._reference_steps(settled.swings, years)
            known = theory.references(self._copy(invasion), self.responses, ahead)
        record = Record(invasion, self._recorded_names())
        observers: list[Observer] = [*known.values(), *([record] if settings.factor_groups else [])]
        measured = self._measure(invasion, years, settled.swings, observers)
        run = Run(invasion, measured, steps, settled)
        rates = run.measured.rates
        is_discrete = self.region.model.time == "discrete"
        numbers: dict[str, Any] = {
            "log_growth_rate": rates[0],
            "growth_rate": np.expm1(rates[0]) if is_discrete else rates[0],
            "resident_log_growth": rates[0] - run.advantage,
        }
        notes: list[str] = []
        if known:
            numbers |= self._by_theory(run, known, notes)
        numbers |= self._by_factors(run, record)
        is_lost = invasion.cannot_recover()
        if is_lost.any():
            numbers |= _without_recovery(numbers, is_lost)
        if len(self.species) == 2 and settings.niches and not settings.pairs:
            numbers["log_growth_rate_alone"] = self.among([invader])._alone(run)
        return Outcome(numbers, run, notes, is_lost[..., 0])

    def _reference_steps(self, swings: Swings, years: int | None) -> int:
        """Say over how many steps E and C are averaged, to find the theory's reference point.

        Random years take a whole set, which covers their range evenly, unless the run is shorter.
        """
        region = self.region
        drawn = set(region.names_over("years")) - set(region.recorded)
        if drawn or region.surveyed_in_time:
            whole_set = years_at_once(self.replicates)
            return max(min(years or whole_set, whole_set), _REFERENCE_STEPS)
        if region.has_shared_years or years or swings.single.max() > 0.01:
            return _REFERENCE_STEPS
        return 0

    def _copy(self, invasion: Invasion) -> Invasion:
        """Give an invasion to look ahead in, which leaves the years of the real one as they are."""
        ahead = self._begin(invasion.invader, {})
        return attrs.evolve(
            ahead,
            densities=dict(invasion.densities),
            residents=invasion.residents,
            steps=invasion.steps,
        )

    def _by_theory(
        self, run: Run, known: Mapping[str, theory.Reference], notes: list[str]
    ) -> dict[str, Any]:
        invasion = run.invasion
        invader = run.invasion.invader
        weights, is_defined = theory.resident_weights(invasion, known)
        if self.settings.comparison == "equal" or not is_defined:
            weights = {name: 0 * weight + 1 / len(weights) for name, weight in weights.items()}
        if self.settings.comparison != "equal" and not is_defined:
            notes.append(
                "A resident's competition does not respond to resident density, so no scaling is "
                "defined while {invader} invades. The residents are compared equally."
            )
        if not all(reference.balanced for reference in known.values()):
            notes.append(
                "No environment balances competition for every species while {invader} invades, so "
                "the mean one is the reference."
            )
        terms = {name: one.terms(run.measured, at) for at, (name, one) in enumerate(known.items())}
        zero = 0 * terms[invader]["growth"]

        def of_residents(key: str) -> Any:
            return sum((weight * terms[name][key] for name, weight in weights.items()), zero)

        absent = np.full((2, *zero.shape), np.nan)
        species = self.species
        covariances = np.array([terms[n]["covariance"] if n in terms else absent for n in species])
        sources = (*theory.EXACT_TERMS, theory.AMONG_YEARS)
        numbers = {
            "theory_partition": dict(
                zip(
                    theory.THEORY_TERMS,
                    terms[invader]["theory"] - of_residents("theory"),
                    strict=True,
                )
            ),
            "exact_partition": dict(
                zip(sources, terms[invader]["exact"] - of_residents("exact"), strict=True)
            ),
            "resident_growth": of_residents("growth"),
            "response_covariance": dict(zip(species, covariances[:, 0], strict=True)),
            "fitness_density_covariance": dict(zip(species, covariances[:, 1], strict=True)),
            "resident_weight": {name: weights.get(name, 0.0) + zero for name in species},
            "interaction": known[invader].interaction + zero,
        }
        if np.all(run.stationary) and self.settings.years is None and not self.region.recorded:
            # Noise that invader and residents share cancels, since the residents' growth is 0.
            rates = dict(zip(known, run.measured.rates, strict=True))
            numbers["log_growth_rate"] = rates[invader] - sum(
                weight.mean(axis=-1, keepdims=True) * rates[name]
                for name, weight in weights.items()
            )
            numbers["resident_log_growth"] = numbers["log_growth_rate"] - advantage_of(
                run.measured.rates
            )
        return numbers

    @cached_property
    def _others(self) -> list[str]:
        """What varies and reaches the species' growth, other than through a factor."""
        named = {name for names in self.settings.factor_groups.values() for name in names}
        processes = self.region.stepper.processes
        used = {one for name in self._stages for p in processes[name] for one in p.inputs}
        for quantity in self.region.stepper.derived[::-1]:
            if quantity.name in used - named:
                used |= set(quantity.inputs)
        return sorted((used & self._changing) - named - self._derived.keys())

    @cached_property
    def _forcing(self) -> list[str] | None:
        """The derived quantities through which time acts; ``None`` if it also acts directly."""
        derived, processes = self.region.model.stages
        names = [one.name for one in derived if "t" in one.inputs and self.region.stepper.has_clock]
        is_direct = self.region.stepper.has_clock and any("t" in one.inputs for one in processes)
        if is_direct or not all(map(self._is_imposed, names)):
            return None
        return names

    def _recorded_names(self) -> list[str]:
        named = [name for names in self.settings.factor_groups.values() for name in names]
        return list(dict.fromkeys([*named, *self._others, *self._stages, *(self._forcing or ())]))

    def _by_factors(self, run: Run, record: Record) -> dict[str, Any]:
        region = self.region
        factors = self.settings.factor_groups
        numbers = {}
        means = {
            n: _for_replicates(v)
            for n, v in region.mean_environment({}).items()
            if n in self._environment
        }
        if factors:
            held = HeldSeries(
                run.invasion, *record.series(run.measured), record.interval(run.measured)
            )
            means = {name: held.mean_of(name) for name in record.names} | means

        @cache
        def holding(names: frozenset[str]) -> Array:
            if names:
                again = self._again(run, {name: means[name] for name in names})
            else:
                again = run
            return again.advantage

        def advantage(names: Collection[str]) -> Array:
            return holding(frozenset(names))

        if factors and all(self._is_imposed(name) for names in factors.values() for name in names):
            numbers["factor_partition"] = by_simulation(factors, "none varies", advantage)
        if factors:
            if self._forcing is None:
                steady = None
            else:
                steady = advantage([*self._environment, *self._forcing])
            every = [*self._others, *(name for names in factors.values() for name in names)]
            others = [name for name in self._others if _matters(held, name, every)]
            held = attrs.evolve(held, at_mean=[name for name in self._others if name not in others])
            numbers["series_partition"] = held.partition(factors, others, advantage(()), steady)
        yearly = region.names_over("years")
        fresh = region.names_over("patches and years")
        fixed = [name for name in self._environment if name not in (*yearly, *fresh)]
        # An input that varies in both space and time cannot be held in only one of them.
        if (fixed or fresh) and yearly and not region.surveyed_in_time:
            # What is new in each patch each year is there only when both space and time are.
            fresh = [name for name in fresh if name in self._environment]
            neither, space, time = (
                advantage([*fresh, *n]) for n in ([*fixed, *yearly], yearly, fixed)
            )
            numbers["scale_partition"] = {
                "neither": neither,
                "space": space - neither,
                "time": time - neither,
                "space × time": advantage(()) - space - time + neither,
            }
        return numbers

    def _alone(self, first: Run) -> Array:
        """Give the one species' growth. It is NaN if that depends on how rare the species is."""
        trend = self._begin(first.invasion.invader, {}).trend_with_rarity()
        is_defined = (trend == 0).all(axis=-1, keepdims=True)
        unknown = np.full(trend.shape, np.nan)
        if not is_defined.any():
            return unknown
        try:
            run = self._again(first, {}, True)
        except InputError:  # Such as a resource that has no limit without its consumers.
            if math.prod(self.region.block.shape) > 1:
                raise  # The values at fault are then found by halving.
            return unknown
        rates = np.where(run.invasion.cannot_recover(), -np.inf, run.measured.rates[0])
        return np.where(is_defined, rates, unknown)


def _without_recovery(numbers: Mapping[str, Any], flags: Any) -> dict[str, Any]:
    """Give the flagged invaders a log growth of minus infinity, which has no parts."""
    limits = {"log_growth_rate": -np.inf, "growth_rate": -1.0}
    found: dict[str, Any] = {n: np.where(flags, limit, numbers[n]) for n, limit in limits.items()}
    for name in numbers.keys() & PARTITIONS:
        found[name] = {term: np.where(flags, np.nan, own) for term, own in numbers[name].items()}
    return found


def _for_replicates(value: Any) -> Array:
    """Add the axes of the replicates and the patches."""
    return np.asarray(value, dtype=float)[..., None, None]


def _matters(held: HeldSeries, name: str, names: Sequence[str]) -> bool:
    """Say whether holding one series at its mean changes per-capita growth."""
    every = {key: held.series[key] for key in names}
    whole = held.advantage(every)
    without = held.advantage(every | {name: held.mean_of(name)})
    step = held.invasion.region.stepper.time_step
    return not np.allclose(whole, without, rtol=1e-9, atol=1e-9 / step)
