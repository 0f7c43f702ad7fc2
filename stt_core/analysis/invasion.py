"""Invasion analysis as a question, so that its rates, terms and outcome have intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.analysis.draws import Question, Variable
from stt_core.analysis.pipeline import Pipeline, Scenario
from stt_core.coexistence import labels
from stt_core.coexistence.analysis import InvasionAnalysis, Rules
from stt_core.errors import InputError, require_known
from stt_core.landscapes.region import Region
from stt_core.landscapes.settings import Setting
from stt_core.quantities import Array, check_steps
from stt_core.result import record, resolve_seed
from stt_core.variation.joint import joined

REPLICATES = 10

_USUAL_PATCHES, _MOST_PATCHES = 10_000, 20_000_000
_PATCHES_IN_A_DRAW = 128


def pose_invasion(
    pipeline: Pipeline, options: Mapping[str, Any]
) -> tuple[dict[str, xr.Dataset], list[Question]]:
    """The result at the estimates, and the question that gives its intervals."""
    options, scenario = dict(options), pipeline.scenario()
    called, shared, own = (
        options.pop("called", {}),
        attrs.fields_dict(Setting),
        attrs.fields_dict(Rules),
    )
    require_known("key in [coexistence]", options, [*own, *shared])
    if "species" not in options:
        raise InputError('Name the states that are species, as species = ["N1", "N2"].')
    if scenario.sweep:
        raise InputError("A community takes one value for each parameter, not a sweep.")
    options["seed"] = resolve_seed(options["seed"])
    setting = Setting(**{key: value for key, value in options.items() if key in shared})
    rules = Rules(**{key: value for key, value in options.items() if key in own})
    region = _one_region(Region.of(pipeline.model, scenario.variation, setting, _USUAL_PATCHES))
    check_steps(1, setting.time_step, region.model.time == "discrete")
    is_certain = bool(region.recorded) and len(region.recorded) == len(region.over)
    is_map = region.count > 1000 and not region.over  # Ten copies of it would tell little more.
    analysis = InvasionAnalysis(
        region, rules, scenario.fixed, (), 1 if is_certain or is_map else REPLICATES
    )
    outcomes = [analysis.outcome(name) for name in rules.species]
    result = labels.label(
        analysis, outcomes, {name: called.get(name, name) for name in rules.species}
    )
    lengths = {}
    if set(region.over) - set(region.recorded):  # Each draw then meets the same random numbers.
        runs = {one.run.invasion.invader: one.run for one in outcomes}
        lengths = {name: (run.burn_in, len(run.measured.weights)) for name, run in runs.items()}
    question = InvasionQuestion(attrs.evolve(analysis, lengths=lengths), result)
    return {"coexistence": result}, [question]


def _one_region(region: Region) -> Region:
    """The replicates share the patches between them. With no space, each needs only one."""
    setting = region.setting
    if region.places or setting.matrix is not None:
        return region
    if region.count > _MOST_PATCHES:
        raise InputError(f"Use up to {_MOST_PATCHES:,} patches, not {region.count:,}.")
    count = region.count // REPLICATES if region.count >= 100 * REPLICATES else region.count
    is_spatial = bool(region.names_over("patches", "patches and years"))
    return attrs.evolve(region, layout={"patch": count if is_spatial else 1})


@attrs.frozen(eq=False)
class InvasionQuestion(Question):
    """The rates and every partition. A draw has one replicate, and few drawn patches."""

    analysis: InvasionAnalysis
    estimated: xr.Dataset

    @property
    def asks(self) -> list[Variable]:
        names = ["log_growth_rate", "growth_rate", "niche_difference", "fitness_ratio"]
        names += [name for name in labels.DIMENSIONS if name.endswith("partition")]
        return [("coexistence", name) for name in names if name in self.estimated]

    @property
    def _region(self) -> Region:
        region = self.analysis.region
        if region.places or region.setting.matrix is not None:
            return region
        return attrs.evolve(region, layout={"patch": min(region.count, _PATCHES_IN_A_DRAW)})

    @property
    def draws_at_once(self) -> int:
        is_light = not (self.analysis.rules.factors or self.analysis.rules.responses)
        return max(1, (10_000 if is_light or not self._region.over else 1000) // self._region.count)

    def answers(self, scenario: Scenario) -> list[Array]:
        region = self._region
        stepper = attrs.evolve(region.stepper, model=scenario.model)
        # A landscape and a record are what there is, so only the rest of the variation is drawn.
        given = {*region.mapped, *region.recorded}
        records = [part for part in region.variation.independent_parts() if given & set(part.names)]
        rest = [
            part for part in scenario.variation.independent_parts() if not given & set(part.names)
        ]
        variation = joined([*records, *rest]) if given else scenario.variation
        region = attrs.evolve(region, model=scenario.model, variation=variation, stepper=stepper)
        drawn = attrs.evolve(
            self.analysis, region=region, fixed=scenario.fixed, batch=scenario.batch, replicates=1
        )
        terms = {
            name: list(map(str, self.estimated[dimension].values))
            for name, dimension in labels.DIMENSIONS.items()
            if name in self.estimated
        }
        terms |= {n: list(drawn.rules.species) for n in terms if labels.DIMENSIONS[n] == "species"}
        arrays = labels.stacked([drawn.outcome(name) for name in drawn.rules.species], terms)[0]
        found = {name: values[..., 0] for name, values in arrays.items()}
        if "log_growth_rate_alone" in found:
            pair = labels.niches(found["log_growth_rate"], found["log_growth_rate_alone"])
            found |= dict(zip(("niche_difference", "fitness_ratio"), pair, strict=True))
        return [found[name] for _, name in self.asks]


def with_outcomes(result: xr.Dataset, rates: Array) -> xr.Dataset:
    """From draws of the rates (draw, invader): the probability of each outcome.

    The draws all meet the same random numbers, so the estimates' Monte Carlo error is added here.
    """
    from scipy.special import ndtri

    reach = ndtri((1 + record(result, "inputs")["intervals"]["level"]) / 2)
    for name in [n for n in result if {f"{n}_error", f"{n}_interval"} <= set(result)]:
        arms = result[f"{name}_interval"] - result[name]
        widened = np.hypot(arms, reach * result[f"{name}_error"]) - abs(arms)
        result[f"{name}_interval"] = result[f"{name}_interval"] + widened * [-1, 1]
    rates = rates[~np.isnan(rates).any(axis=1)]
    scores = np.random.default_rng(result.attrs["seed"]).standard_normal(rates.shape)
    rates = rates + scores * result.log_growth_rate_error.values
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
