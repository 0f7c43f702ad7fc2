"""The terms of the scale transition, as a study's main question, and the checks on them.

``questions.py`` calls ``ask_terms``, which has ``averaging/`` decompose the model's value at the
estimates. For the intervals, ``sampler.py`` then calls ``TermsStatistic.answers`` on each batch of
draws. The rest of the file checks what the terms rest on: the choice among candidates, the range of
the fit, and the shape of the distribution.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.decomposition import choose_averagers, decomposition
from stt_core.averaging.sweeps import Sweep
from stt_core.averaging.terms import Term, compute_terms, input_means, list_terms, term_factors
from stt_core.checks import Check
from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.averager import Averager
from stt_core.interfaces.local_model import LocalModel
from stt_core.interfaces.spatial_variation import SpatialVariation
from stt_core.quantities import Array, Variable, format_number
from stt_core.result import add_warnings, best_method, to_json, with_inputs
from stt_core.study.draws import BEST, Draws
from stt_core.study.estimates import Estimates, Scenario, with_other_variation
from stt_core.study.statistics import Statistic
from stt_core.study.step_warnings import left_out_warning
from stt_core.study.steps import FittedStep
from stt_core.variable_roles import VariableRole, with_companion
from stt_core.variation.distributions import Gamma, Normal
from stt_core.variation.sample import samples_in

_CHANGE_THAT_MATTERS = 0.1  # A choice that moves the transition by this share changes the answer.

# Extrapolation is warned of if more than these shares lie beyond the range of the fit.
_MOST_PATCHES_OUTSIDE = 0.1
_MOST_VARIANCE_OUTSIDE = 0.25

_VALUES_AT_ONCE = 500  # Of a sweep, when the range of the fit is checked.
_RULE_SIZE = 20
_QUANTILE_COUNT = 2000  # These stand for the patches, if a distribution is continuous.


def ask_terms(estimates: Estimates) -> TermsStatistic:
    """Decompose the model's value at the estimates, and check what that rests on."""
    study = estimates.study
    model = _model_for_terms(estimates)
    variation = estimates.variation
    methods = study.averaging.methods
    seed = study.averaging.seed
    result = decomposition(model, variation, methods, seed)

    averagers = choose_averagers(methods or list(result.method.values), variation, seed)
    names = [averager.name for averager in averagers]
    best_averager = averagers[names.index(best_method(result))]
    result = _with_fit_range(result, estimates)
    result = _with_own_values(result, estimates, best_averager)
    passed = list(_checks_passed_by_samples(variation, best_averager))
    if passed:
        result = add_warnings(result, passed)

    over_occasions = variation.over_occasions()
    if over_occasions is not variation:
        total = decomposition(model, over_occasions, methods, seed)
        result = result.assign(total_transition=total.transition.variable)
    result = _with_record_of_study(result, estimates)

    terms = list_terms(model, variation.names)
    statistic = TermsStatistic(result, averagers, terms, study.averaging.keep_draws)
    return attrs.evolve(statistic, result=_with_candidates(statistic, estimates))


def _model_for_terms(estimates: Estimates) -> LocalModel:
    """Return the study's model. Without a multiplier that a question adds, it advances no state."""
    model = estimates.model
    if estimates.dynamic_model is model:
        return model
    varying = estimates.variation.names
    states = {name: Variable(role="density") for name in model.states if name in varying}
    return attrs.evolve(model, time=None, states=(), variables=states | model.variables)


def _with_record_of_study(result: xr.Dataset, estimates: Estimates) -> xr.Dataset:
    """Record the response that a lone fit predicts, and the keys that each question was given."""
    study = estimates.study
    fits = [fitted.declared for fitted in estimates.steps if fitted.is_fit]
    if len(fits) == 1 and not study.model and not fits[0].is_rate:
        result = with_inputs(result, response=fits[0].response)
    keys = {}
    for name, question in study.questions.items():
        keys[question.heading or name] = list(question.given())
    return result.assign_attrs(question_keys=to_json(keys))


