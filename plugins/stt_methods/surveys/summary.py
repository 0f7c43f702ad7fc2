"""Variance components in words and tables."""

from __future__ import annotations

import pandas as pd
import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import format_number
from stt_methods.surveys.labels import name_on_scale, variable_names
from stt_registry.toolkit.summaries import long_table

_LEVEL_COLUMNS = (
    "variance",
    "std_error",
    "share",
    "unit_count",
    "df",
    "mean_square",
    "natural_variance",
)
_ERROR_PARAMETERS = ("size", "dispersion", "power")
_ERROR_NAMES = {
    "poisson": "Poisson",
    "negbin": "negative binomial",
    "binomial": "binomial",
    "tweedie": "Tweedie",
}
_METHOD_PHRASES = {
    "reml": "by REML (Patterson & Thompson 1971)",
    "anova": "by nested ANOVA (Henderson 1953)",
    "sample": "with divisor n",
}


def summarise_components(result: xr.Dataset) -> Summary:
    """Return a components result's finding, tables, methods and notes."""
    inputs = record(result, "inputs")
    total_variance = result.variance.sum("level")
    result = result.assign(share=result.variance / total_variance.where(total_variance > 0))

    sentences = [_finding_sentence(result, name) for name in variable_names(result)]
    distance_unit = inputs.get("distance_unit")
    if distance_unit:
        sentences.append(f"The correlation's range is in {distance_unit}.")
    if inputs.get("mixed"):
        methods = _mixed_model_methods(result)
    else:
        methods = _plain_nest_methods(result)
    notes = tuple(inputs.get("explanations", ()))
    return Summary(" ".join(sentences), _tables(result), _tidy_table(result), methods, notes)


def _tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return the tables to print, by title."""
    tables = {
        "Variance components": long_table(result.transpose(..., "level"), *_LEVEL_COLUMNS),
        "Mean": long_table(result, "mean", "mean_std_error", "natural_mean", *_ERROR_PARAMETERS),
    }
    if "covariance" in result:
        names = variable_names(result)
        pairs = long_table(result, "covariance", "natural_covariance")
        is_above_diagonal = pairs.variable.map(names.index) < pairs.other_variable.map(names.index)
        tables["Covariance components"] = pairs[is_above_diagonal]
    if "coefficient" in result:
        effects = long_table(result, "coefficient", "coefficient_std_error")
        tables["Fixed effects"] = effects.dropna()
    if "stratum_mean" in result:
        tables["Strata"] = long_table(result, "stratum_mean", "area_share")
    if record(result, "inputs").get("strata_differ"):
        tables["Variance within each stratum"] = long_table(result, "stratum_variance")
    if "correlation_range" in result:
        correlation = long_table(result, "correlation_range", "nugget", "effective_units")
        tables["Correlation with distance"] = correlation.dropna()
    return tables


def _tidy_table(result: xr.Dataset) -> pd.DataFrame:
    """Return the one table to save, with a row for each level and variable."""
    table = long_table(result, *_LEVEL_COLUMNS, "mean", "natural_mean", *_ERROR_PARAMETERS)
    if "covariance" in result:
        pairs = long_table(result, "covariance", "natural_covariance")
        for other in variable_names(result):
            covariances = pairs.covariance[pairs.other_variable == other]
            table[f"covariance with {other}"] = covariances.to_numpy()
    return table


def _finding_sentence(result: xr.Dataset, name: str) -> str:
    """State one variable's mean and variance, and the level that has the most of that."""
    inputs = record(result, "inputs")
    estimates = result.sel(variable=name) if "variable" in result.dims else result
    variance = format_number(estimates.variance.sum())
    errors = inputs.get("error", {})
    observations = "amounts" if errors.get(name) == "tweedie" else "counts"

    if errors.get(name) == "binomial":
        mean = format_number(estimates.natural_mean)
        sentence = (
            f"The proportion behind the hits of {name} has mean {mean}, and its logit has "
            f"variance {variance}"
        )
    elif "mixture_mean" in estimates:
        mean = format_number(estimates.mixture_mean)
        variance = format_number(estimates.mixture_variance)
        return (
            f"The density behind the {observations} of {name} has mean {mean} and variance "
            f"{variance}, by a nonparametric mixture."
        )
    elif name in errors:
        mean = format_number(estimates.natural_mean)
        if inputs["effort"]:
            mean += f" per unit of {inputs['effort']}"
        sentence = (
            f"The density behind the {observations} of {name} has mean {mean}, and its log has "
            f"variance {variance}"
        )
    elif "stratum" in estimates.dims:
        mean = format_number(estimates.natural_mean)
        sentence = (
            f"Over all the strata, {name} has mean {mean}. Within them, "
            f"{name_on_scale(result, name)} has variance {variance}"
        )
    else:
        mean = format_number(estimates["mean"])
        sentence = f"{name_on_scale(result, name)} has mean {mean} and variance {variance}"

    if estimates.sizes["level"] > 1 and estimates.variance.sum() > 0:
        level = estimates.level.values[estimates.variance.values.argmax()]
        share = float(estimates.share.max())
        sentence += f", with the largest part ({share:.0%}) at the {level} level"
    return f"{sentence}."


