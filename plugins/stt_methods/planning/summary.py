"""A plan in words and tables."""

from __future__ import annotations

import numpy as np
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import decimals_for, format_rounded
from stt_registry.toolkit.summaries import format_level, long_table

_SCORE_COLUMNS = (
    "interval_width",
    "interval_width_error",
    "coverage",
    "coverage_error",
    "power",
    "power_error",
    "bias",
    "bias_error",
    "cost",
    "best",
)
_FURTHER_COLUMNS = ("relative_width", "relative_bias", "fit_share", "refused")
_SHORT_HEADINGS = {"interval_width": "width", "interval_width_error": "width_error"}


def summarise_plan(result: xr.Dataset) -> Summary:
    """Summarise a plan: how its best design does, and a table of all the designs."""
    inputs = record(result, "inputs")
    finding = _finding(result)
    designs = long_table(result, *_SCORE_COLUMNS).rename(columns=_SHORT_HEADINGS)
    methods = (
        f"The estimates were taken as the truth. Under each design, {inputs['surveys']} surveys "
        f"were simulated and analysed as the study is, with {inputs['draws']} draws for each "
        f"{inputs['method']} interval (seed {result.attrs['seed']}). The width is the median. "
        "Power is the share of intervals that lie wholly on the true side of 0. ± is a Monte "
        "Carlo standard error."
    )
    full_table = long_table(result, *_SCORE_COLUMNS, *_FURTHER_COLUMNS)
    return Summary(finding, {"Designs": designs}, full_table, methods)


def _finding(result: xr.Dataset) -> str:
    """Describe the best design within the budget, or else the one with the narrowest interval."""
    levels = [str(dim) for dim in result.coverage.dims]
    if levels:
        designs = result.stack(design=levels)
    else:
        designs = result.expand_dims("design")
    has_best = "best" in result and bool(result.best.any())
    if has_best:
        index = designs.best.values.argmax()
    else:
        index = designs.interval_width.fillna(np.inf).values.argmin()
    design = designs.isel(design=int(index))

    unit_counts = ", ".join(f"{level} = {int(design[level])}" for level in levels)
    if not levels:
        opening = "With the design in hand"
    elif has_best:
        cost = float(design.cost)
        opening = (
            f"The best design within the budget has {unit_counts}, and costs {cost:,.6g}. There"
        )
    else:
        opening = f"The narrowest interval comes from {unit_counts}. There"

    decimals = decimals_for(0, 2 * float(design.interval_width))
    width = format_rounded(design.interval_width, decimals)
    transition = float(result.transition)
    coverage = float(design.coverage)
    coverage_error = 100 * float(design.coverage_error)
    power = float(design.power)
    limit = _what_limits_precision(float(design.fit_share))
    return (
        f"{opening}, the {format_level(result)} interval is {width} wide around a transition of "
        f"{transition:.3g}. It covers the truth in {coverage:.0%} ± {coverage_error:.0f} of "
        f"surveys, and leaves out 0 in {power:.0%}. {limit}"
    )


def _what_limits_precision(fit_share: float) -> str:
    if np.isnan(fit_share) or fit_share <= 0:
        return "Only the survey limits precision, since the parameters are taken as known."
    if fit_share > 0.5:
        return (
            f"The parameters limit precision, with {fit_share:.0%} of the error: improve the fit."
        )
    return f"The survey limits precision, with {1 - fit_share:.0%} of the error."