@attrs.frozen(eq=False)
class TermsStatistic(Statistic):
    """A decomposition's totals and terms. A rival candidate has NaN for a term that it lacks.

    Attributes:
        averagers: The ways of averaging, in the order of the result's methods.
        terms: The best candidate's terms, in the order that the result has them.
        with_factors: Also draw what the terms are made of, for someone who will use the draws.
    """

    averagers: Sequence[Averager]
    terms: Sequence[Term]
    with_factors: bool = False

    @property
    def asks(self) -> list[str]:
        """The variables that get intervals."""
        names = ["mean_field", "regional", "transition", "contribution"]
        if "total_transition" in self.result:
            names.append("total_transition")
        if self.with_factors:
            names += ["gross_mean_field", "nonlinearity", "variation", "mean"]
        return names

    @property
    def incidental(self) -> list[str]:
        return ["numerical_error"]

    @property
    def vectorised(self) -> bool:
        return all(averager.vectorised for averager in self.averagers)

    def answers(self, scenario: Scenario, rough: bool = True) -> list[Array]:
        """Work out each variable in ``asks``. ``rough`` uses the averagers' quicker forms."""
        model = scenario.model
        variation = scenario.variation
        means = input_means(model, variation, scenario.fixed)
        averagers = [averager.for_draws() if rough else averager for averager in self.averagers]
        shape = (*scenario.batch_shape, *scenario.sweep_shape)
        terms = list_terms(model, variation.names)

        computed = compute_terms(model, variation, averagers, means, shape)
        transition = computed.contribution.sum(axis=1)
        regional = computed.mean_field + transition
        contribution = self._in_result_order(computed.contribution, terms, axis=1)
        arrays = [computed.mean_field, regional, transition, contribution]
        if "total_transition" in self.result:
            total = compute_terms(model, variation.over_occasions(), averagers, means, shape)
            arrays.append(total.contribution.sum(axis=1))
        if self.with_factors:
            arrays.append(computed.gross)
            for factor in term_factors(model, variation, means, shape, variation.names):
                arrays.append(self._in_result_order(factor, terms, axis=0))
            by_input = [means.get(name, np.nan) for name in self.result["variable"].values]
            arrays.append(np.array([np.broadcast_to(mean, shape) for mean in by_input]))

        if not scenario.batch_shape:
            return arrays
        batch_axis = -1 - len(scenario.sweep_shape)
        return [np.moveaxis(array, batch_axis, -1) for array in arrays]

    def _in_result_order(self, values: Array, terms: list[Term], axis: int) -> Array:
        """Reorder an axis from a scenario's terms to the result's, with NaN for any it lacks."""
        if terms == self.terms:
            return values
        gap = values.take([0], axis) * np.nan
        padded = np.concatenate([values, gap], axis)
        indices = [terms.index(term) if term in terms else -1 for term in self.terms]
        return padded.take(indices, axis)

    def conclude(self, result: xr.Dataset, draws: Mapping[str, Draws], level: float) -> xr.Dataset:
        """Add the interval on the transition under each candidate alone."""
        transition = draws["transition"]
        if len(transition.candidates) == 1 or "candidate" not in result.dims:
            return result
        ends = {}
        for name in transition.candidates:
            ends[name] = transition.for_candidate(name).interval(level)
        no_interval = ends[BEST] * np.nan
        rivals = result.candidate.values[1:]
        intervals = [ends.get(name, no_interval) for name in (BEST, *rivals)]
        dims = (*result.candidate_transition.dims, "bound")
        return result.assign(candidate_transition_interval=(dims, intervals))


# The choice among candidates


