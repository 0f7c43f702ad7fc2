"""What a survey tells a study about itself, for the study's checks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from stt_core import Declaration, Joint, SpatialVariation, record
from stt_core.toolkit.distributions import WeightedPatches, correlation_matrix, correlation_of
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.questions import few_units_warnings
from stt_methods.surveys.empirical import with_moments

POOR_FIT = 0.02
"""The p-value at which a distribution is rejected."""


def survey_declaration(
    result: xr.Dataset, variation: SpatialVariation, mend: Callable[[str], str] | None = None
) -> Declaration:
    """Declare a survey from its result. ``mend`` says how to stop assuming a variable's shape."""
    settings = record(result, "inputs")
    is_checked = "distribution_p_value" in result
    is_empirical = settings.get("distribution") == "empirical"
    return Declaration(
        nest=tuple(settings.get("nest", ())),
        own_values=own_values(result, variation) if is_checked else None,
        misfits=list(_misfits(result, variation, mend)) if is_checked else (),
        planning_warnings=few_units_warnings(result.sizes["unit"]) if is_empirical else (),
    )


def own_values(result: xr.Dataset, named: SpatialVariation) -> SpatialVariation:
    """Take the noise out of the units' own means, and give them the correlations of ``named``."""
    names = named.names
    values = result.unit_mean.transpose(..., "unit").values.reshape(len(names), -1)
    is_whole = ~np.isnan(values).any(axis=0)
    values = values[:, is_whole]
    weights = np.asarray(result.get("weight", is_whole), float)[is_whole]
    if values.shape[1] < 3:
        return named
    sd = np.sqrt(np.atleast_1d(result.own_variance.values))
    covariance = correlation_matrix(names, partial(correlation_of, named)) * np.outer(sd, sd)
    weights = weights / weights.sum()
    moved = with_moments(values, weights, values @ weights, covariance)
    return Joint(
        [WeightedPatches(dict(zip(names, moved, strict=True)), weights)], measured=named.measured
    )


def _misfits(
    result: xr.Dataset, variation: SpatialVariation, mend: Callable[[str], str] | None
) -> Iterator[tuple[str, str]]:
    given = record(result, "inputs").get("distribution")
    for name, p_value in zip(variation.names, np.ravel(result.distribution_p_value), strict=True):
        kind = given.get(name) if isinstance(given, dict) else given
        if p_value <= POOR_FIT and kind != "empirical":
            shape = kind.rpartition(":")[2] if kind else "normal on the link scale"
            yield (
                f"The units' own values of {name} do not look {shape} (p = {p_value:.2g})",
                mend(name) if mend else f"Use {format_setting('distribution', 'empirical')}.",
            )
