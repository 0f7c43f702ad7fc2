"""A fit in words and tables.

Fits of Taylor's law and of latent variation have this layout too. Their results record other
inputs, so the text depends on which inputs a result has.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from stt_core import Summary, record
from stt_core.toolkit.formatting import decimals_for, format_number, format_rounded
from stt_registry.toolkit.summaries import format_with_interval, interval_of, long_table

_MOST_ESTIMATES_IN_TEXT = 12
_ESTIMATE_COLUMNS = ("estimate", "std_error", "naive_estimate")
_LIKELIHOOD_COLUMNS = (
    "parameter_count",
    "log_likelihood",
    "aic",
    "delta_aic",
    "aic_weight",
    "aicc",
    "aicc_weight",
)


def summarise_fit(result: xr.Dataset) -> Summary:
    """Return a fit's finding, its tables, and a paragraph of methods."""
    inputs = record(result, "inputs")
    # A candidate has no row for the parameters that only other candidates have.
    tables = {
        "Estimates": long_table(result, *_ESTIMATE_COLUMNS).dropna(subset="estimate"),
        "Likelihood": long_table(result, *_LIKELIHOOD_COLUMNS, "residual_sd"),
    }
    if "label" in result.dims:
        tables["By label"] = long_table(result, "label_log_likelihood", "label_residual_sd")
    tidy = long_table(result, *_ESTIMATE_COLUMNS, *_LIKELIHOOD_COLUMNS).dropna(subset="estimate")
    methods = _estimation_sentences(result, inputs) + _uncertainty_sentences(result, inputs)
    return Summary(_finding(result, inputs), tables, tidy, " ".join(methods), _column_notes(inputs))


def _tests_constant_cv(result: xr.Dataset, inputs: Mapping[str, Any]) -> bool:
    """Say whether this is Taylor's law among a study's groups, with its test of constant CV."""
    return "constant_cv_p_value" in result and "of" in inputs


def _finding(result: xr.Dataset, inputs: Mapping[str, Any]) -> str:
    """Return a sentence or two on what was found."""
    if _tests_constant_cv(result, inputs):
        return _constant_cv_finding(result, inputs)
    best = result.isel(model=0) if "model" in result.dims else result
    estimates = _estimates_in_words(best)
    if "taylor" in inputs:
        return f"Taylor's law, variance = a × mean^b, has {estimates}."

    candidate_count = result.sizes.get("model", 1)
    if candidate_count > 1:
        runner_up = result.isel(model=1)
        finding = (
            f"The best of {candidate_count} models is {best.model.item()}, ahead of "
            f"{runner_up.model.item()} by {float(runner_up.delta_aic):.1f} AIC units, with "
            f"{estimates}."
        )
    else:
        finding = f"The estimates are {estimates}."
    if inputs.get("calibration"):
        finding += f" They allow for error in {inputs['calibration']['variable']}."
    if inputs.get("simex"):
        finding += f" They are corrected by SIMEX for error in {inputs['simex']['variable']}."
    return finding


def _constant_cv_finding(result: xr.Dataset, inputs: Mapping[str, Any]) -> str:
    """Return the power in Taylor's law, and whether a power of 2 fits."""
    power = format_with_interval(result.sel(parameter="b"), "estimate")
    p_value = float(result.constant_cv_p_value)
    verdict = "does not fit" if p_value < 1 - inputs["level"] else "fits"
    return (
        f"The spatial variance of {inputs['of']} goes as its mean to the power {power}. Constant "
        f"CV, which is a power of 2, {verdict} (p = {p_value:.2g})."
    )


def _estimates_in_words(candidate: xr.Dataset) -> str:
    """List a candidate's first few estimates, each rounded to suit its interval."""
    names = candidate.estimate.dropna("parameter").parameter.values
    equations = []
    for name in names[:_MOST_ESTIMATES_IN_TEXT]:
        parameter = candidate.sel(parameter=name)
        low, high = interval_of(parameter, "estimate")
        decimals = decimals_for(low, high, parameter.estimate)
        equations.append(f"{name} = {format_rounded(parameter.estimate, decimals)}")
    text = ", ".join(equations)
    if len(names) > _MOST_ESTIMATES_IN_TEXT:
        text += f", and {len(names) - _MOST_ESTIMATES_IN_TEXT} more in the table"
    return text


def _estimation_sentences(result: xr.Dataset, inputs: Mapping[str, Any]) -> list[str]:
    """Say how the models were fitted and ranked."""
    sentences = []
    if "error" in inputs:
        kind_of_rows = "patch means" if inputs.get("replicates") else "rows"
        sentences.append(
            f"Parameters were estimated by maximum likelihood with {inputs['error']} errors, "
            f"from {inputs.get('rows')} {kind_of_rows}."
        )
    if "taylor" in inputs:
        sentences.append(
            f"Taylor's law, variance = a × mean^b, was fitted to the logs among {inputs['taylor']} "
            "units (Taylor 1961)."
        )
    if "latent" in inputs:
        sentences.append(f"In the model, {inputs['latent']}.")
    if inputs.get("duration"):
        sentences.append("The rate was integrated from each initial density.")
    if len(inputs.get("fitted_apart", ())) > 1:
        sentences.append(
            "Labels that share no parameter were fitted apart, each with its own error variance."
        )
    if "model" in result.dims:
        sentences.append("Candidates were ranked by AIC (Burnham & Anderson 2002).")
    return sentences


def _uncertainty_sentences(result: xr.Dataset, inputs: Mapping[str, Any]) -> list[str]:
    """Say how errors in the predictors were allowed for, and how the intervals were made."""
    sentences = []
    calibration = inputs.get("calibration")
    if calibration:
        sentences.append(
            f"Regression calibration (Carroll et al. 2006) allowed for {calibration['error']} "
            f"error in {calibration['variable']}, with variance "
            f"{format_number(calibration['variance'])}. The parameters' own intervals take that "
            "calibration as known."
        )
    simex = inputs.get("simex")
    level = inputs.get("level")
    if simex:
        sentences.append(
            f"The best model was corrected by SIMEX (Cook & Stefanski 1994) for {simex['error']} "
            f"error in {simex['variable']}, with variance {format_number(simex['variance'])} and a "
            "quadratic extrapolation; its intervals are Wald's, and the AICs are those before the "
            "correction."
        )
    elif level and "taylor" not in inputs:
        sentences.append(
            f"Parameter intervals are {level * 100:g}% profile-likelihood intervals (Bates & Watts "
            "1988)."
        )
    if _tests_constant_cv(result, inputs):
        sentences.append(
            "The errors of each group's mean and variance were allowed for (Fuller 1987)."
        )
    return sentences


def _column_notes(inputs: Mapping[str, Any]) -> tuple[str, ...]:
    """Return a note on which column each input was read from, if there are any."""
    sources = []
    for key, column in inputs.get("columns", {}).items():
        name = key.strip("()")  # The key of a role, such as the response, is in brackets.
        sources.append(f"{name} from {column}")
    if not sources:
        return ()
    return (f"Read from the table: {', '.join(sources)}.",)
