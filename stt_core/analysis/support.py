"""What a decomposition rests on: the choice of curve, the range of its data, the distribution."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from stt_core.analysis.pipeline import Pipeline
from stt_core.analysis.steps import Stage, numbers_of
from stt_core.averaging.decomposition import decomposition
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.estimation.readback import own_distribution
from stt_core.interfaces import Averager, SpatialVariation
from stt_core.quantities import Array, figure
from stt_core.result import add_warnings, best_method, record, swept_dimensions, with_inputs
from stt_core.variation.distributions import Gamma, Normal
from stt_core.variation.joint import joined

_MATTERS = 0.1  # A choice that moves the transition by this fraction changes the answer.
_POOR_FIT = 0.02


def with_candidates(result: xr.Dataset, best: str, rivals: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Add the transition under each supported candidate, and let the intervals span them all."""
    every = {best: result, **rivals}
    spans = all("transition_interval" in one for one in every.values())
    names = xr.Variable("candidate", np.array(list(every), dtype=str))
    for suffix in ("", "_interval") if spans else ("",):
        parts = [one[f"transition{suffix}"] for one in every.values()]
        result = result.assign({f"candidate_transition{suffix}": xr.concat(parts, "candidate")})
    result = result.assign_coords(candidate=names)
    if spans:
        for name in ("mean_field", "regional", "transition", "contribution"):
            key = f"{name}_interval"
            result[key] = _envelope(result[key], [one[key] for one in rivals.values()])
        return result
    transitions = result.candidate_transition.sel(method=best_method(result))
    if not _differ(transitions, transitions.isel(candidate=0)):
        return result
    values = ""
    if transitions.ndim == 1:
        values = f" ({', '.join(map(figure, transitions.values))})"
    return add_warnings(
        result,
        [
            f"These candidates fit about as well, and give different transitions: "
            f"{'; '.join(every)}{values}. Ask for intervals by the default method, which span them."
        ],
    )


def _envelope(interval: xr.DataArray, others: Sequence[xr.DataArray]) -> xr.DataArray:
    """The widest ends. A term that another candidate does not have is left as it is."""
    ends = np.array([one.reindex_like(interval).values for one in (interval, *others)])
    widest = np.stack([np.nanmin(ends[..., 0], axis=0), np.nanmax(ends[..., 1], axis=0)], axis=-1)
    return interval.copy(data=widest)


def _differ(other: xr.DataArray, chosen: xr.DataArray) -> bool:
    return bool((abs(other - chosen) > _MATTERS * np.maximum(abs(chosen), abs(other))).any())


def with_fit_range(result: xr.Dataset, pipeline: Pipeline) -> xr.Dataset:
    """Say what share of the patches lies beyond the data that the curve was fitted to."""
    ranges = _fitted_ranges(pipeline.stages, pipeline.variation.names)
    swept = {name for name in ranges if np.ndim(pipeline.variation.covariance_of(name, name))}
    swept |= {name for name in ranges if np.ndim(pipeline.variation.mean_of(name))}
    if not ranges or swept:
        return result
    shares, notes = dict.fromkeys(pipeline.variation.names, np.nan), []
    for name, (low, high) in ranges.items():
        values, weights = _patches(pipeline.variation, name, positive=low >= 0)
        beyond = values - np.clip(values, low, high)
        shares[name] = float(weights @ (np.abs(beyond) > 1e-9 * (high - low)))
        # A short way past the data does no harm, so go by the variance that lies out there.
        variance = float(pipeline.variation.covariance_of(name, name))
        if shares[name] > 0.1 and weights @ beyond**2 > 0.25 * variance:
            notes.append(
                f"{shares[name]:.0%} of the patches lie outside the range of {name} that the curve "
                f"was fitted to ({low:.4g} to {high:.4g}), so the transition rests on "
                "extrapolation. Fit over a wider range, and offer other candidate curves."
            )
    result = result.assign(share_outside_fit=("variable", list(shares.values())))
    return add_warnings(with_inputs(result, fit_range=ranges), notes)


def _fitted_ranges(stages: Sequence[Stage], names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """For each varying input, the range that every fit which used it has data in."""
    ranges: dict[str, tuple[float, float]] = {}
    for fit in (stage.finding.result for stage in stages if stage.is_fit):
        for name in names:
            if "predictor" in fit and name in fit["variable"]:
                values = fit.predictor.sel(variable=name).values
                low, high = ranges.get(name, (-np.inf, np.inf))
                ranges[name] = max(low, float(values.min())), min(high, float(values.max()))
    return ranges


def _patches(variation: SpatialVariation, name: str, positive: bool) -> tuple[Array, Array]:
    """Weighted values of one input. With moments only, a gamma or a normal shape stands in."""
    if not variation.has_distribution:
        mean = variation.mean_of(name)
        family = Gamma if positive and mean > 0 else Normal
        variation = family(name, mean, variance=variation.covariance_of(name, name))
    rule = variation.rule([name], 20)
    if rule.exact:
        return rule.points[name], rule.weights
    uniforms = (np.arange(2000) + 0.5) / 2000
    return variation.draw([name], uniforms[:, None])[name], np.full(2000, 1 / 2000)


def with_own_values(result: xr.Dataset, pipeline: Pipeline, averager: Averager) -> xr.Dataset:
    """Add the transition over the units' own values, beside that over a named distribution."""
    checked = [s for s in pipeline.stages if "distribution_p_value" in s.finding.result]
    variation = pipeline.variation
    is_one_scale = all(variation.seen_by(p.name) is variation for p in pipeline.model.processes)
    if not checked or not is_one_scale or averager.name == "quadratic" or swept_dimensions(result):
        return result
    parts = list(pipeline.known)
    try:
        for stage in pipeline.stages:
            part = stage.finding.variation(numbers_of(stage.finding))
            if part is not None:
                own = own_distribution(stage.finding.result, part) if stage in checked else None
                parts.append((own or part).bind(pipeline.model))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ScaleTransitionWarning)
            own_terms = decomposition(pipeline.model, joined(parts), averager)
    except InputError:  # Such as a log of an empty patch, which the named distribution never has.
        return add_warnings(result, _misfits(checked, "the model is undefined at some of them"))
    own_transition = own_terms.transition.isel(method=0, drop=True)
    result = result.assign(own_values_transition=own_transition.variable)
    named = result.transition.sel(method=averager.name, drop=True)
    if not _differ(own_transition, named):
        return result
    ours, theirs = (", ".join(map(figure, np.ravel(one))) for one in (own_transition, named))
    return add_warnings(
        result, _misfits(checked, f"they give a transition of {ours}, not {theirs}")
    )


def _misfits(stages: Sequence[Stage], consequence: str) -> Iterator[str]:
    for found in (stage.finding.result for stage in stages):
        inputs = record(found, "inputs")
        for name, p_value in zip(
            inputs["columns"], np.ravel(found.distribution_p_value), strict=True
        ):
            if p_value <= _POOR_FIT:
                kind = inputs["distribution"]
                kind = kind[name] if isinstance(kind, dict) else kind
                assumes = inputs["error"].get(name) or inputs["transform"].get(name)
                yield (
                    f"The units' own values of {name} do not look "
                    f"{'lognormal' if kind == 'empirical' else kind.rpartition(':')[2]} "
                    f'(p = {p_value:.2g}), and {consequence}. Use distribution = "empirical"'
                    + (", with no error or transform." if assumes else ".")
                )
