"""An invasion analysis in words and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import decimals_for, format_number, format_rounded
from stt_methods.landscapes.summary import landscape_notes
from stt_registry.toolkit.summaries import (
    format_with_interval,
    interval_methods,
    interval_of,
    long_table,
    select_with_intervals,
)

_PARTITIONS = {
    "theory_partition": "Partition by the theory's mechanisms",
    "exact_partition": "Exact partition",
    "factor_partition": "Partition by factors, with the residents simulated again",
    "series_partition": "Partition by factors, with the residents' series held",
    "scale_partition": "Partition by space and time",
}


def _verdict(result: xr.Dataset) -> str:
    failing = result.invader.values[(result.decided & ~result.invades).values]
    verdict = "The species are mutually invasible: each increases when rare."
    if failing.size:
        verdict = f"The species are not mutually invasible: {' and '.join(failing)} cannot invade."
    elif not result.mutually_invasible:
        verdict = "Mutual invasibility is not shown: some invader's growth cannot be told from 0."
    is_open = bool(result.log_growth_rate.isnull().any())
    if is_open:
        if failing.size:
            verdict = verdict
        else:
            verdict = "Whether the species coexist is undetermined."
    elif "outcome_probability" in result:
        shares = result.outcome_probability.to_series()
        listed = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share)
        verdict = (
            f"Over the draws, the outcomes are: {listed}. At the estimates: "
            f"{verdict[0].lower()}{verdict[1:]}"
        )
    elif "coexistence_probability" in result:
        verdict += (
            f" Every species invades in {float(result.coexistence_probability):.0%} of the draws."
        )
    if result.piled_up.any() or not result.stationary.all():
        verdict += " The warnings put that in doubt."
    return verdict


def _of_one_species(result: xr.Dataset) -> str:
    own = result.isel(invader=0)
    name = own.invader.item()
    verdict = f"{name} {'increases' if own.invades else 'declines'} when rare."
    if not own.decided:
        verdict = f"Whether {name} increases when rare is not shown."
    if "invasion_probability" in own and own.invasion_probability.notnull():
        verdict += f" It increases in {float(own.invasion_probability):.0%} of the draws."
    if own.piled_up or not own.stationary:
        verdict += " The warnings put that in doubt."
    return f"{verdict} Its long-run log growth rate is {_rate(own, 'log_growth_rate')}."


def _rate(own: xr.Dataset, name: str) -> str:
    value = float(own[name])
    error = float(own[f"{name}_error"])
    if np.isnan(value):
        low, high = interval_of(own, name)
        return "undetermined" + (
            f" (from {format_number(low)} to {format_number(high)})" if low < high else ""
        )
    if not np.isnan(interval_of(own, name)[0]) or error < 1e-5 * abs(value):
        return format_with_interval(own, name)
    decimals = decimals_for(value - error, value + error)
    return f"{format_rounded(value, decimals)} ± {format_rounded(error, decimals)}"


def _methods(result: xr.Dataset, who: str) -> list[str]:
    inputs = record(result, "inputs")
    if inputs.get("stages"):
        together = ", of all its stages together (Caswell 2001)"
    else:
        together = ""
    return [
        f"Each species invaded {who} at zero abundance, in {inputs['landscapes']} independent "
        f"run(s) with {inputs['patches']:,} patches in all (seed {result.attrs['seed']}). Its "
        f"rate is its long-run mean log growth{together}. Errors are standard errors over the runs "
        "and over time.",
        *inputs.get("partitions", {}).values(),
        interval_methods(result),
    ]


def _stages_found(result: xr.Dataset) -> str:
    inputs = record(result, "inputs")
    found = [" + ".join(inputs["stages"][name]) for name in inputs.get("stages_found", ())]
    if found:
        return f" These stages were found to go together: {'; '.join(found)}."
    return ""


def _pairs(result: xr.Dataset) -> Summary:
    names = ("log_growth_rate", "log_growth_rate_error", "invasion_probability", "pair_outcome")
    tidy = long_table(result, *names, "coexistence_probability").query("invader != resident")
    order = result.indexes["invader"].get_indexer
    once = tidy[order(tidy.invader) < order(tidy.resident)]
    outcomes = once[["invader", "resident", "pair_outcome"]].set_axis(
        ["first", "second", "outcome"], axis=1
    )
    if "outcome_probability" in result:
        shares = result.outcome_probability.values[order(once.invader), order(once.resident)]
        headings = [
            "coexistence",
            "first wins",
            "second wins",
            "priority effect",
            "neither persists",
        ]
        outcomes[[f"P({heading})" for heading in headings]] = shares.round(3)
        if not np.any(shares[:, -1] > 0):
            outcomes = outcomes.drop(columns=["P(neither persists)"])
    kinds = once.pair_outcome.str.replace(r".* wins", "exclusion", regex=True).value_counts()
    listed = ", ".join(f"{kind} in {count}" for kind, count in kinds.items())
    pairs = "pairs" if len(once) > 1 else "pair"
    finding = f"Of {len(once)} {pairs}, the outcome at the estimates is {listed}."
    rates = tidy.drop(columns=["pair_outcome", "coexistence_probability"], errors="ignore")
    if (rates.log_growth_rate_error > 0).any():
        rates = rates
    else:
        rates = rates.drop(columns=names[1])
    methods = " ".join(filter(None, _methods(result, "each other one, with the rest absent,")))
    return Summary(
        finding + _stages_found(result), {"Pairs": outcomes, "Invaders": rates}, tidy, methods
    )


def overview(result: xr.Dataset) -> xr.Dataset:
    """Give the rates, and any probability that every species invades."""
    return select_with_intervals(result, "log_growth_rate", "coexistence_probability")


def boundary(result: xr.Dataset) -> xr.DataArray | None:
    """Give the lowest of the invaders' rates."""
    rates = result.log_growth_rate
    if "resident" in rates.dims:
        return None
    if result.sizes["invader"] > 1:
        name = "mutual invasibility"
    else:
        name = "growth when rare"
    lowest = rates.min("invader", skipna=False)
    largest = abs(rates).where(rates > -np.inf).max()
    # No boundary can be interpolated from minus infinity.
    return xr.DataArray(lowest.clip(-np.fmax(10 * float(largest), 1)), name=name)


