"""Each species' growth as an invader, its partitions, and the probability of each outcome."""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np
import xarray as xr

from stt_core.coexistence import labels
from stt_core.coexistence.analysis import InvasionAnalysis
from stt_core.coexistence.settings import Coexistence
from stt_core.errors import InputError
from stt_core.landscapes.region import Region
from stt_core.quantities import Array, check_steps
from stt_core.result import resolve_seed
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates, Scenario
from stt_core.study.questions.simulation import LandscapeQuestion

REPLICATES = 10

_USUAL_PATCHES, _MOST_PATCHES = 10_000, 20_000_000
_PATCHES_IN_A_DRAW = 128


def ask_invasion(estimates: Estimates, settings: Coexistence) -> InvasionQuestion:
    """Let each species invade the others, at the estimates."""
    settings, model = estimates.landscape(settings)
    if not settings.species:
        raise InputError('Name the states that are species, as species = ["N1", "N2"].')
    if estimates.scenario().sweep or any(map(np.ndim, model.values.values())):
        raise InputError("A community takes one value for each parameter, not a sweep.")
    region = _one_replicate(Region.of(model, estimates.variation, settings, _USUAL_PATCHES))
    estimates.require_unmapped(settings, region.mapped)
    check_steps(1, settings.time_step, model.time == "discrete")
    is_certain = bool(region.recorded) and len(region.recorded) == len(region.over)
    is_map = region.count > 1000 and not region.over  # Ten copies of it would tell little more.
    replicates, seed = 1 if is_certain or is_map else REPLICATES, resolve_seed(settings.seed)
    analysis = InvasionAnalysis(region, settings, seed, model.values, (), replicates).at_own_pace()
    outcomes = [analysis.outcome(name) for name in settings.species]
    called = {name: settings.called.get(name, name) for name in settings.species}
    result = labels.label(analysis, outcomes, called)
    if set(region.over) - set(region.recorded):  # Each draw then meets the same random numbers.
        runs = {one.run.invasion.invader: one.run for one in outcomes}
        lengths = {name: (run.burn_in, len(run.measured.weights)) for name, run in runs.items()}
        analysis = attrs.evolve(analysis, lengths=lengths)
    return InvasionQuestion(result, analysis.region, estimates.certain, analysis)


def _one_replicate(region: Region) -> Region:
    """The replicates share the patches between them. With no space, each needs only one."""
    settings = region.settings
    if region.patch_map or settings.matrix is not None:
        return region
    if region.count > _MOST_PATCHES:
        raise InputError(f"Use up to {_MOST_PATCHES:,} patches, not {region.count:,}.")
    count = region.count // REPLICATES if region.count >= 100 * REPLICATES else region.count
    is_spatial = bool(region.names_over("patches", "patches and years"))
    return attrs.evolve(region, layout={"patch": count if is_spatial else 1})


@attrs.frozen(eq=False)
class InvasionQuestion(LandscapeQuestion):
    """The rates and every partition. A draw has one replicate, and few drawn patches."""

    analysis: InvasionAnalysis

    @property
    def asks(self) -> list[str]:
        names = ["log_growth_rate", "growth_rate", "niche_difference", "fitness_ratio"]
        names += [name for name in labels.DIMENSIONS if name.endswith("partition")]
        return [name for name in names if name in self.result]

    @property
    def _patches(self) -> int:
        region = self.region
        if region.is_surveyed and self.held:
            return _PATCHES_IN_A_DRAW
        is_fixed = region.patch_map or region.settings.matrix is not None
        return region.count if is_fixed else min(region.count, _PATCHES_IN_A_DRAW)

    @property
    def draws_at_once(self) -> int:
        settings = self.analysis.settings
        is_light = not (settings.factors or settings.responses) or not (
            self.region.over or self.held
        )
        return max(1, (10_000 if is_light else 1000) // self._patches)

    def answers(self, scenario: Scenario) -> list[Array]:
        region, fixed = self.drawn(scenario, self._patches)
        drawn = attrs.evolve(
            self.analysis, region=region, fixed=fixed, batch=scenario.batch, replicates=1
        )
        terms = {
            name: list(map(str, self.result[dimension].values))
            for name, dimension in labels.DIMENSIONS.items()
            if name in self.result
        }
        terms |= {
            n: list(drawn.settings.species) for n in terms if labels.DIMENSIONS[n] == "species"
        }
        arrays = labels.stacked([drawn.outcome(name) for name in drawn.settings.species], terms)[0]
        found = {name: values[..., 0] for name, values in arrays.items()}
        if "log_growth_rate_alone" in found:
            pair = labels.niches(found["log_growth_rate"], found["log_growth_rate_alone"])
            found |= dict(zip(("niche_difference", "fitness_ratio"), pair, strict=True))
        return [found[name] for name in self.asks]

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        result, rates = super().conclude(result, draws, level), draws["log_growth_rate"].best
        rates = rates[~np.isnan(rates).any(axis=1)]
        invades, names = rates > 0, result.invader.values
        result = result.assign(
            invasion_probability=("invader", invades.mean(axis=0)),
            coexistence_probability=invades.all(axis=1).mean(),
            log_growth_rate_median=("invader", np.median(rates, axis=0)),
        )
        if len(names) > 2:
            return result
        first, second = invades.T
        outcomes = {
            "coexistence": first & second,
            f"{names[0]} wins": first & ~second,
            f"{names[1]} wins": second & ~first,
            "priority effect": ~first & ~second,
        }
        shares = [found.mean() for found in outcomes.values()]
        return result.assign(outcome_probability=xr.DataArray(shares, {"outcome": list(outcomes)}))
