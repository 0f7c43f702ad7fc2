"""Giving a study's answers their intervals, in the same way for every question."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.checks import Check
from stt_core.errors import InputError
from stt_core.numerics.bootstrap import plotting_positions
from stt_core.quantities import BOUNDS, Array
from stt_core.result import add_citations, add_warnings, with_inputs
from stt_core.study.drawing import BLOWN_UP, Sampled, Sampler, resampled_designs, stream_of
from stt_core.study.draws import Draws, central_interval
from stt_core.study.estimates import Estimates, left_out
from stt_core.study.statistics import Statistic
from stt_core.variable_roles import (
    VariableRole,
    companion,
    require_free_name,
    with_companion,
    with_roles,
)


@attrs.frozen(eq=False)
class Answer:
    """A result, and the draws of each of its variables that has an interval."""

    result: xr.Dataset
    draws: Mapping[str, Draws] = attrs.field(factory=dict)


def answer_with_intervals(
    estimates: Estimates, statistics: Sequence[Statistic], count: int, most_rows: int = 0
) -> list[Answer]:
    """Give each number an ``_interval``, and each yes or no a ``_share``.

    The intervals span every supported candidate, unless the method is the plain bootstrap.
    ``most_rows`` is the most that any table has in any group.
    """
    for statistic in statistics:
        _require_free_names(statistic)
    samplers, found = _sample_candidates(Sampler.of(estimates, count, most_rows), statistics)
    return [
        _answer(samplers, one, candidates, notes)
        if candidates
        else Answer(add_warnings(one.result, notes))
        for one, (candidates, notes) in zip(statistics, found, strict=True)
    ]


def _require_free_names(statistic: Statistic) -> None:
    """Refuse, before any draw is made, an answer that has the name of another's interval."""
    for name in statistic.asks:
        is_yes_or_no = statistic.result.variables[name].dtype == bool
        role = VariableRole("share" if is_yes_or_no else "interval", name)
        require_free_name(statistic.result, role)


def interval_bounds(estimates: Estimates, statistic: Statistic, count: int) -> Array:
    """Give just the ends (answer, bound) of a statistic's intervals, with no labels or checks."""
    _, ((candidates, _),) = _sample_candidates(Sampler.of(estimates, count), [statistic])
    draws = np.array([sampled.draws for sampled in candidates.values()])
    return central_interval(draws, estimates.study.averaging.level)


def _sample_candidates(
    sampler: Sampler, statistics: Sequence[Statistic]
) -> tuple[dict[str, Sampler], list[tuple[dict[str, Sampled], list[str]]]]:
    """Give the samplers of the best, and of any other shapes of variation, by name.

    Also gives each question's draws by candidate, and warnings about any that had to be left out.
    """
    samplers = {"": sampler}
    found = []
    estimates = sampler.given
    outcomes = sampler.sample(statistics)
    for statistic, sampled in zip(statistics, outcomes, strict=True):
        if not isinstance(sampled, InputError):
            found.append(({"": sampled}, list[str]()))
        elif statistic.place and not all(isinstance(one, InputError) for one in outcomes):
            found.append(({}, [f"There are no intervals. {sampled}"]))  # Other values stand.
        else:
            raise sampled
    spans = estimates.study.averaging.interval_method != "bootstrap"
    if spans:
        for name, (at, rival) in estimates.rivals[0].items():
            try:
                other = Sampler.of(rival, sampler.count, sampler.most_rows)
                every = other.sample(statistics)
                samplers |= {} if estimates.steps[at].is_fit else {name: other}
            except InputError as error:
                every = [error] * len(statistics)
            for (candidates, notes), sampled in zip(found, every, strict=True):
                if isinstance(sampled, InputError):
                    notes.append(left_out(name, sampled))
                elif candidates:
                    candidates[name] = sampled
    return samplers, found