def _with_candidates(statistic: TermsStatistic, estimates: Estimates) -> xr.Dataset:
    """Return the statistic's result, with the transition under each supported candidate."""
    result = statistic.result
    transition = result.transition
    fitted_names = [fitted.declared.candidate for fitted in estimates.steps if fitted.is_fit]
    best_name = " + ".join(name for name in fitted_names if name) or "best"
    transitions = {best_name: transition.values}
    curves = [best_name]  # The candidates for the model, and not for the variation.
    notes = []
    if estimates.draw_count:
        estimates = estimates.with_samples_as_steps
    for name, rival in estimates.rivals.by_name.items():
        step = estimates.steps[rival.step_index]
        rival_step = rival.estimates.steps[rival.step_index]
        differs_only_in_draws = not step.is_fit and rival_step.variation is step.variation
        if differs_only_in_draws and not estimates.draw_count:
            continue
        try:
            answers = statistic.answers(rival.estimates.scenario(), rough=False)
        except InputError as error:
            notes.append(left_out_warning(name, error))
            continue
        transitions[name] = answers[statistic.asks.index("transition")].reshape(transition.shape)
        if step.is_fit:
            curves.append(name)

    if len(transitions) > 1:
        dims = ("candidate", *transition.dims)
        by_candidate = xr.Variable(dims, list(transitions.values()), transition.attrs)
        result = with_companion(result, VariableRole("candidates", "transition"), by_candidate)
        result = result.assign_coords(candidate=np.array(list(transitions), dtype=str))
        if not estimates.draw_count or estimates.study.averaging.interval_method == "bootstrap":
            notes += _warnings_about_candidates(result.sel(candidate=curves))
    if notes:
        return add_warnings(result, notes)
    return result


def _warnings_about_candidates(result: xr.Dataset) -> Iterator[str]:
    """Warn if supported candidates give different transitions, which no interval spans."""
    transitions = result.candidate_transition.sel(method=best_method(result))
    if not _differ(transitions, transitions.isel(candidate=0)):
        return
    candidates = "; ".join(result.candidate.values)
    if transitions.ndim == 1:
        candidates += f" ({_format_numbers(transitions.values)})"
    yield Check.failed(
        "Model choice",
        f"These candidates fit about as well, and give different transitions: {candidates}. Ask "
        "for intervals by the default method, which span them.",
    )


def _differ(other: xr.DataArray, chosen: xr.DataArray) -> bool:
    """Say whether two transitions differ anywhere by enough to matter."""
    larger = np.maximum(abs(chosen), abs(other))
    return bool((abs(other - chosen) > _CHANGE_THAT_MATTERS * larger).any())


def _format_numbers(values: Any) -> str:
    return ", ".join(format_number(value) for value in np.ravel(values))


# The range of the fit


def _with_fit_range(result: xr.Dataset, estimates: Estimates) -> xr.Dataset:
    """Say what share of the patches lies beyond the data that the curve was fitted to."""
    names = estimates.variation.names
    ranges = _fitted_ranges(estimates.steps, names)
    if not ranges:
        return result
    sweep = Sweep.of(estimates.variation, {})
    shares = np.full((len(names), *sweep.shape), np.nan)
    checks = []
    for name, (low, high) in ranges.items():
        share, is_far = _share_outside(sweep, name, low, high)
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
            prefix = "Up to " if sweep.dims else ""
            message = (
                f"{prefix}{share.max():.0%} of the patches lie outside the {name} of {low:.3g} to "
                f"{high:.3g} that was fitted."
            )
            checks.append(Check.passed("Range of the fit", message))
    result = result.assign(share_outside_fit=(("variable", *sweep.dims), shares))
    return add_warnings(with_inputs(result, fit_range=ranges), checks)


