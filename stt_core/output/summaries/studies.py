"""Summaries of results with groups, and of plans."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.output.summaries.base import Summary, interval_of, level_of, long_table
from stt_core.quantities import decimals_for, rounded
from stt_core.result import (
    along_groups,
    as_label,
    best_method,
    group_dimensions,
    group_labels,
    record,
)


def grouped(result: xr.Dataset, each: Mapping[str, Summary]) -> Summary:
    """Summarise a result with groups, from each group's own summary."""
    dims, labels = group_dimensions(result), group_labels(result)
    by, first = "/".join(dims), next(iter(each.values()))

    def together(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        names = [f"{d} (group)" if any(d in one for one in tables.values()) else d for d in dims]
        keys = [tuple(map(as_label, labels[name].values())) for name in tables]
        return pd.concat(tables.values(), keys=keys, names=names).reset_index(names)

    tables = {
        title: together(
            {label: one.tables[title] for label, one in each.items() if title in one.tables}
        )
        for title in dict.fromkeys(title for one in each.values() for title in one.tables)
    }
    best = result.sel(method=best_method(result), drop=True) if "method" in result.dims else result
    if "method" in result.dims:
        title, main = next(iter(tables.items()))
        tables[title] = main[main.method == best_method(result)] if "method" in main else main
    sentences = [_overview(best, by, each)]
    for name in (str(n) for n in result if _is_difference(result[n], dims)):
        table = long_table(best.drop_vars(["process", "kind", "label"], errors="ignore"), name)
        # Each pair is listed once, and only if it differs in just one of the columns.
        places = [result.indexes[dim].get_indexer for dim in dims]
        steps = np.sign(
            [at(table[d]) - at(table[f"other_{d}"]) for at, d in zip(places, dims, strict=True)]
        )
        table = table[(steps.sum(axis=0) == 1) & (steps.min(axis=0) >= 0)].dropna(subset="lower")
        table = table[table.lower != table.upper]
        what = name.removesuffix("_difference").replace("_", " ")
        headings = {f"other_{dim}": f"less {dim}" if dims[1:] else "less" for dim in dims}
        headings[name] = "difference"
        headings |= {dim: f"{dim} (group)" for dim in dims if dim in headings.values()}
        tables[f"Differences in {what}"] = table.rename(columns=headings)
        if len(sentences) == 1 and len(table):
            clear = int(((table.lower > 0) | (table.upper < 0)).sum())
            sentences.append(
                f"Of {len(table)} difference{'s' * (len(table) > 1)} in {what}, {clear} "
                f"{'has' if clear == 1 else 'have'} a {level_of(result)} interval that leaves out "
                "0."
            )
    methods = f"{first.methods} This was done for each {by}."
    if len(sentences) > 1:
        methods += (
            " Differences take each group's own rows to be independent of the others', share the "
            "draws of anything else, and are not adjusted for their number."
        )
    tidy = together({label: one.tidy for label, one in each.items()})
    return Summary(" ".join(sentences), tables, tidy, methods.strip())


def _is_difference(variable: xr.DataArray, dims: Sequence[str]) -> bool:
    both = {*dims, *(f"other_{dim}" for dim in dims)}
    return str(variable.name).endswith("_difference") and both <= set(variable.dims)


def _overview(best: xr.Dataset, by: str, each: Mapping[str, Summary]) -> str:
    name = {"decomposition": "transition", "curve": "optimum"}.get(best.attrs["layout"], "")
    if name and set(best[name].dims) == set(group_dimensions(best)) and len(each) > 1:
        ends, stacked = [], along_groups(best)
        for at in (np.nanargmin(stacked[name].values), np.nanargmax(stacked[name].values)):
            own = stacked.isel({by: at})
            decimals = decimals_for(*interval_of(own, name))
            ends.append(f"{rounded(own[name], decimals)} ({by} {own[by].item()})")
        return f"Among {len(each)} groups, the {name} runs from {ends[0]} to {ends[1]}."
    shown = [f"For {by} {label}: {one.finding}" for label, one in list(each.items())[:2]]
    more = f" The table has all {len(each)} groups." if len(each) > 2 else ""
    return " ".join(shown) + more


def plan(result: xr.Dataset) -> Summary:
    inputs, levels = record(result, "inputs"), list(map(str, result.coverage.dims))
    designs = result.stack(design=levels) if levels else result.expand_dims("design")
    has_best = "best" in result and bool(result.best.any())
    at = int((designs.best if has_best else -designs.interval_width.fillna(np.inf)).values.argmax())
    own = designs.isel(design=at)
    which = "With the design in hand"
    if levels:
        named = ", ".join(f"{level} = {int(own[level])}" for level in levels)
        which = f"The narrowest interval comes from {named}. There"
        if has_best:
            which = (
                f"The best design within the budget has {named}, and costs "
                f"{float(own.cost):,.6g}. There"
            )
    width = rounded(own.interval_width, decimals_for(0, 2 * float(own.interval_width)))
    finding = (
        f"{which}, the {level_of(result)} interval is {width} wide "
        f"around a transition of {float(result.transition):.3g}. It covers the truth in "
        f"{float(own.coverage):.0%} ± {100 * float(own.coverage_error):.0f} of surveys, and leaves "
        f"out 0 in {float(own.power):.0%}. {_limit(float(own.fit_share))}"
    )
    scores = ("interval_width", "coverage", "power", "bias")
    columns = [*(n for name in scores for n in (name, f"{name}_error")), "cost", "best"]
    table = long_table(result, *columns)
    shown = table.rename(columns={"interval_width": "width", "interval_width_error": "width_error"})
    methods = (
        f"The estimates were taken as the truth. Under each design, {inputs['surveys']} surveys "
        f"were simulated and analysed as the study is, with {inputs['draws']} draws for each "
        f"{inputs['method']} interval (seed {result.attrs['seed']}). The width is the median. "
        "Power is the share of intervals that lie wholly on the true side of 0. ± is a Monte "
        "Carlo standard error."
    )
    more = ("relative_width", "relative_bias", "fit_share", "refused")
    return Summary(
        finding.strip(), {"Designs": shown}, long_table(result, *columns, *more), methods
    )


def _limit(fit_share: float) -> str:
    if not fit_share > 0:
        return "Only the survey limits precision, since the parameters are taken as known."
    if fit_share > 0.5:
        return (
            f"The parameters limit precision, with {fit_share:.0%} of the error: improve the fit."
        )
    return f"The survey limits precision, with {1 - fit_share:.0%} of the error."
