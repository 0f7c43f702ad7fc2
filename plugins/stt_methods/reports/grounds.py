"""What a study's finding rests on, and which of its checks passed."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from stt_core import record
from stt_core.toolkit import lines

# How each check's warnings are known.
_WARNINGS = {
    "Counts": r"small counts|counts so sparse|errors allow, which|clumping of",
    "Units": r"too narrow|as independent, and so|next one's|only two|further apart|are crossed",
    "Distribution": r"own values of .* do not look|does not describe them|heavy tail|alone makes",
    "Model choice": r"fits? about as well|Check that the two have the same form",
    "Range of the fit": r"rests on extrapolation",
}


class Ground(NamedTuple):
    """``outcome`` is ``passed``, ``warning`` or ``not checked``."""

    topic: str
    outcome: str
    text: str


def grounds(parts: Mapping[str, xr.Dataset]) -> list[Ground]:
    """List the checks on a decomposition of data. Any other result has none."""
    main = parts.get("result")
    if main is None or main.attrs.get("layout") != "decomposition" or "groups" in main.attrs:
        return []
    surveys, fits = (
        [p for p in parts.values() if p.attrs.get("layout") == kind]
        for kind in ("components", "fit")
    )
    inputs = record(main, "inputs")
    if not (surveys or fits or "table" in inputs.get("variation", {})):
        return []
    found = zip(_WARNINGS.items(), _descriptions(main, surveys, fits), strict=True)
    said = " ".join(lines(main, "warnings"))
    return [
        Ground(
            topic,
            "warning" if re.search(words, said) else "passed" if is_checked else "not checked",
            text,
        )
        for (topic, words), (is_checked, text) in found
    ]


def _descriptions(
    main: xr.Dataset, surveys: Sequence[xr.Dataset], fits: Sequence[xr.Dataset]
) -> Iterator[tuple[bool, str]]:
    """Say of each topic in turn whether it could be checked, and what was found."""
    inputs, records = record(main, "inputs"), [record(survey, "inputs") for survey in surveys]
    errors = {name: kind for one in records for name, kind in (one.get("error") or {}).items()}
    has_table = bool(surveys) or "table" in inputs.get("variation", {})
    counts = "; ".join(
        f"{name} has {kind} errors, whose noise is taken out" for name, kind in errors.items()
    )
    yield has_table, f"{counts}." if counts else "The values are taken as measurements, not counts."

    units = dict.fromkeys(
        f"{u['count']} {u['unit']} units" for u in inputs.get("intervals", {}).get("units", ())
    )
    yield (
        bool(units),
        f"The intervals rest on {' and '.join(units)}."
        if units
        else "No interval rests on a table.",
    )

    p_values = [
        p for one in surveys for p in np.ravel(one.get("distribution_p_value", ())) if p == p
    ]
    kinds = [one["distribution"] for one in records if one.get("distribution")]
    named = [v for kind in kinds for v in (kind.values() if isinstance(kind, dict) else [kind])]
    named = [kind.rpartition(":")[2] for kind in dict.fromkeys(named) if kind != "empirical"]
    is_modelled = any(one.get("mixed") and any(one["transform"].values()) for one in records)
    if any("mixture_mean" in one for one in surveys):
        yield True, "A nonparametric mixture is used for the counts, so no shape is assumed."
    elif is_modelled:
        shape = (
            f"and so was the shape (p = {min(p_values):.2g})" if p_values else "but not the shape"
        )
        yield True, f"Effects are normal on the link scale. The mean was checked, {shape}."
    elif p_values:
        yield (
            True,
            f"Taken as {' and '.join(named) or 'lognormal'}, and tested on the units' own values "
            f"(p = {min(p_values):.2g}).",
        )
    elif named:
        yield False, f"Taken as {' and '.join(named)}. There are too few units to test that."
    elif "exact" in main.method and has_table:
        yield True, "The units' own values are used, so no shape is assumed."
    else:
        yield (
            False,
            "As given." if "exact" in main.method else "None is named, so the terms are quadratic.",
        )

    ranked = [fit for fit in fits if fit.sizes.get("model", 1) > 1]
    choices = [
        f"{fit.model.values[0]} is the best of {fit.sizes['model']}, by "
        f"{float(fit.delta_aic[1]):.1f} AIC units"
        for fit in ranked
    ]
    spans = " The intervals span the close ones." if inputs.get("candidates_spanned") else ""
    yield (
        bool(ranked),
        f"{'; '.join(choices)}.{spans}" if ranked else "Only one form of the model was tried.",
    )

    ranges = [
        f"{float(main.share_outside_fit.sel(variable=name)):.0%} of the patches lie outside the "
        f"{name} of {low:.3g} to {high:.3g} that was fitted"
        for name, (low, high) in inputs.get("fit_range", {}).items()
    ]
    yield bool(ranges), f"{'; '.join(ranges)}." if ranges else "The curve was not fitted here."
