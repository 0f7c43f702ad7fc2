"""The terms of the scale transition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import xarray as xr

from stt_core.averaging.decomposition import choose_averagers, decomposition
from stt_core.averaging.terms import Term, compute_terms, factors, input_means, list_terms
from stt_core.errors import InputError
from stt_core.interfaces.averager import Averager
from stt_core.quantities import Array, Variable
from stt_core.result import add_warnings, best_method, to_json, with_inputs
from stt_core.study.draws import Draws
from stt_core.study.estimates import Estimates, Scenario, left_out
from stt_core.study.statistic import Statistic
from stt_core.study.support import (
    differing_candidates,
    passed_by_samples,
    with_fit_range,
    with_own_values,
)
from stt_core.variable_roles import VariableRole, with_companion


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
