"""Variance components in words and tables."""

from __future__ import annotations

import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import format_number
from stt_methods.surveys.labels import scale_of, variable_names
from stt_registry.toolkit.summaries import long_table

_OF_ERRORS = ("size", "dispersion", "power")
_ERRORS = {
    "poisson": "Poisson",
    "negbin": "negative binomial",
    "binomial": "binomial",
    "tweedie": "Tweedie",
}


def components(result: xr.Dataset) -> Summary:
    inputs = record(result, "inputs")
    names = variable_names(result)
    total = result.variance.sum("level")
    result = result.assign(share=result.variance / total.where(total > 0))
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
        "Mean": long_table(result, "mean", "mean_std_error", "natural_mean", *_OF_ERRORS),
    }
    tidy = long_table(result, *columns, "mean", "natural_mean", *_OF_ERRORS)
    if "covariance" in result:
        pairs = long_table(result, "covariance", "natural_covariance")
        is_upper = pairs.variable.map(names.index) < pairs.other_variable.map(names.index)
        tables["Covariance components"] = pairs[is_upper]
        for other in names:
            with_other = pairs.covariance[pairs.other_variable == other]
            tidy[f"covariance with {other}"] = with_other.to_numpy()
    if "coefficient" in result:
        tables["Fixed effects"] = long_table(
            result, "coefficient", "coefficient_std_error"
        ).dropna()
    if "stratum_mean" in result:
        tables["Strata"] = long_table(result, "stratum_mean", "area_share")
    if inputs.get("strata_differ"):
        tables["Variance within each stratum"] = long_table(result, "stratum_variance")
    if "correlation_range" in result:
        correlation = long_table(result, "correlation_range", "nugget", "effective_units")
        tables["Correlation with distance"] = correlation.dropna()
    finding = " ".join(_components_sentence(result, name) for name in names)
    notes = tuple(inputs.get("explanations", ()))
    unit = inputs.get("distance_unit")
    if unit:
        finding += f" The correlation's range is in {unit}."
    return Summary(finding, tables, tidy, _components_methods(result), notes)


def _components_sentence(result: xr.Dataset, name: str) -> str:
    inputs = record(result, "inputs")
    if "variable" in result.dims:
        own = result.sel(variable=name)
    else:
        own = result
    variance = format_number(own.variance.sum())
    if inputs.get("error", {}).get(name) == "tweedie":
        counts = "amounts"
    else:
        counts = "counts"
    if inputs.get("error", {}).get(name) == "binomial":
        sentence = (
            f"The proportion behind the hits of {name} has mean {format_number(own.natural_mean)}, "
            f"and its logit has variance {variance}"
        )
    elif "mixture_mean" in own:
        return (
            f"The density behind the {counts} of {name} has mean {format_number(own.mixture_mean)} "
            f"and variance {format_number(own.mixture_variance)}, by a nonparametric mixture."
        )
    elif name in inputs.get("error", {}):
        unit = f" per unit of {inputs['effort']}" if inputs["effort"] else ""
        sentence = (
            f"The density behind the {counts} of {name} has mean "
            f"{format_number(own.natural_mean)}{unit}, and its log has variance {variance}"
        )
    elif "stratum" in own.dims:
        sentence = (
            f"Over all the strata, {name} has mean {format_number(own.natural_mean)}. Within them, "
            f"{scale_of(result, name)} has variance {variance}"
        )
    else:
        sentence = (
            f"{scale_of(result, name)} has mean {format_number(own['mean'])} and variance "
            f"{variance}"
        )
    if own.sizes["level"] > 1 and own.variance.sum() > 0:
        level = own.level.values[own.variance.values.argmax()]
        sentence += f", with the largest part ({float(own.share.max()):.0%}) at the {level} level"
    return f"{sentence}."


