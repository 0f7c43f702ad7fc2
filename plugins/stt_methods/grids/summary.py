"""Maps and grains in words and tables."""

from __future__ import annotations

import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import format_number
from stt_core.toolkit.results import best_method
from stt_registry.toolkit.summaries import decomposition_methods, long_table


def grid(result: xr.Dataset) -> Summary:
    places = list(result.cell_count.dims)
    count = int((result.cell_count > 0).sum())
    method = best_method(result)
    plain = result.reset_coords(drop=True)
    weighted_by = record(result, "inputs").get("weighted_by")
    # Where cells differ in area, so do the places.
    weights = plain.weight if weighted_by else xr.ones_like(plain.cell_count)
    spread = {
        name: xr.Dataset(
            {
                "mean": plain[name].weighted(weights).mean(places),
                "min": plain[name].min(places),
                "max": plain[name].max(places),
            }
        )
        for name in ("transition", "contribution")
    }
    transition = spread["transition"].sel(method=method)
    if weighted_by:
        weighting = f"Cells and places were weighted by {weighted_by}."
    else:
        weighting = ""
    finding = (
        f"In {count:,} place{'s' * (count > 1)}, the {method} transition averages "
        f"{format_number(transition['mean'].mean())} and runs from "
        f"{format_number(transition['min'].min())} to {format_number(transition['max'].max())}. "
        f"{weighting or 'Every cell had the same weight.'}"
    )
    tables = {
        f"{title}, over places": long_table(spread[name], "mean", "min", "max")
        for title, name in (("Transition", "transition"), ("Terms", "contribution"))
    }
    # One row for each place: a row for each term as well would not fit in a spreadsheet.
    wide = result[["mean_field", "cell_count"]]
    for name in result.method.values:
        wide[f"{name} transition"] = plain.transition.sel(method=name, drop=True)
        for term in result.term.values:
            wide[f"{name} {term}"] = plain.contribution.sel(method=name, term=term, drop=True)
    methods = (
        f"{decomposition_methods(result)} Each block or zone was decomposed over its own cells."
    )
    methods += f" {weighting}"
    return Summary(finding, tables, long_table(wide, *map(str, wide)), methods.strip())


def grain(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    coarsest = int(result.coarsest_grain)
    kept = [str(dim) for dim in result.mean_field.dims if dim != "output"]
    names = "regional", "transition", "aggregation_error"
    means = result.mean(kept)
    tolerance = f"{100 * inputs['tolerance']:g}%"
    finding = ""
    if "output" not in result.dims:
        over = f", on average over {' and '.join(kept)}" if kept else ""
        finding = (
            "At the finest grain, the transition is "
            f"{format_number(means.finest_transition)}{over}. "
        )
    if coarsest > 1:
        block = " × ".join(str(min(coarsest, size)) for size in inputs["along"].values())
        finding += f"A grid with blocks of up to {block} cells keeps the regional value within "
        is_last = coarsest == int(result.grain[-1])
        finding += f"{tolerance}." + " No coarser one was tried." * is_last
    else:
        finding += f"No coarser grid that was tried keeps the regional value within {tolerance}."
    if inputs["weighted_by"]:
        weighting = f" Cells were weighted by {inputs['weighted_by']}."
    else:
        weighting = ""
    methods = (
        f"Cells were averaged in blocks along {' and '.join(inputs['along'])}. A grain's "
        "transition is the mean of the model at its blocks' means, less the model at the overall "
        "means. Its aggregation error (Rastetter et al. 1992) is its regional value less that of "
        f"the cells.{weighting}"
    )
    table = {"Grains": long_table(means, *names, "relative_error")}
    return Summary(finding, table, long_table(result, *names, "mean_field"), methods)
