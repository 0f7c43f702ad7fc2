"""Summaries of fits and variance components."""

from __future__ import annotations

import xarray as xr

from stt_core.output.summaries.base import Summary, long_table
from stt_core.quantities import figure
from stt_core.result import record


def fit(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    best = result.isel(model=0) if "model" in result.dims else result
    known = best.estimate.dropna("parameter")
    values = ", ".join(
        f"{name} = {figure(v)}"
        for name, v in zip(known.parameter.values, known.values, strict=True)
    )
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
    rows, level = inputs.get("rows"), inputs.get("level")
    methods = [
        f"Parameters were estimated by maximum likelihood with {inputs.get('error')} errors, "
        f"from {rows} {'patch means' if inputs.get('replicates') else 'rows'}."
        if "error" in inputs
        else "",
        f"Taylor's law, variance = a × mean^b, was fitted to the logs among {inputs['taylor']} "
        "units."
        if "taylor" in inputs
        else "",
        f"In the model, {inputs['latent']}." if "latent" in inputs else "",
        "The rate was integrated from each initial density." if inputs.get("duration") else "",
        "Candidates were ranked by AIC." if "model" in result.dims else "",
    ]
    if simex := inputs.get("simex"):
        finding += f" They are corrected by SIMEX for error in {simex['variable']}."
        methods.append(
            f"The best model was corrected by SIMEX for {simex['error']} error in "
            f"{simex['variable']}, with variance {figure(simex['variance'])} and a quadratic "
            "extrapolation; its intervals are Wald's, and the AICs are those before the correction."
        )
    elif level and "taylor" not in inputs:
        methods.append(f"Parameter intervals are {level * 100:g}% profile-likelihood intervals.")
    if "taylor" in inputs:
        finding = f"Taylor's law, variance = a × mean^b, has {values}."
    read = ", ".join(f"{k.strip('()')} from {v}" for k, v in inputs.get("columns", {}).items())
    notes = (f"Read from the table: {read}.",) if read else ()
    return Summary(finding, tables, tidy, " ".join(filter(None, methods)), notes)


def components(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    names = list(
        map(
            str,
            result["variable"].values
            if "variable" in result.dims
            else inputs.get("columns", ["the value"]),
        )
    )
    result = result.assign(
        share=result.variance / result.variance.sum("level").where(lambda v: v > 0)
    )
    transforms, sentences = inputs.get("transform", {}), []
    for name in names:
        own = result.sel(variable=name) if "variable" in result.dims else result
        shown = f"{transforms[name]}({name})" if transforms.get(name) else name
        sentence = (
            f"{shown} has mean {figure(own['mean'])} and variance {figure(own.variance.sum())}"
        )
        if own.sizes["level"] > 1 and own.variance.sum() > 0:
            level = own.level.values[own.variance.values.argmax()]
            sentence += (
                f", with the largest part ({float(own.share.max()):.0%}) at the {level} level"
            )
        sentences.append(f"{sentence}.")
    columns = (
        "variance",
        "std_error",
        "share",
        "unit_count",
        "df",
        "mean_square",
        "natural_variance",
    )
    tables = {
        "Variance components": long_table(result.transpose(..., "level"), *columns),
        "Mean": long_table(result, "mean", "mean_std_error", "natural_mean"),
    }
    tidy = long_table(result, *columns, "mean", "natural_mean")
    if "covariance" in result:
        pairs = long_table(result, "covariance", "natural_covariance")
        tables["Covariance components"] = pairs[
            pairs.variable.map(names.index) < pairs.other_variable.map(names.index)
        ]
        for other in names:
            tidy[f"covariance with {other}"] = pairs.covariance[
                pairs.other_variable == other
            ].to_numpy()
    how = {"reml": "by REML", "anova": "by nested ANOVA", "sample": "with divisor n"}
    methods = f"Variances were estimated {how.get(inputs.get('method', ''), 'by a plugin')}"
    methods += (
        f" at the levels {', '.join(result.level.values)}." if result.sizes["level"] > 1 else "."
    )
    if any(transforms.values()):
        methods += (
            " Transformed values were taken back to the natural scale without transformation bias."
        )
    if "covariance" in result and inputs.get("method") != "sample":
        methods += (
            " Covariances come from ANOVA's mean products, on the units that have both values."
        )
    return Summary(
        " ".join(sentences), tables, tidy, methods, tuple(inputs.get("explanations", ()))
    )
