"""A removal experiment in words and tables."""

from __future__ import annotations

import pandas as pd
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import format_number
from stt_registry.toolkit.summaries import long_table


def summarise_removal(result: xr.Dataset) -> Summary:
    """Return a removal experiment's finding, its tables, and a paragraph of methods."""
    inputs = record(result, "inputs")
    sentences = []
    for name in result.species.values:
        sentence = _species_finding(result.sel(species=name))
        if inputs["species"] is not None:
            sentence = f"For {name}, {sentence}"
        sentences.append(sentence)

    responses = long_table(result, "estimate", "naive_estimate")
    test = long_table(result, "p_value", "block_count", "plant_count")
    terms = long_table(result, "contribution")
    yields = long_table(result, "mean_yield")
    tables = {
        "Responses, on the log scale": responses,
        "Test of Cov(E,C) = 0": test,
        "Terms of the mean yield": terms,
        "Mean yield": yields,
    }
    all_estimates = [
        responses,
        terms.rename(columns={"term": "quantity", "contribution": "estimate"}),
        yields.rename(columns={"form": "quantity", "mean_yield": "estimate"}),
    ]
    tidy = pd.concat(all_estimates).merge(test, on="species")

    methods = (
        "Block effects on log yield with and without neighbours were fitted by restricted maximum "
        f"likelihood, with each plant's own error. The {inputs['level'] * 100:g}% intervals come "
        f"from {inputs['resamples']} simulations of the fitted model (seed "
        f"{result.attrs['seed']}). Cov(E,C) = 0 was tested by a simulated t statistic, or by the "
        "Pitman-Morgan test (Pitman 1939) where blocks have no replicates."
    )
    note = (
        "E only is the mean yield without neighbours. full is eq. 13.13 of Melbourne et al. "
        "(2005); the other two full forms are its expansion, and the exact value for normal E and "
        "C."
    )
    return Summary(" ".join(sentences), tables, tidy, methods, (note,))


def _species_finding(species: xr.Dataset) -> str:
    """Return a sentence on one species' covariance and mean competition."""
    covariance = species.sel(quantity="Cov(E,C)")
    competition = species.sel(quantity="mean(C)")
    low, high = competition.estimate_interval.values
    return (
        f"Cov(E,C) is {format_number(covariance.estimate)} (p = {float(species.p_value):.2g}; the "
        f"naive estimate is {format_number(covariance.naive_estimate)}), and mean competition is "
        f"{format_number(competition.estimate)} ({format_number(low)} to {format_number(high)})."
    )
