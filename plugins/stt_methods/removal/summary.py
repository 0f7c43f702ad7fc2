"""A removal experiment in words and tables."""

from __future__ import annotations

import pandas as pd
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import format_number
from stt_registry.toolkit.summaries import long_table


def removal(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    sentences = []
    for name in result.species.values:
        own = result.sel(species=name)
        covariance, mean = (own.sel(quantity=q) for q in ("Cov(E,C)", "mean(C)"))
        low, high = map(format_number, mean.estimate_interval.values)
        sentences.append(
            f"{'' if inputs['species'] is None else f'For {name}, '}Cov(E,C) is "
            f"{format_number(covariance.estimate)} (p = {float(own.p_value):.2g}; the naive "
            f"estimate is {format_number(covariance.naive_estimate)}), and mean competition is "
            f"{format_number(mean.estimate)} ({low} to {high})."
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
        "Pitman-Morgan test (Pitman 1939) where blocks have no replicates."
    )
    note = (
        "E only is the mean yield without neighbours. full is eq. 13.13 of Melbourne et al. "
        "(2005); the other two full forms are its expansion, and the exact value for normal E and "
        "C."
    )
    return Summary(" ".join(sentences), tables, tidy, methods, (note,))