def _answer(
    samplers: Mapping[str, Sampler],
    statistic: Statistic,
    candidates: Mapping[str, Sampled],
    notes: Sequence[str],
) -> Answer:
    sampler = samplers[""]
    spanned = {k: one for k, one in samplers.items() if k in candidates}
    averaging = sampler.estimates.study.averaging
    best = candidates[""]
    result = statistic.result
    stacked = np.array([one.draws[: len(best.draws)] for one in candidates.values()])
    draws = {}
    start = 0
    for name in statistic.asks:
        value = result.variables[name]
        own = slice(start, start := start + value.size)
        if value.dtype == bool:
            shares = xr.Variable(value.dims, best.shares[own].reshape(value.shape))
            result = with_companion(result, VariableRole("share", name), shares)
            continue
        # The draws may be rougher than the result, so only their offsets from the estimate count.
        drawn = stacked[..., own].reshape(*stacked.shape[:2], *value.shape)
        with np.errstate(invalid="ignore"):
            values = value.values + (drawn - best.estimate[own].reshape(value.shape))
        is_infinite = np.isinf(value.values)
        if is_infinite.any():  # It has no offsets.
            values = np.where(is_infinite, drawn, values)
        values[np.abs(values) >= BLOWN_UP] *= np.inf
        errors = companion(result, name, "error")
        if errors is not None:
            each_error = errors.broadcast_like(result[name]).values
            values += _monte_carlo_errors(sampler, each_error, len(best.draws))
        draws[name] = Draws(values, list(candidates), best.numbers)
        ends = xr.Variable((*value.dims, "bound"), draws[name].interval(averaging.level))
        result = with_companion(result, VariableRole("interval", name), ends)
    inputs: dict[str, Any] = {"intervals": sampler.describe(best)}
    if len(candidates) > 1:
        inputs["candidates_spanned"] = list(candidates)[1:]
    shapes = {name: one.describe(candidates[name]) for name, one in spanned.items() if name}
    if shapes:
        inputs["shapes_spanned"] = {name: one["sources"] for name, one in shapes.items()}
    result = with_inputs(result.assign_coords(bound=BOUNDS), **inputs)
    result = add_citations(result, [line for one in spanned.values() for line in one.citations()])
    if result.attrs["seed"] == "none":
        result = result.assign_attrs(seed=averaging.seed)
    result = with_roles(statistic.conclude(result, draws, averaging.level))
    if averaging.keep_draws:
        result = with_draws(result, draws)
    # The intervals are at least as wide as those of the candidate that rests least on resampling.
    surest = min(spanned.values(), key=lambda one: len(resampled_designs(one.sources)))
    checks = [*sampler.checks_of_draws(best), *surest.checks_of_units(), *notes]
    return Answer(add_warnings(result, checks), draws)


def _monte_carlo_errors(sampler: Sampler, errors: Array, count: int) -> Array:
    """Draw the errors of a simulated answer, which draws that share their random numbers lack."""
    from scipy.special import ndtri

    seed = sampler.estimates.study.averaging.seed
    generator = np.random.default_rng([seed, 3, *stream_of(sampler.estimates.steps)])
    scores = np.repeat(ndtri(plotting_positions(count))[:, None], errors.size, axis=1)
    return np.asarray(generator.permuted(scores, axis=0).reshape(count, *errors.shape) * errors)


def with_draws(result: xr.Dataset, draws: Mapping[str, Draws]) -> xr.Dataset:
    """Add each variable's draws as ``X_draws``, and any rivals' as ``candidate_X_draws``."""
    if "draw" in result.variables:
        raise InputError("keep_draws uses the name 'draw'. Rename that column or dimension.")
    notes = []
    for name, own in draws.items():
        dims = result[name].dims
        values = np.moveaxis(own.values, 1, -1)
        best_draws = xr.Variable((*dims, "draw"), values[0])
        result = with_companion(result, VariableRole("draws", name), best_draws)
        result = result.assign_coords(draw=own.numbers)
        if len(own.candidates) > 1:
            if "candidate" in result.dims:
                best = result.candidate.values[0]
            else:
                best = "best"
            labels = {"candidate": np.array([best, *own.candidates[1:]], dtype=str)}
            every = xr.DataArray(values, labels, ("candidate", *dims, "draw"))
            result = with_companion(result, VariableRole("candidate draws", name), every)
            note = (
                "X_draws are those of the best candidate alone, while the intervals span several. "
                "For a quantity of your own, span candidate_X_draws in the same way."
            )
            notes.append(Check.failed("", note, key="keep_draws"))
    return add_warnings(result, notes)
