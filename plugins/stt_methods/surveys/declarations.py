"""What a survey tells a study about itself, for the study's checks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np
import xarray as xr

from stt_core import Declaration, Joint, SpatialVariation, record
from stt_core.toolkit.distributions import WeightedPatches, correlation_matrix, correlation_of
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.questions import few_units_warnings
from stt_methods.surveys.empirical import with_moments

POOR_FIT = 0.02
"""The p-value at which a distribution is rejected."""

_FEWEST_UNITS = 3  # Fewer have no shape of their own.


def short_name(kind: str) -> str:
    """Return the recorded name of a kind of distribution, without any ``module:`` before it."""
    return kind.split(":")[-1]


def _use_empirical(name: str) -> str:
    return f"Use {format_setting('distribution', 'empirical')}."


def survey_declaration(
    result: xr.Dataset,
    variation: SpatialVariation,
    advice_for: Callable[[str], str] = _use_empirical,
) -> Declaration:
    """Make a survey's declaration from its result.

    Args:
        result: The survey's components.
        variation: The variation that they give.
        advice_for: Says how to stop assuming a shape for the variable that it is given.
    """
    inputs = record(result, "inputs")
    declaration = Declaration(nest=tuple(inputs.get("nest", ())))
    if "distribution_p_value" in result:
        own_values = _own_values(result, variation)
        misfits = _misfits(result, variation, advice_for)
        declaration = attrs.evolve(declaration, own_values=own_values, misfits=misfits)
    if inputs.get("distribution") == "empirical":
        warnings = few_units_warnings(result.sizes["unit"])
        declaration = attrs.evolve(declaration, planning_warnings=warnings)
    return declaration


def _own_values(result: xr.Dataset, variation: SpatialVariation) -> SpatialVariation:
    """Return the units' own means, less their noise, and with the correlations of ``variation``."""
    names = variation.names
    values = result.unit_mean.transpose(..., "unit").values.reshape(len(names), -1)
    is_complete = ~np.isnan(values).any(axis=0)
    values = values[:, is_complete]
    unit_count = values.shape[1]
    if unit_count < _FEWEST_UNITS:
        return variation
    if "weight" in result:
        weights = np.asarray(result["weight"], float)[is_complete]
    else:
        weights = np.ones(unit_count)
    weights = weights / weights.sum()
    sd = np.sqrt(np.atleast_1d(result.own_variance.values))
    correlation = correlation_matrix(names, partial(correlation_of, variation))
    moved = with_moments(values, weights, values @ weights, correlation * np.outer(sd, sd))
    patches = WeightedPatches(dict(zip(names, moved, strict=True)), weights)
    return Joint([patches], measured=variation.measured)


def _misfits(
    result: xr.Dataset, variation: SpatialVariation, advice_for: Callable[[str], str]
) -> list[tuple[str, str]]:
    """Return the evidence and the advice for each variable whose distribution is rejected."""
    distribution = record(result, "inputs").get("distribution")
    misfits = []
    for name, p_value in zip(variation.names, np.ravel(result.distribution_p_value), strict=True):
        kind = distribution.get(name) if isinstance(distribution, dict) else distribution
        if p_value <= POOR_FIT and kind != "empirical":
            shape = short_name(kind) if kind else "normal on the link scale"
            evidence = f"The units' own values of {name} do not look {shape} (p = {p_value:.2g})"
            misfits.append((evidence, advice_for(name)))
    return misfits
