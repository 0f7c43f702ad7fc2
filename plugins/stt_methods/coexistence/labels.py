"""Every species' invasion, as one labelled result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stt_core import make_result
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.results import Sweep
from stt_methods.coexistence import theory
from stt_methods.coexistence.analysis import InvasionAnalysis, Outcome
from stt_methods.coexistence.invasion import best_patch_share, is_isolated, piles_up
from stt_methods.coexistence.measuring import standard_error
from stt_methods.coexistence.references import REFERENCES

DIMENSIONS = {
    "theory_partition": "mechanism",
    "exact_partition": "source",
    "factor_partition": "factor",
    "series_partition": "series_term",
    "scale_partition": "scale",
    "response_covariance": "species",
    "fitness_density_covariance": "species",
    "resident_weight": "species",
}
OWN_NAMES = {*DIMENSIONS.values(), "invader", "years", "stationary", "invades", "growth_rate"}
"""Those that a swept parameter might share with a result."""
_WITHOUT_ERROR = ("resident_weight", "interaction")
_COMPARISONS = {
    "scaled": "Each term is the invader's less the residents' mean, each resident scaled by the "
    "ratio of the invader's sensitivity to resident density to its own.",
    "equal": "Each term is the invader's less the plain mean of the residents'.",
}
_HOW = {
    "factor_partition": "The residents were simulated again with each set of factors varying, and "
    "the others at their means.",
    "series_partition": "The residents' series were held, and growth was worked out with each "
    "set of factors varying: together, and shuffled to be independent. The covariance of an "
    "environmental factor and a competitive one is the storage effect.",
    "scale_partition": "The residents were simulated again with the variation among patches, among "
    "years, both or neither.",
}


def stacked(
    outcomes: Sequence[Outcome], like: Mapping[str, Sequence[str]] | None = None
) -> tuple[dict[str, Array], dict[str, list[str]]]:
    """Stack each number as (invader, [term,] ..., replicate). ``like`` sets the terms."""
    arrays = {}
    labels = {}
    for name, first in outcomes[0].numbers.items():
        rows = [outcome.numbers[name] for outcome in outcomes]
        if isinstance(first, dict):
            own = list(
                dict.fromkeys(term for row in sorted(rows, key=len, reverse=True) for term in row)
            )
            if name == "exact_partition" and all(
                len(one.run.measured.weights) <= 12 for one in outcomes
            ):
                own.remove(theory.AMONG_YEARS)
            labels[name] = list(like[name]) if like else own
            # What has no label of its own goes with the rest that is left over.
            rest = "higher-order" if name == "exact_partition" else "remainder"
            zero = 0 * next(iter(first.values()))
            rows = [
                [
                    row.get(term, zero)
                    + sum(row[k] for k in row if term == rest and k not in labels[name])
                    for term in labels[name]
                ]
                for row in rows
            ]
        arrays[name] = np.array(rows)
    return arrays, labels


def niches(rates: Array, alone: Array) -> tuple[Array, Array]:
    """Give a pair's niche difference and fitness ratio (Carroll, Cardinale & Nisbet 2011)."""
    with np.errstate(all="ignore"):
        first, second = np.where((alone > 0) & (rates < alone), 1 - rates / alone, np.nan)
    return 1 - np.sqrt(first * second), np.sqrt(second / first)


def beyond_rounding(errors: Array, time_step: float) -> Array:
    """Give an error of 0 where nothing is random, and the replicates differ only by rounding."""
    return np.asarray(errors * (errors > 1e-9 / time_step))


def with_verdicts(dataset: xr.Dataset, time_step: float) -> xr.Dataset:
    """Say of each rate whether it is above 0 at the 1% level, and whether it differs from 0."""
    from scipy.special import stdtrit

    margin = stdtrit(9, 0.995) * dataset.log_growth_rate_error + 1e-8 / time_step
    rate = dataset.log_growth_rate
    return dataset.assign(invades=rate > margin, decided=abs(rate) > margin)


def as_result(
    analysis: InvasionAnalysis, dataset: xr.Dataset, notes: Sequence[str], **inputs: Any
) -> xr.Dataset:
    """Add the record of the landscape and the species."""
    region = analysis.region
    members = analysis.members
    inputs |= {
        **region.describe(),
        "patches": region.count * analysis.replicates,
        "landscapes": analysis.replicates,
        "stages": {members.called[name]: own for name, own in members.stages.items() if own[1:]},
        "stages_found": [members.called[name] for name in members.found],
    }
    return make_result(
        "coexistence",
        dataset,
        model=region.model,
        inputs=inputs,
        seed=analysis.seed,
        standing="simulated",
        citations=([REFERENCES["Ellner et al. 2019"]] if inputs.get("factors") else [])
        + ([REFERENCES["Carroll et al. 2011"]] if "fitness_ratio" in dataset else []),
        warnings=[*region.notes, *members.notes, *notes],
    )


