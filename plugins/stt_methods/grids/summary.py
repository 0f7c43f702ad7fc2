"""Maps and grains in words and tables."""

from __future__ import annotations

import pandas as pd
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import format_number
from stt_core.toolkit.results import best_method
from stt_registry.toolkit.summaries import decomposition_methods, long_table


def summarise_grid(result: xr.Dataset) -> Summary:
    """Summarise the decomposition of blocks or zones, which the text calls places."""
    method = best_method(result)
    weighted_by = record(result, "inputs").get("weighted_by")
    transition = _spread_over_places(result, "transition", bool(weighted_by))
    contribution = _spread_over_places(result, "contribution", bool(weighted_by))

    place_count = int((result.cell_count > 0).sum())
    places = "places" if place_count > 1 else "place"
    best_transition = transition.sel(method=method)
    mean = format_number(best_transition["mean"].mean())
    lowest = format_number(best_transition["min"].min())
    highest = format_number(best_transition["max"].max())
    finding = (
        f"In {place_count:,} {places}, the {method} transition averages {mean} and runs from "
        f"{lowest} to {highest}."
    )
    methods = (
        f"{decomposition_methods(result)} Each block or zone was decomposed over its own cells."
    )
    if weighted_by:
        weighting = f" Cells and places were weighted by {weighted_by}."
        finding += weighting
        methods += weighting
    else:
        finding += " Every cell had the same weight."

    tables = {
        "Transition, over places": long_table(transition, "mean", "min", "max"),
        "Terms, over places": long_table(contribution, "mean", "min", "max"),
    }
    return Summary(finding, tables, _table_of_places(result), methods.strip())


def _spread_over_places(result: xr.Dataset, name: str, is_weighted: bool) -> xr.Dataset:
    """Return a variable's mean, minimum and maximum over the places."""
    result = result.reset_coords(drop=True)
    place_dims = list(result.cell_count.dims)
    if is_weighted:
        weights = result.weight  # Where cells differ in area, so do the places.
    else:
        weights = xr.ones_like(result.cell_count)
    return xr.Dataset(
        {
            "mean": result[name].weighted(weights).mean(place_dims),
            "min": result[name].min(place_dims),
            "max": result[name].max(place_dims),
        }
    )


def _table_of_places(result: xr.Dataset) -> pd.DataFrame:
    """Return one row for each place. A row for each term as well would not fit in a spreadsheet."""
    values = result.reset_coords(drop=True)
    columns = result[["mean_field", "cell_count"]]
    for method in result.method.values:
        columns[f"{method} transition"] = values.transition.sel(method=method, drop=True)
        for term in result.term.values:
            contribution = values.contribution.sel(method=method, term=term, drop=True)
            columns[f"{method} {term}"] = contribution
    return long_table(columns, *map(str, columns))


def summarise_grains(result: xr.Dataset) -> Summary:
    """Summarise what each grain captures, and how coarse a grid may be."""
    inputs = record(result, "inputs")
    other_dims = [str(dim) for dim in result.mean_field.dims if dim != "output"]
    means = result.mean(other_dims)

    finding = _coarsest_grain_sentence(result)
    if "output" not in result.dims:
        finest = format_number(means.finest_transition)
        if other_dims:
            finest += ", on average over " + " and ".join(other_dims)
        finding = f"At the finest grain, the transition is {finest}. {finding}"

    along = " and ".join(inputs["along"])
    methods = (
        f"Cells were averaged in blocks along {along}. A grain's transition is the mean of the "
        "model at its blocks' means, less the model at the overall means. Its aggregation error "
        "(Rastetter et al. 1992) is its regional value less that of the cells."
    )
    if inputs["weighted_by"]:
        methods += f" Cells were weighted by {inputs['weighted_by']}."

    names = ("regional", "transition", "aggregation_error")
    tables = {"Grains": long_table(means, *names, "relative_error")}
    return Summary(finding, tables, long_table(result, *names, "mean_field"), methods)


def _coarsest_grain_sentence(result: xr.Dataset) -> str:
    inputs = record(result, "inputs")
    coarsest = int(result.coarsest_grain)
    tolerance = f"{100 * inputs['tolerance']:g}%"
    if coarsest <= 1:
        return f"No coarser grid that was tried keeps the regional value within {tolerance}."
    block = " × ".join(str(min(coarsest, size)) for size in inputs["along"].values())
    sentence = (
        f"A grid with blocks of up to {block} cells keeps the regional value within {tolerance}."
    )
    if coarsest == int(result.grain[-1]):
        sentence += " No coarser one was tried."
    return sentence
