"""Each species' growth as an invader, its partitions, and the probability of each outcome."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import InputError
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Draws, Estimates, Scenario
from stt_core.toolkit.results import add_warnings, resolve_seed
from stt_methods.coexistence import labels, pairs
from stt_methods.coexistence.analysis import PARTITIONS, InvasionAnalysis
from stt_methods.coexistence.invasion import MANY_PATCHES
from stt_methods.coexistence.settings import Coexistence
from stt_methods.coexistence.stages import community_in
from stt_methods.landscapes.completion import completed, require_unmapped
from stt_methods.landscapes.limits import check_steps
from stt_methods.landscapes.occasions import years_at_once
from stt_methods.landscapes.region import Region
from stt_methods.landscapes.statistics import LandscapeStatistic
from stt_methods.landscapes.sweep_block import SweepBlock

REPLICATES = 10

_REPLICATES_OF_ONE_PATCH = 400  # In continuous time, each step costs little more than with ten.
# Even sets of years do little for stages, or for few patches that are new each year.
_REPLICATES_OF_FEW_PATCHES = 90
_USUAL_PATCHES = 10_000
_MOST_PATCHES = 20_000_000
_PATCHES_IN_A_DRAW = 128
_VALUES_AT_ONCE = 10_000  # Of a sweep, times the replicates and their patches.


def _at_first_value(estimates: Estimates) -> Estimates:
    return estimates.select_place(dict.fromkeys(estimates.grid.dims, 0))


def _analysis(estimates: Estimates, settings: Coexistence) -> InvasionAnalysis:
    """Lay out the invasions, at one value or for a block of a sweep.

    Raises:
        InputError: Also if the values disagree on which states are signed, absent or stages.
    """
    first = _at_first_value(estimates)
    settings, model = completed(first, settings)
    if not settings.species and len(model.states) == 1:
        settings = attrs.evolve(settings, species=model.states)
    if not settings.species:
        raise InputError('Name the states that are species, as species = ["N1", "N2"].')
    if any(map(np.ndim, model.values.values())):
        raise InputError("A sweep belongs to the whole study, and not to [coexistence].")
    region = _one_replicate(Region.of(model, first.variation, settings, _USUAL_PATCHES))
    require_unmapped(first, settings, region.mapped)
    check_steps(1, settings.time_step, model.time == "discrete")
    fixed: Values = model.values
    if estimates.sweep.dims:
        scenario = estimates.scenario()
        fixed = scenario.fixed
        region = region.for_block(SweepBlock(estimates.sweep.shape, fixed), scenario.variation)

    is_certain = bool(region.recorded) and len(region.recorded) == len(region.over)
    is_map = region.count > 1000 and not region.over  # Ten copies of it would tell little more.
    replicates = 1 if is_certain or is_map else REPLICATES
    seed = resolve_seed(settings.seed)
    if model.time == "continuous" and region.count == 1 and region.over and not is_certain:
        replicates = _REPLICATES_OF_ONE_PATCH
        region = attrs.evolve(region, stepper=attrs.evolve(region.stepper, is_rough=True))
    region, members = community_in(region, settings)
    has_stages = any(stages[1:] for stages in members.stages.values())
    drawn_years = set(region.names_over("years")) - set(region.recorded)
    is_lucky = region.names_over("patches and years") or (has_stages and drawn_years)
    if replicates == REPLICATES and region.count < MANY_PATCHES and is_lucky:
        replicates = _REPLICATES_OF_FEW_PATCHES
    return InvasionAnalysis(region, settings, members, seed, fixed, region.block.shape, replicates)


def values_at_once(estimates: Estimates, settings: Coexistence) -> int:
    """Say how many values of a sweep can run side by side, as the draws otherwise do.

    That is for rates alone. A partition's terms, and the pace of continuous time, may differ from
    one value to the next.
    """
    is_plain = not (settings.pairs or settings.factors or settings.responses or settings.parameters)
    is_plain &= not any(step.declared.undetermined for step in estimates.steps)
    is_plain &= labels.OWN_NAMES.isdisjoint(estimates.grid.dims)
    if not is_plain or estimates.draw_count or estimates.dynamic_model.time != "discrete":
        return 1
    try:
        analysis = _analysis(_at_first_value(estimates), settings)
    except InputError:  # The other values may be answered.
        return 1
    region = analysis.region
    # Each value is averaged from when it has settled, and only random years can start again then.
    follows_calendar = region.stepper.has_clock or region.recorded or region.surveyed_in_time
    if follows_calendar and settings.burn_in is None:
        return 1
    # A signed state's pattern is added to its mean or multiplies it, by the sign of its values.
    patterned = set(region.model.states).intersection([*region.over, *region.mapped])
    if patterned.difference(*analysis.members.stages.values()):
        return 1
    return max(_VALUES_AT_ONCE // (region.count * analysis.replicates), 1)


def ask_invasion(estimates: Estimates, settings: Coexistence) -> InvasionStatistic:
    """Let each species invade the others, at the estimates."""
    analysis = _analysis(estimates, settings).at_own_pace()
    region = analysis.region
    sweep = estimates.sweep
    if settings.pairs:
        result = pairs.label(analysis, pairs.invade_pairs(analysis))
        return PairsStatistic(result, region, estimates.certain, analysis)
    outcomes = [analysis.outcome(name) for name in analysis.species]
    result = labels.label(analysis, outcomes, sweep)
    if set(region.over) - set(region.recorded):  # Each draw then meets the same random numbers.
        runs = {one.run.invasion.invader: one.run for one in outcomes}
        if not settings.years:
            times = years_at_once(1) // years_at_once(analysis.replicates)
        else:
            times = 1
        lengths = {n: (run.burn_in, times * len(run.measured.weights)) for n, run in runs.items()}
        analysis = attrs.evolve(analysis, lengths=lengths)
    return InvasionStatistic(result, region, estimates.certain, analysis)


def _one_replicate(region: Region) -> Region:
    """The replicates share the patches between them. With no space, each needs only one."""
    settings = region.settings
    if region.patch_map or settings.matrix is not None:
        return region
    if region.count > _MOST_PATCHES:
        raise InputError(f"Use up to {_MOST_PATCHES:,} patches, not {region.count:,}.")
    if region.count >= 100 * REPLICATES:
        count = region.count // REPLICATES
    else:
        count = region.count
    is_spatial = bool(region.names_over("patches", "patches and years"))
    return attrs.evolve(region, layout={"patch": count if is_spatial else 1})


@attrs.frozen(eq=False)
class InvasionStatistic(LandscapeStatistic):
    """The rates and every partition. A draw has one replicate, and few drawn patches."""

    analysis: InvasionAnalysis

    @property
    def asks(self) -> list[str]:
        names = ["log_growth_rate", "growth_rate", "niche_difference", "fitness_ratio"]
        names += PARTITIONS
        return [name for name in names if name in self.result]

    @property
    def incidental(self) -> list[str]:
        return ["years", "measured_years"]

    @property
    def _patches(self) -> int:
        region = self.region
        if region.is_surveyed and self.held:
            return _PATCHES_IN_A_DRAW
        is_fixed = region.patch_map or region.settings.matrix is not None
        if is_fixed:
            return region.count
        return min(region.count, _PATCHES_IN_A_DRAW)

    @property
    def draws_at_once(self) -> int:
        settings = self.analysis.settings
        is_light = not (settings.factors or settings.responses) or not (
            self.region.over or self.held
        )
        return max(1, (10_000 if is_light else 1000) // self._patches)

    def _analysis_of(self, scenario: Scenario) -> InvasionAnalysis:
        region, fixed = self.drawn(scenario, self._patches)
        return attrs.evolve(
            self.analysis,
            region=region,
            fixed=fixed,
            batch=scenario.batch,
            replicates=1,
            is_draws=True,
        )

    def answers(self, scenario: Scenario) -> list[Array]:
        drawn = self._analysis_of(scenario)
        terms = {
            name: list(map(str, self.result[dimension].values))
            for name, dimension in labels.DIMENSIONS.items()
            if name in self.result
        }
        terms |= {n: list(drawn.species) for n in terms if labels.DIMENSIONS[n] == "species"}
        arrays = labels.stacked([drawn.outcome(name) for name in drawn.species], terms)[0]
        found = {name: values[..., 0] for name, values in arrays.items()}
        if "log_growth_rate_alone" in found:
            pair = labels.niches(found["log_growth_rate"], found["log_growth_rate_alone"])
            found |= dict(zip(("niche_difference", "fitness_ratio"), pair, strict=True))
        return [found[name] for name in self.asks]

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        result = super().conclude(result, draws, level)
        rates = draws["log_growth_rate"].best
        names = result.invader.values
        is_known = ~np.isnan(rates).any(axis=1)
        invades = rates > 0
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            medians = np.nanmedian(rates, axis=0)
        result = result.assign(
            invasion_probability=("invader", _share(invades, ~np.isnan(rates))),
            coexistence_probability=_share(invades.all(axis=1), is_known),
            log_growth_rate_median=("invader", medians),
        )
        if len(names) != 2:
            return result
        first, second = invades.T
        outcomes = {
            "coexistence": first & second,
            f"{names[0]} wins": first & ~second,
            f"{names[1]} wins": second & ~first,
            "priority effect": ~first & ~second,
        }
        shares = [_share(found, is_known) for found in outcomes.values()]
        return result.assign(outcome_probability=xr.DataArray(shares, {"outcome": list(outcomes)}))


@attrs.frozen(eq=False)
class PairsStatistic(InvasionStatistic):
    """Every pair's rates, and the probability of each of its outcomes."""

    @property
    def asks(self) -> list[str]:
        return ["log_growth_rate", "growth_rate", "resident_density"]

    def entries(self, flags: Any) -> str:
        rates = self.result.log_growth_rate
        rows, columns = np.nonzero(flags[: rates.size].reshape(rates.shape))
        affected = zip(rates.invader.values[rows], rates.resident.values[columns], strict=True)
        return ", ".join(f"{one} into {other}" for one, other in affected) or "no rate"

    def answers(self, scenario: Scenario) -> list[Array]:
        rates, _, densities, _ = pairs.invade_pairs(self._analysis_of(scenario))
        is_discrete = self.region.model.time == "discrete"
        return [rates, np.expm1(rates) if is_discrete else rates, densities]

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        result = LandscapeStatistic.conclude(self, result, draws, level)
        rates = draws["log_growth_rate"].best
        dims = ("invader", "resident")
        is_known = ~np.isnan(rates)
        found = pairs.outcomes(rates > 0, ~(draws["resident_density"].best <= 1e-9))
        shares = _share(found, (is_known & is_known.swapaxes(1, 2))[..., None])
        result = result.assign(
            invasion_probability=(dims, _share(rates > 0, is_known)),
            coexistence_probability=(dims, shares[..., 0]),
            outcome_probability=((*dims, "outcome"), shares),
        )
        lacking = 1 - is_known.any(axis=1).mean(axis=0)
        notes = [
            f"In {share:.0%} of the draws no rate of invading {name} is defined. Those are left "
            "out of its pairs' intervals and probabilities."
            for name, share in zip(result.resident.values, lacking, strict=True)
            if 0.025 < share < 1
        ]
        return add_warnings(result.assign_coords(outcome=np.array(pairs.OUTCOMES)), notes)


def _share(is_so: Any, is_known: Any) -> Array:
    """Give the share of the draws, along the first axis, among those that are known."""
    with np.errstate(invalid="ignore"):
        return np.asarray((is_so & is_known).sum(axis=0) / is_known.sum(axis=0))