def label(analysis: InvasionAnalysis, outcomes: Sequence[Outcome], sweep: Sweep) -> xr.Dataset:
    """Label the outcomes as a result."""
    names = analysis.members.called
    settings = analysis.settings
    region = analysis.region
    runs = [outcome.run for outcome in outcomes]
    arrays, labels = stacked(outcomes)
    called = np.array([names[name] for name in analysis.species], dtype=str)
    variables: dict[str, Any] = {}
    for name, values in arrays.items():
        dims = ("invader", *([DIMENSIONS[name]] if name in DIMENSIONS else []), *sweep.dims)
        variables[name] = dims, values.mean(axis=-1)
        if name not in _WITHOUT_ERROR:
            error = standard_error(np.where(np.isinf(values), 0.0, values))
            if name in ("log_growth_rate", "growth_rate"):
                error = np.hypot(error, [run.measured.span_error for run in runs])
            variables[f"{name}_error"] = dims, beyond_rounding(error, region.stepper.time_step)
    # Whole steps stay whole numbers.
    step = 1 if region.stepper.time_step == 1 else region.stepper.time_step
    facts = {
        "stationary": [run.stationary for run in runs],
        "years": [step * run.own_burn_in for run in runs],
        "measured_years": [step * run.measured.steps for run in runs],
        "piled_up": [piles_up(run.invasion) for run in runs],
        "best_patch_share": [best_patch_share(run.invasion) for run in runs],
    }
    coords: dict[str, Any] = {
        DIMENSIONS[name]: np.array(terms, dtype=str) for name, terms in labels.items()
    }
    coords |= {"invader": called, **({"species": called} if settings.responses else {})}
    if settings.responses:
        coords["label"] = "mechanism", list(theory.THEORY_TERMS.values())
    for name, own in facts.items():
        variables[name] = ("invader", *sweep.dims), [np.broadcast_to(v, sweep.shape) for v in own]
    dataset = xr.Dataset(variables, coords | sweep.coords)
    dataset = with_verdicts(dataset, step)
    dataset["mutually_invasible"] = dataset.invades.all("invader")
    if "log_growth_rate_alone" in dataset:
        pair = niches(dataset.log_growth_rate.values, dataset.log_growth_rate_alone.values)
        dataset = dataset.assign(
            niche_difference=(sweep.dims, pair[0]), fitness_ratio=(sweep.dims, pair[1])
        )
    notes = [note for outcome in outcomes for note in warnings_about(outcome, names, sweep)]
    if settings.given(["comparison"]) and not settings.responses:
        notes.append(
            "comparison has no effect, since it is for the theory's terms. Give responses."
        )
    if settings.years is not None:
        notes += region.record_notes(max(run.burn_in + len(run.measured.weights) for run in runs))
    for name, is_decided in zip(called, dataset.decided.values, strict=True):
        notes += sweep.warning(
            ~is_decided,
            f"The invader growth of {name} is within Monte Carlo error of 0: the species is "
            "neutral, or more patches or years are needed.",
        )
    inputs = {
        "factors": settings.factor_groups,
        "dying": {
            names[run.invasion.invader]: run.invasion.dying
            for run in runs
            if np.any(run.stationary)
        },
        "responses": settings.responses,
        "partitions": {name: how for name, how in _HOW.items() if name in dataset},
        "comparison": settings.comparison,
        "comparison_meaning": _COMPARISONS[settings.comparison if settings.responses else "equal"],
    }
    return as_result(analysis, dataset, notes, **inputs)


def no_recovery(invader: str) -> str:
    """Word the warning about a log growth rate of minus infinity."""
    return (
        f"When rare, {invader} leaves no descendants in some years or in all, as after a total "
        "failure or under an Allee effect. So its log growth rate is minus infinity, and has no "
        "parts. If some would survive, put those in the model."
    )


def warnings_about(outcome: Outcome, names: Mapping[str, str], sweep: Sweep) -> Iterator[str]:
    """Give warnings about one invasion. ``names`` are what the species are called."""
    run = outcome.run
    invasion = outcome.run.invasion
    invader = names[invasion.invader]
    stepper = invasion.region.stepper
    burn_in = run.burn_in * stepper.time_step
    is_lost = outcome.is_lost
    yield from sweep.warning(
        ~run.settled.residents,
        f"With {invader} as the invader, the community was not stationary after {burn_in:g} years. "
        "Its terms are unreliable; allow more years.",
    )
    drifts = run.settled.residents & run.measured.drifts
    if drifts.any():
        rates = run.measured.rates[1:].mean(axis=-1)[:, drifts][:, 0]
        at = int(np.abs(rates).argmax())
        yield from sweep.warning(
            drifts,
            f"While {invader} invaded, {names[invasion.residents[at]]} was not stationary: its own "
            f"growth averaged {rates[at]:.2g}, and not 0. It may be dying out. Give a longer "
            "burn_in and more years, or leave both out.",
        )
    yield from sweep.warning(
        run.stationary & ~run.settled.invader,
        f"After {burn_in:g} years, the spread of {invader} over its patches or stages was still "
        "changing, and its rate with it. Allow more years.",
    )
    for name, is_gone in invasion.lost.items():
        said = f"Without {invader}, {names[name]} died out, so it is compared with the rest."
        yield from sweep.warning(is_gone, said)
    yield from sweep.warning(is_lost, no_recovery(invader))
    yield from sweep.warning(
        (invasion.trend_with_rarity() != 0).any(axis=-1) & ~is_lost,
        f"The growth of {invader} has no limit as it becomes rare, so only the sign of its rate "
        "has meaning. Give it a per-capita growth that is finite and above 0 at zero density.",
    )
    is_piled = piles_up(invasion)
    if is_isolated(invasion):
        yield from sweep.warning(
            is_piled,
            f"{invader} never leaves its patch, so it piles up in whichever has been luckiest, and "
            "its rate is too high in a run of any length. For the rate of isolated patches, use "
            "one patch.",
        )
    elif is_piled.any():
        yield from sweep.warning(
            is_piled,
            f"{invader} piles up as an invader: one patch holds "
            f"{best_patch_share(invasion)[is_piled][0]:.1%} of it. Its growth rate rests on its "
            "best patches, and rises with the number of patches. Bound the environment, lower "
            "retention or redraw the environment.",
        )
    for note in outcome.notes:
        yield note.replace("{invader}", invader)
