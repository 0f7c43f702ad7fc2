"""A plan in words and tables."""

from __future__ import annotations

import numpy as np
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import decimals_for, format_rounded
from stt_registry.toolkit.summaries import format_level, long_table


def plan(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    levels = list(map(str, result.coverage.dims))
    if levels:
        designs = result.stack(design=levels)
    else:
        designs = result.expand_dims("design")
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
    width = format_rounded(own.interval_width, decimals_for(0, 2 * float(own.interval_width)))
    finding = (
        f"{which}, the {format_level(result)} interval is {width} wide "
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
