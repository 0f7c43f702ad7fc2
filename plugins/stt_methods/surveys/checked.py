"""What a survey's counts and its distribution have been checked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stt_core import Check, record
from stt_core.toolkit import add_warnings
from stt_methods.surveys.labels import variable_names


def with_checks(result: xr.Dataset) -> xr.Dataset:
    """Record the checks that ran. Where one failed, its warning stands in the place of these."""
    inputs = record(result, "inputs")
    errors = inputs.get("error") or {}
    checks = [
        Check.passed(
            "Counts",
            f"{name} has {errors[name]} errors, whose noise is taken out."
            if name in errors
            else f"The values of {name} are taken as measurements, and not as counts.",
        )
        for name in variable_names(result)
    ]
    return add_warnings(result, [*checks, _shape(result, inputs)])


def _shape(result: xr.Dataset, inputs: Mapping[str, Any]) -> Check:
    topic, given = "Distribution", inputs.get("distribution")
    p_values = [p for p in np.ravel(result.get("distribution_p_value", ())) if not np.isnan(p)]
    kinds = dict.fromkeys(given.values() if isinstance(given, dict) else filter(None, [given]))
    named = " and ".join(kind.rpartition(":")[2] for kind in kinds if kind != "empirical")
    if "mixture_mean" in result:
        return Check.passed(
            topic, "The counts have a nonparametric mixture, so no shape is assumed."
        )
    if p_values:
        shape = named or ("normal on the link scale" if inputs.get("mixed") else "lognormal")
        tested = f"and tested on the units' own values (p = {min(p_values):.2g})"
        return Check.passed(topic, f"Taken as {shape}, {tested}.")
    if inputs.get("mixed") and any(inputs["transform"].values()):
        said = "Taken as normal on the link scale. The mean was checked, but not the shape."
        return Check(topic, "not checked", said)
    if named:
        return Check(topic, "not checked", f"Taken as {named}. Too few units to test that.")
    if given:
        return Check.passed(topic, "The units' own values are used, so no shape is assumed.")
    return Check(topic, "not checked", "None is named, so the terms are quadratic.")