def _estimate_for_averages(result: xr.Dataset) -> str:
    """Say which estimate from counts goes into averages. Stored results may have an older one."""
    if "mixture_mean" in result:
        text = (
            "Averages use the nonparametric maximum likelihood estimate of the densities' "
            "distribution instead (Kiefer & Wolfowitz 1956), found by EM on a grid (Laird 1978)."
        )
        if record(result, "inputs").get("mixed"):
            text += (
                " Any effects of occasions and adjustments entered it as expected counts (Clayton "
                "& Kaldor 1987)."
            )
        return text
    if result.attrs["package_version"] == "0.2.0":
        return "Averages use the outermost variance corrected for the fitted mean, as REML would."
    return (
        "Averages use the adjusted profile likelihood (Cox & Reid 1987), with quadrature at the "
        "innermost level (Liu & Pierce 1994). The adjustment itself uses Laplace's approximation, "
        "which lowers the variance in small surveys: by about 4% with 15 sites of sparse counts."
    )


def _mixed_model_methods(result: xr.Dataset) -> str:
    """Write the methods paragraph for a survey that the general solver fitted."""
    inputs = record(result, "inputs")
    names = variable_names(result)
    responses = "; and ".join(_describe_response(result, name) for name in names)
    levels = ", ".join(result.level.values)
    sentences = [f"A mixed model was fitted to {responses}."]
    random_effects = f"Its random effects, at the levels {levels}, were normal"
    if len(names) > 1:
        random_effects += ", with a covariance matrix at each"
    sentences.append(f"{random_effects}.")

    fixed_columns = list(inputs.get("adjust", ()))
    if inputs.get("strata"):
        fixed_columns.insert(0, inputs["strata"])
    if fixed_columns:
        fixed_effects = " and ".join(fixed_columns)
        sentences.append(f"It had fixed effects of {fixed_effects}.")
    if inputs.get("strata_differ"):
        sentences.append("Each stratum had its own variances, which AIC favoured by over 4 units.")
    if "tweedie" in inputs["error"].values():
        sentences.append("The Tweedie density was that of Dunn & Smyth (2005).")
    if inputs["error"]:
        sentences.append(
            "It was fitted by maximum likelihood with Laplace's approximation (Skaug & Fournier "
            "2006)."
        )
        sentences.append(_estimate_for_averages(result))
    else:
        sentences.append("It was fitted by REML (Patterson & Thompson 1971).")
    if inputs.get("strata_penalised"):
        sentences.append(
            "The likelihood was penalised by a normal prior, with a standard deviation of 2, on "
            "the logs of the strata's relative standard deviations."
        )
    return " ".join(sentences)


def _describe_response(result: xr.Dataset, name: str) -> str:
    """Return a phrase such as ``log(N), with Poisson errors``."""
    inputs = record(result, "inputs")
    error = _ERROR_NAMES.get(inputs["error"].get(name), "normal")
    phrase = f"{name_on_scale(result, name)}, with {error} errors"
    if name in inputs.get("se", ()):
        phrase += " of known size"
    return phrase


def _plain_nest_methods(result: xr.Dataset) -> str:
    """Write the methods paragraph for a plain nest, or for a sample."""
    inputs = record(result, "inputs")
    errors = inputs.get("error", {})
    at_levels = ""
    density = "a lognormal density"
    if result.sizes["level"] > 1:
        at_levels = " at the levels " + ", ".join(result.level.values)
        density += f" that varies{at_levels}"

    sentences = []
    has_measurements = len(errors) < len(variable_names(result))
    if has_measurements and not inputs.get("joint"):
        by_method = _METHOD_PHRASES.get(inputs.get("method", ""), "by a plugin")
        sentences.append(f"Variances were estimated {by_method}{at_levels}.")
    for name, error in errors.items():
        sentences.append(
            f"Counts of {name} were taken as {_ERROR_NAMES[error]} samples of {density}, and "
            "fitted by maximum likelihood with Laplace's approximation (Skaug & Fournier 2006)."
        )
        sentences.append(_estimate_for_averages(result))
    if any(inputs.get("transform", {}).values()):
        sentences.append(
            "Transformed values were taken back to the natural scale without transformation bias."
        )
    if inputs.get("joint"):
        sentences.append("All were fitted jointly, with a covariance matrix at each level.")
    elif "covariance" in result and inputs.get("method") != "sample":
        sentences.append(
            "Covariances come from ANOVA's mean products, on the units that have both values."
        )
    if "correlation_range" in result:
        sentences += _correlation_methods(result)
    return " ".join(sentences)


def _correlation_methods(result: xr.Dataset) -> list[str]:
    """Return the sentences on how the correlation with distance was allowed for."""
    inputs = record(result, "inputs")
    coordinates = " and ".join(inputs["position"])
    sentences = [
        "Correlation among the outermost units was taken to fall exponentially with distance "
        f"in {coordinates}, with a nugget, and the variance allows for it."
    ]
    if inputs.get("averaged_as_independent"):
        sentences.append(
            "Averages use the estimates that take the units as independent, and their "
            "intervals allow for the correlation."
        )
    if inputs.get("distance_unit"):
        sentences.append(f"Distances are in {inputs['distance_unit']}.")
    return sentences
