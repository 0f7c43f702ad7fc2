"""Checks on what a decomposition rests on: the curve, the range of its data, the distribution."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.decomposition import decomposition
from stt_core.averaging.sweeps import Sweep
from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.averager import Averager
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Array, format_number
from stt_core.result import add_warnings, best_method, with_inputs
from stt_core.study.estimates import Estimates
from stt_core.study.steps import FittedStep
from stt_core.variation.distributions import Gamma, Normal
from stt_core.variation.sample import samples_in

_MATTERS = 0.1  # A choice that moves the transition by this fraction changes the answer.


def differing_candidates(result: xr.Dataset) -> Iterator[str]:
    """Warn if supported candidates give different transitions, and no interval spans them."""
    transitions = result.candidate_transition.sel(method=best_method(result))
    if _differ(transitions, transitions.isel(candidate=0)):
        if transitions.ndim == 1:
            values = f" ({', '.join(map(format_number, transitions.values))})"
        else:
            values = ""
        yield (
            Check.failed(
                "Model choice",
                "These candidates fit about as well, and give different transitions: "
                f"{'; '.join(result.candidate.values)}{values}. Ask for intervals by the default "
                "method, which span them.",
            )
        )


def _differ(other: xr.DataArray, chosen: xr.DataArray) -> bool:
    return bool((abs(other - chosen) > _MATTERS * np.maximum(abs(chosen), abs(other))).any())


def with_fit_range(result: xr.Dataset, estimates: Estimates) -> xr.Dataset:
    """Say what share of the patches lies beyond the data that the curve was fitted to."""
    ranges = _fitted_ranges(estimates.steps, estimates.variation.names)
    if not ranges:
        return result
    sweep = Sweep.of(estimates.variation, {})
    names = estimates.variation.names
    shares = np.full((len(names), *sweep.shape), np.nan)
    checks = []
    for name, (low, high) in ranges.items():
        share, is_far = _outside(sweep, name, low, high)
        shares[names.index(name)] = share
        if is_far.any():
            warning = Check.failed(
                "Range of the fit",
                f"{share[is_far][0]:.0%} of the patches lie outside the range of {name} that the "
                f"curve was fitted to ({low:.4g} to {high:.4g}), so the transition rests on "
                "extrapolation. Fit over a wider range, and offer other candidate curves.",
                kind=f"extrapolation in {name}",
            )
            checks += sweep.warning(is_far, warning)
        else:
            checks.append(
                Check.passed(
                    "Range of the fit",
                    f"{'Up to ' if sweep.dims else ''}{share.max():.0%} of the patches lie outside "
                    f"the {name} of {low:.3g} to {high:.3g} that was fitted.",
                )
            )
    result = result.assign(share_outside_fit=(("variable", *sweep.dims), shares))
    return add_warnings(with_inputs(result, fit_range=ranges), checks)


def _outside(sweep: Sweep, name: str, low: float, high: float) -> tuple[Array, Any]:
    """Give the share of the patches outside a range, and flag where that is enough to matter."""
    share = np.empty(sweep.shape)
    is_far = np.empty(sweep.shape, bool)
    for place, piece in sweep.pieces(500):
        values, weights = _patches(piece.variation, name, positive=low >= 0)
        beyond = values - np.clip(values, low, high)
        outside = np.vecdot(weights, np.abs(beyond) > 1e-9 * (high - low))
        # A short way past the data does no harm, so go by the variance that lies out there.
        variance = piece.variation.covariance_of(name, name)
        share[place] = outside
        is_far[place] = (outside > 0.1) & (np.vecdot(weights, beyond**2) > 0.25 * variance)
    return share, is_far


def _fitted_ranges(
    steps: Sequence[FittedStep], names: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """Find, for each varying input, the range that every fit which used it has data in."""
    ranges: dict[str, tuple[float, float]] = {}
    for predictors in (fitted.declared.predictors for fitted in steps if fitted.is_fit):
        for name in names:
            if name in predictors:
                low, high = ranges.get(name, (-np.inf, np.inf))
                ranges[name] = max(low, predictors[name][0]), min(high, predictors[name][1])
    return ranges


def _patches(variation: SpatialVariation, name: str, positive: bool) -> tuple[Array, Array]:
    """Weighted values of one input. With moments only, a gamma or a normal shape stands in."""
    if not variation.has_distribution:
        mean = variation.mean_of(name)
        family = Gamma if positive and np.all(mean > 0) else Normal
        variation = family(name, mean, variance=variation.covariance_of(name, name))
    rule = variation.rule([name], 20)
    if rule.exact:
        return rule.points[name], rule.weights
    uniforms = (np.arange(2000) + 0.5) / 2000
    return variation.draw([name], uniforms[:, None])[name], np.full(2000, 1 / 2000)


def with_own_values(result: xr.Dataset, estimates: Estimates, averager: Averager) -> xr.Dataset:
    """Add the transition over the units' own values, beside that over a named distribution."""
    variation = estimates.variation
    steps = estimates.steps
    is_one_scale = all(variation.seen_by(p.name) is variation for p in estimates.model.processes)
    if not is_one_scale or averager.name == "quadratic":
        return result
    checked = {
        at: one for at, one in enumerate(steps) if not one.is_fit and one.declared.own_values
    }
    if not checked:
        return result
    own_steps = [
        attrs.evolve(one, variation=one.declared.own_values) if at in checked else one
        for at, one in enumerate(steps)
    ]
    try:
        own = attrs.evolve(estimates, steps=tuple(own_steps)).variation_from(estimates.parts)
        with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
            own_terms = decomposition(estimates.model, own, averager)
    except InputError:  # Such as a log of an empty patch, which the named distribution never has.
        return add_warnings(result, _misfits(checked, "the model is undefined at some of them"))
    own_transition = own_terms.transition.isel(method=0, drop=True)
    result = result.assign(own_values_transition=own_transition.variable)
    named = result.transition.sel(method=averager.name, drop=True)
    if not _differ(own_transition, named):
        return result
    gaps = abs(own_transition - named)
    worst = gaps.argmax(...) if estimates.sweep.dims else {}
    own_transition = own_transition.isel(worst)
    named = named.isel(worst)
    ours, theirs = (", ".join(map(format_number, np.ravel(one))) for one in (own_transition, named))
    return add_warnings(
        result, _misfits(checked, f"they give a transition of {ours}, not {theirs}")
    )


def _misfits(checked: Mapping[int, FittedStep], consequence: str) -> Iterator[str]:
    for fitted in checked.values():
        for evidence, mend in fitted.declared.misfits:
            yield Check.failed("Distribution", f"{evidence}, and {consequence}. {mend}")


def passed_by_samples(variation: SpatialVariation, averager: Averager) -> Iterator[Check]:
    """Record what a table of patches has been checked for. Its own notes have any failure."""
    for sample in samples_in(variation):
        names = " and ".join(sample.names)
        yield Check.passed("Counts", f"The values of {names} do not look like small counts.")
        if averager.name != "quadratic":
            said = f"The rows' own values of {names} are used, so no shape is assumed."
            yield Check.passed("Distribution", said)
