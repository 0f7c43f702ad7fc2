"""The terms of the scale transition, and the checks on what they rest on."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.decomposition import choose_averagers, decomposition
from stt_core.averaging.sweeps import Sweep
from stt_core.averaging.terms import Term, compute_terms, factors, input_means, list_terms
from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.averager import Averager
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Array, Variable, format_number
from stt_core.result import add_warnings, best_method, to_json, with_inputs
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates, Scenario, left_out
from stt_core.study.statistics import Statistic
from stt_core.study.steps import FittedStep
from stt_core.variable_roles import VariableRole, with_companion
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


def ask_terms(estimates: Estimates) -> TermsStatistic:
    """Decompose the model's value, and check what that rests on."""
    study = estimates.study
    model = estimates.model
    variation = estimates.variation
    methods = study.averaging.methods
    seed = study.averaging.seed
    if estimates.dynamic_model is not model:  # Without its multiplier, it advances no state.
        states = {
            name: Variable(role="density") for name in model.states if name in variation.names
        }
        model = attrs.evolve(model, time=None, states=(), variables=states | model.variables)
    result = decomposition(model, variation, methods, seed)
    averagers = choose_averagers(methods or list(result.method.values), variation, seed)
    best = next(one for one in averagers if one.name == best_method(result))
    result = with_own_values(with_fit_range(result, estimates), estimates, best)
    passed = list(passed_by_samples(variation, best))
    if passed:
        result = add_warnings(result, passed)
    total = variation.over_occasions()
    if total is not variation:
        whole = decomposition(model, total, methods, seed)
        result = result.assign(total_transition=whole.transition.variable)
    fits = [fitted.declared for fitted in estimates.steps if fitted.is_fit]
    if len(fits) == 1 and not study.model and not fits[0].is_rate:
        result = with_inputs(result, response=fits[0].response)
    stated = {asked.heading or name: list(asked.given()) for name, asked in study.questions.items()}
    result = result.assign_attrs(question_keys=to_json(stated))
    terms = list_terms(model, variation.names)
    statistic = TermsStatistic(result, averagers, terms, study.averaging.keep_draws)
    return attrs.evolve(statistic, result=_with_candidates(statistic, estimates))


def _with_candidates(statistic: TermsStatistic, estimates: Estimates) -> xr.Dataset:
    """Add the transition under each supported candidate."""
    result = statistic.result
    transition = statistic.result.transition
    notes = []
    names = [fitted.declared.candidate for fitted in estimates.steps if fitted.is_fit]
    best = " + ".join(filter(None, names)) or "best"
    found = {best: transition.values}
    curves = [best]
    if estimates.draw_count:
        estimates = estimates.with_samples_as_steps
    for name, (at, rival) in estimates.rivals[0].items():
        own = estimates.steps[at]
        other = rival.steps[at]
        if other.variation is own.variation and not (own.is_fit or estimates.draw_count):
            continue  # This rival differs only in its draws.
        try:
            found[name] = statistic.answers(rival.scenario(), rough=False)[2].reshape(
                transition.shape
            )
        except InputError as error:
            notes.append(left_out(name, error))
        else:
            curves += [name] * own.is_fit
    if len(found) > 1:
        every = xr.Variable(("candidate", *transition.dims), list(found.values()), transition.attrs)
        result = with_companion(result, VariableRole("candidates", "transition"), every)
        result = result.assign_coords(candidate=np.array(list(found), dtype=str))
        if not estimates.draw_count or estimates.study.averaging.interval_method == "bootstrap":
            notes += differing_candidates(result.sel(candidate=curves))
    if notes:
        return add_warnings(result, notes)
    return result


def _in_order(values: Array, own: list[Term], wanted: Sequence[Term], axis: int = 0) -> Array:
    if own == wanted:
        return values
    padded = np.concatenate([values, values.take([0], axis) * np.nan], axis)
    return padded.take([own.index(one) if one in own else -1 for one in wanted], axis)


@attrs.frozen(eq=False)
class TermsStatistic(Statistic):
    """A decomposition's totals and terms. A rival candidate has NaN for a term that it lacks.

    Attributes:
        with_factors: Also draw what the terms are made of, for someone who will use the draws.
    """

    averagers: Sequence[Averager]
    terms: Sequence[Term]
    with_factors: bool = False

    @property
    def asks(self) -> list[str]:
        if "total_transition" in self.result:
            total = ["total_transition"]
        else:
            total = []
        more = ["gross_mean_field", "nonlinearity", "variation", "mean"] * self.with_factors
        return ["mean_field", "regional", "transition", "contribution", *total, *more]

    @property
    def incidental(self) -> list[str]:
        return ["numerical_error"]

    @property
    def vectorised(self) -> bool:
        return all(averager.vectorised for averager in self.averagers)

    def answers(self, scenario: Scenario, rough: bool = True) -> list[Array]:
        model = scenario.model
        variation = scenario.variation
        batch = scenario.batch
        means = input_means(model, variation, scenario.fixed)
        averagers = [one.for_draws() if rough else one for one in self.averagers]
        shape = (*batch, *scenario.sweep)
        own = list_terms(model, variation.names)
        found = compute_terms(model, variation, averagers, means, shape)
        transition = found.contribution.sum(axis=1)
        arrays = [found.mean_field, found.mean_field + transition, transition]
        arrays.append(_in_order(found.contribution, own, self.terms, axis=1))
        if "total_transition" in self.result:
            total = compute_terms(model, variation.over_occasions(), averagers, means, shape)
            arrays.append(total.contribution.sum(axis=1))
        if self.with_factors:
            both = factors(model, variation, means, shape, variation.names)
            arrays += [found.gross, *(_in_order(one, own, self.terms) for one in both)]
            wanted = (means.get(name, np.nan) for name in self.result["variable"].values)
            arrays.append(np.array([np.broadcast_to(mean, shape) for mean in wanted]))
        return [np.moveaxis(a, -1 - len(scenario.sweep), -1) if batch else a for a in arrays]

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        own = draws["transition"]
        if len(own.candidates) == 1 or "candidate" not in result.dims:
            return result
        ends = {name: own.under(name).interval(level) for name in own.candidates}
        names = ["", *result.candidate.values[1:]]
        each = [ends.get(name, ends[""] * np.nan) for name in names]
        return result.assign(
            candidate_transition_interval=((*result.candidate_transition.dims, "bound"), each)
        )
