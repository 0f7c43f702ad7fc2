"""Summaries of invasion analyses and removal experiments."""

from __future__ import annotations

import pandas as pd
import xarray as xr

from stt_core.output.summaries.base import Summary, long_table
from stt_core.quantities import figure
from stt_core.result import record


def coexistence(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    failing = result.invader.values[(result.decided & ~result.invades).values]
    verdict = "The species are mutually invasible: each increases when rare."
    if failing.size:
        verdict = f"The species are not mutually invasible: {' and '.join(failing)} cannot invade."
    elif not result.mutually_invasible:
        verdict = "Mutual invasibility is not shown: some invader's growth cannot be told from 0."
    if result.piled_up.any() or not result.stationary.all():
        verdict += " The warnings put that in doubt."
    rates = ", ".join(
        f"{name} {figure(rate)} ± {error:.2g}"
        for name, rate, error in zip(
            result.invader.values,
            result.growth_rate.values,
            result.growth_rate_error.values,
            strict=True,
        )
    )
    parts = {}
    for name, dimension in (("theory_partition", "mechanism"), ("exact_partition", "source")):
        renamed = {dimension: "term", name: "contribution", f"{name}_error": "error"}
        parts[name] = long_table(result, name, f"{name}_error").rename(columns=renamed)
    names = (
        "growth_rate",
        "growth_rate_error",
        "resident_growth",
        "invades",
        "stationary",
        "years",
        "piled_up",
    )
    tables = {
        "Invaders": long_table(result, *names),
        "Partition by the theory's mechanisms": parts["theory_partition"],
        "Exact partition": parts["exact_partition"],
    }
    tidy = (
        pd.concat(parts, names=["partition"]).reset_index(0).merge(tables["Invaders"], on="invader")
    )
    methods = (
        f"Each species invaded the others at zero abundance, in {inputs['landscapes']} landscapes "
        f"with {inputs['patches']:,} patches in all (seed {result.attrs['seed']}). Errors are "
        "standard errors among landscapes."
    )
    finding = f"{verdict} Invader growth rates (λ - 1): {rates}."
    return Summary(finding, tables, tidy, methods, (inputs["comparison_meaning"],))


def removal(result: xr.Dataset) -> Summary:
    inputs, sentences = record(result, "inputs"), []
    for name in result.species.values:
        own = result.sel(species=name)
        covariance, mean = (own.sel(quantity=q) for q in ("Cov(E,C)", "mean(C)"))
        low, high = map(figure, mean.estimate_interval.values)
        sentences.append(
            f"{'' if inputs['species'] is None else f'For {name}, '}Cov(E,C) is "
            f"{figure(covariance.estimate)} (p = {float(own.p_value):.2g}; the naive estimate is "
            f"{figure(covariance.naive_estimate)}), and mean competition is "
            f"{figure(mean.estimate)} ({low} to {high})."
        )
    tables = {
        "Responses, on the log scale": long_table(result, "estimate", "naive_estimate"),
        "Test of Cov(E,C) = 0": long_table(result, "p_value", "block_count", "plant_count"),
        "Terms of the mean yield": long_table(result, "contribution"),
        "Mean yield": long_table(result, "mean_yield"),
    }
    terms = tables["Terms of the mean yield"].rename(
        columns={"term": "quantity", "contribution": "estimate"}
    )
    yields = tables["Mean yield"].rename(columns={"form": "quantity", "mean_yield": "estimate"})
    responses = tables["Responses, on the log scale"]
    tidy = pd.concat([responses, terms, yields]).merge(tables["Test of Cov(E,C) = 0"], on="species")
    methods = (
        "Block effects on log yield with and without neighbours were fitted by restricted maximum "
        f"likelihood, with each plant's own error. The {inputs['level'] * 100:g}% intervals come "
        f"from {inputs['resamples']} simulations of the fitted model (seed "
        f"{result.attrs['seed']}). Cov(E,C) = 0 was tested by a simulated t statistic, or by the "
        "Pitman-Morgan test where "
        "blocks have no replicates."
    )
    note = (
        "E only is the mean yield without neighbours. full is eq. 13.13 of Melbourne et al. "
        "(2005); the other two full forms are its expansion, and the exact value for normal E and "
        "C."
    )
    return Summary(" ".join(sentences), tables, tidy, methods, (note,))