def coexistence(result: xr.Dataset) -> Summary:
    if "resident" in result.dims:
        return _pairs(result)
    inputs = record(result, "inputs")
    has_theory = "theory_partition" in result
    if has_theory:
        rate = "growth_rate"
        meaning = "λ - 1"
    else:
        rate = "log_growth_rate"
        meaning = "log"
    rates = ", ".join(f"{n} {_rate(result.sel(invader=n), rate)}" for n in result.invader.values)
    facts = (
        "resident_growth" if has_theory else "resident_log_growth",
        "invades",
        "stationary",
        "years",
        "measured_years",
        "piled_up",
    )
    tables = {"Invaders": long_table(result, rate, f"{rate}_error", *facts)}
    parts = {}
    tables["Invaders"][facts[0]] = tables["Invaders"][facts[0]].mask(lambda v: abs(v) < 1e-10, 0.0)
    for name in _PARTITIONS:
        if name in result:
            renamed = {result[name].dims[1]: "term", name: "contribution", f"{name}_error": "error"}
            parts[name] = long_table(result, name, f"{name}_error").rename(columns=renamed)
            tables[_PARTITIONS[name]] = parts[name]
    tidy = tables["Invaders"]
    if parts:
        terms = pd.concat(parts, names=["partition"]).reset_index(0)
        tidy = terms.merge(tidy, on="invader", suffixes=("", f"_{rate}"))
    # A result's years are those of settling, unlike the key of that name.
    tables["Invaders"] = tables["Invaders"].rename(columns={"years": "burn_in"})
    is_alone = result.sizes["invader"] == 1
    methods = _methods(result, "an empty landscape" if is_alone else "the others")
    notes = [inputs["comparison_meaning"]] if parts and not is_alone else []
    notes += [
        f"Without {invader}, {state} dies out. The rate of {invader} is that once it has gone."
        for invader, states in inputs.get("dying", {}).items()
        for state in states
    ]
    if "niche_difference" in result and result.niche_difference.notnull():
        notes.append(
            f"The niche difference is {format_with_interval(result, 'niche_difference')}, and the "
            f"fitness ratio of {' to '.join(result.invader.values)} is "
            f"{format_with_interval(result, 'fitness_ratio')}. Both are from each species' "
            "sensitivity, 1 - (rate as an invader)/(rate alone), as in Carroll, Cardinale & Nisbet "
            "(2011)."
        )
    finding = f"{_verdict(result)} Invader growth rates ({meaning}): {rates}."
    if is_alone:
        finding = _of_one_species(result)
    notes += landscape_notes(result)
    methods_text = " ".join(filter(None, methods))
    return Summary(finding + _stages_found(result), tables, tidy, methods_text, tuple(notes))
