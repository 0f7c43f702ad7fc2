"""A fit in words and tables."""

from __future__ import annotations

import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import decimals_for, format_number, format_rounded
from stt_registry.toolkit.summaries import format_with_interval, interval_of, long_table


def fit(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    best = result.isel(model=0) if "model" in result.dims else result
    known = [
        best.sel(parameter=name) for name in best.estimate.dropna("parameter").parameter.values
    ]
    values = ", ".join(
        f"{one.parameter.item()} = "
        f"{format_rounded(one.estimate, decimals_for(*interval_of(one, 'estimate'), one.estimate))}"
        for one in known[:12]
    )
    if len(known) > 12:
        values += f", and {len(known) - 12} more in the table"
    finding = f"The estimates are {values}."
    if result.sizes.get("model", 1) > 1:
        finding = (
            f"The best of {result.sizes['model']} models is {best.model.item()}, ahead of "
            f"{result.model.values[1]} by {float(result.delta_aic[1]):.1f} AIC units, with "
            f"{values}."
        )
    names = (
        "parameter_count",
        "log_likelihood",
        "aic",
        "delta_aic",
        "aic_weight",
        "aicc",
        "aicc_weight",
    )
    estimates = long_table(result, "estimate", "std_error", "naive_estimate").dropna(
        subset="estimate"
    )
    tables = {"Estimates": estimates, "Likelihood": long_table(result, *names, "residual_sd")}
    tidy = long_table(result, "estimate", "std_error", "naive_estimate", *names).dropna(
        subset="estimate"
    )
    if "label" in result.dims:
        tables["By label"] = long_table(result, "label_log_likelihood", "label_residual_sd")
    rows = inputs.get("rows")
    level = inputs.get("level")
    methods = [
        f"Parameters were estimated by maximum likelihood with {inputs.get('error')} errors, "
        f"from {rows} {'patch means' if inputs.get('replicates') else 'rows'}."
        if "error" in inputs
        else "",
        f"Taylor's law, variance = a × mean^b, was fitted to the logs among {inputs['taylor']} "
        "units (Taylor 1961)."
        if "taylor" in inputs
        else "",
        f"In the model, {inputs['latent']}." if "latent" in inputs else "",
        "The rate was integrated from each initial density." if inputs.get("duration") else "",
        "Labels that share no parameter were fitted apart, each with its own error variance."
        if len(inputs.get("fitted_apart", ())) > 1
        else "",
        "Candidates were ranked by AIC (Burnham & Anderson 2002)."
        if "model" in result.dims
        else "",
    ]
    calibration = inputs.get("calibration")
    if calibration:
        finding += f" They allow for error in {calibration['variable']}."
        methods.append(
            f"Regression calibration (Carroll et al. 2006) allowed for {calibration['error']} "
            f"error in {calibration['variable']}, with variance "
            f"{format_number(calibration['variance'])}. The parameters' own intervals take that "
            "calibration as known."
        )
    simex = inputs.get("simex")
    if simex:
        finding += f" They are corrected by SIMEX for error in {simex['variable']}."
        methods.append(
            f"The best model was corrected by SIMEX (Cook & Stefanski 1994) for {simex['error']} "
            f"error in {simex['variable']}, with variance {format_number(simex['variance'])} and a "
            "quadratic extrapolation; its intervals are Wald's, and the AICs are those before the "
            "correction."
        )
    elif level and "taylor" not in inputs:
        methods.append(
            f"Parameter intervals are {level * 100:g}% profile-likelihood intervals (Bates & Watts "
            "1988)."
        )
    if "taylor" in inputs:
        finding = f"Taylor's law, variance = a × mean^b, has {values}."
    if "constant_cv_p_value" in result and "of" in inputs:
        p_value = float(result.constant_cv_p_value)
        finding = (
            f"The spatial variance of {inputs['of']} goes as its mean to the power "
            f"{format_with_interval(result.sel(parameter='b'), 'estimate')}. Constant CV, which is "
            f"a power of 2, {'does not fit' if p_value < 1 - inputs['level'] else 'fits'} (p = "
            f"{p_value:.2g})."
        )
        methods.append(
            "The errors of each group's mean and variance were allowed for (Fuller 1987)."
        )
    read = ", ".join(f"{k.strip('()')} from {v}" for k, v in inputs.get("columns", {}).items())
    notes = (f"Read from the table: {read}.",) if read else ()
    return Summary(finding, tables, tidy, " ".join(filter(None, methods)), notes)