def _fitted_ranges(
    steps: Sequence[FittedStep], names: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """Find, for each varying input, the range that every fit which used it has data in."""
    ranges: dict[str, tuple[float, float]] = {}
    for fitted in steps:
        if not fitted.is_fit:
            continue
        for name in names:
            if name in fitted.declared.predictors:
                low, high = ranges.get(name, (-np.inf, np.inf))
                fit_low, fit_high = fitted.declared.predictors[name]
                ranges[name] = (max(low, fit_low), min(high, fit_high))
    return ranges


def _share_outside(sweep: Sweep, name: str, low: float, high: float) -> tuple[Array, Any]:
    """Return the share of the patches outside a range, and flag where that is enough to matter."""
    shares = np.empty(sweep.shape)
    is_far = np.empty(sweep.shape, bool)
    rounding = 1e-9 * (high - low)
    for place, piece in sweep.pieces(_VALUES_AT_ONCE):
        values, weights = _weighted_patches(piece.variation, name, positive=low >= 0)
        excess = values - np.clip(values, low, high)
        share = np.vecdot(weights, np.abs(excess) > rounding)
        # A short way past the data does no harm, so go by the variance that lies out there too.
        variance = piece.variation.covariance_of(name, name)
        has_much_variance = np.vecdot(weights, excess**2) > _MOST_VARIANCE_OUTSIDE * variance
        shares[place] = share
        is_far[place] = (share > _MOST_PATCHES_OUTSIDE) & has_much_variance
    return shares, is_far


def _weighted_patches(
    variation: SpatialVariation, name: str, positive: bool
) -> tuple[Array, Array]:
    """Return one input's values and weights. With moments only, a gamma or a normal stands in."""
    if not variation.has_distribution:
        mean = variation.mean_of(name)
        family = Gamma if positive and np.all(mean > 0) else Normal
        variation = family(name, mean, variance=variation.covariance_of(name, name))
    rule = variation.rule([name], _RULE_SIZE)
    if rule.exact:
        return rule.points[name], rule.weights
    probabilities = (np.arange(_QUANTILE_COUNT) + 0.5) / _QUANTILE_COUNT
    quantiles = variation.draw([name], probabilities[:, None])[name]
    return quantiles, np.full(_QUANTILE_COUNT, 1 / _QUANTILE_COUNT)


# The shape of the distribution


def _with_own_values(result: xr.Dataset, estimates: Estimates, averager: Averager) -> xr.Dataset:
    """Add the transition over the units' own values, beside that over a named distribution."""
    variation = estimates.variation
    processes = estimates.model.processes
    is_one_scale = all(variation.seen_by(process.name) is variation for process in processes)
    if not is_one_scale or averager.name == "quadratic":
        return result
    surveys = []
    steps = []
    for fitted in estimates.steps:
        if not fitted.is_fit and fitted.declared.own_values:
            surveys.append(fitted)
            fitted = attrs.evolve(fitted, variation=fitted.declared.own_values)
        steps.append(fitted)
    if not surveys:
        return result

    try:
        own_values = with_other_variation(estimates, steps).variation
        with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
            own_terms = decomposition(estimates.model, own_values, averager)
    except InputError:  # Such as a log of an empty patch, which the named distribution never has.
        consequence = "the model is undefined at some of them"
        return add_warnings(result, _misfit_warnings(surveys, consequence))
    over_own_values = own_terms.transition.isel(method=0, drop=True)
    result = result.assign(own_values_transition=over_own_values.variable)
    over_distribution = result.transition.sel(method=averager.name, drop=True)
    if not _differ(over_own_values, over_distribution):
        return result

    gaps = abs(over_own_values - over_distribution)
    worst = gaps.argmax(...) if estimates.sweep.dims else {}
    consequence = (
        f"they give a transition of {_format_numbers(over_own_values.isel(worst))}, "
        f"not {_format_numbers(over_distribution.isel(worst))}"
    )
    return add_warnings(result, _misfit_warnings(surveys, consequence))


def _misfit_warnings(surveys: Sequence[FittedStep], consequence: str) -> Iterator[str]:
    """Warn of each input whose values do not suit the distribution that was named for it."""
    for fitted in surveys:
        for evidence, mend in fitted.declared.misfits:
            yield Check.failed("Distribution", f"{evidence}, and {consequence}. {mend}")


def _checks_passed_by_samples(variation: SpatialVariation, averager: Averager) -> Iterator[Check]:
    """Record what a table of patches has been checked for. Its own notes have any failure."""
    for sample in samples_in(variation):
        names = " and ".join(sample.names)
        yield Check.passed("Counts", f"The values of {names} do not look like small counts.")
        if averager.name != "quadratic":
            message = f"The rows' own values of {names} are used, so no shape is assumed."
            yield Check.passed("Distribution", message)