def _for_averages(result: xr.Dataset) -> str:
    """Say which estimate from counts goes into averages. Stored results may have an older one."""
    if "mixture_mean" in result:
        return (
            "Averages use the nonparametric maximum likelihood estimate of the densities' "
            "distribution instead (Kiefer & Wolfowitz 1956), found by EM on a grid (Laird 1978)."
        ) + (
            (
                " Any effects of occasions and adjustments entered it as expected counts (Clayton "
                "& Kaldor 1987)."
            )
            if record(result, "inputs").get("mixed")
            else ""
        )
    if result.attrs["package_version"] == "0.2.0":
        return "Averages use the outermost variance corrected for the fitted mean, as REML would."
    return (
        "Averages use the adjusted profile likelihood (Cox & Reid 1987), with quadrature at the "
        "innermost level (Liu & Pierce 1994). The adjustment itself uses Laplace's approximation, "
        "which lowers the variance in small surveys: by about 4% with 15 sites of sparse counts."
    )


def _mixed_methods(result: xr.Dataset) -> str:
    inputs = record(result, "inputs")
    names = variable_names(result)
    described = [
        f"{scale_of(result, name)}, with {_ERRORS.get(inputs['error'].get(name), 'normal')} errors"
        + (" of known size" if name in inputs.get("se", ()) else "")
        for name in names
    ]
    sentences = [
        f"A mixed model was fitted to {'; and '.join(described)}. Its random effects, at the "
        f"levels {', '.join(result.level.values)}, were normal"
        + (", with a covariance matrix at each." if len(names) > 1 else ".")
    ]
    fixed = [*filter(None, [inputs.get("strata")]), *inputs.get("adjust", ())]
    if fixed:
        sentences.append(f"It had fixed effects of {' and '.join(fixed)}.")
    if inputs.get("strata_differ"):
        sentences.append("Each stratum had its own variances, which AIC favoured by over 4 units.")
    if "tweedie" in inputs["error"].values():
        sentences.append("The Tweedie density was that of Dunn & Smyth (2005).")
    if inputs["error"]:
        sentences.append(
            "It was fitted by maximum likelihood with Laplace's approximation (Skaug & Fournier "
            "2006)."
        )
        sentences.append(_for_averages(result))
    else:
        sentences.append("It was fitted by REML (Patterson & Thompson 1971).")
    if inputs.get("strata_penalised"):
        sentences.append(
            "The likelihood was penalised by a normal prior, with a standard deviation of 2, on "
            "the logs of the strata's relative standard deviations."
        )
    return " ".join(sentences)


def _components_methods(result: xr.Dataset) -> str:
    inputs = record(result, "inputs")
    sentences = []
    if inputs.get("mixed"):
        return _mixed_methods(result)
    errors = inputs.get("error", {})
    how = {
        "reml": "by REML (Patterson & Thompson 1971)",
        "anova": "by nested ANOVA (Henderson 1953)",
        "sample": "with divisor n",
    }
    if result.sizes["level"] > 1:
        levels = f" at the levels {', '.join(result.level.values)}"
    else:
        levels = ""
    if len(errors) < len(variable_names(result)) and not inputs.get("joint"):
        method = how.get(inputs.get("method", ""), "by a plugin")
        sentences.append(f"Variances were estimated {method}{levels}.")
    for name, error in errors.items():
        sentences.append(
            f"Counts of {name} were taken as {_ERRORS[error]} "
            f"samples of a lognormal density{levels and ' that varies'}{levels}, and fitted by "
            "maximum likelihood with Laplace's approximation (Skaug & Fournier 2006). "
            f"{_for_averages(result)}"
        )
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
        sentences.append(
            f"Correlation among the outermost units was taken to fall exponentially with distance "
            f"in {' and '.join(inputs['position'])}, with a nugget, and the variance allows for it."
        )
        if inputs.get("averaged_as_independent"):
            sentences.append(
                "Averages use the estimates that take the units as independent, and their "
                "intervals allow for the correlation."
            )
        sentences += [f"Distances are in {unit}." for unit in [inputs.get("distance_unit")] if unit]
    return " ".join(sentences)
