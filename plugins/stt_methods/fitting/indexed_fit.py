"""Carrying out a fit that has an index, block by block."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import (
    Declaration,
    Finding,
    InputError,
    LocalModel,
    Parameter,
    ScaleTransitionWarning,
    Simulated,
    make_result,
    record,
)
from stt_core.toolkit.columns import describe_rows, find_column, provenance_of, select_columns
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_rows, progress_bar, require_known
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers
from stt_core.toolkit.results import warnings_of
from stt_methods.fitting.indexed import (
    LABEL,
    Block,
    LabelledRows,
    base_name,
    setting_by_element,
    with_labels,
)
from stt_methods.fitting.joining import join_results, list_names, merge_warnings
from stt_methods.fitting.observations import RESPONSE
from stt_methods.fitting.outcome import Fit, with_estimates
from stt_methods.fitting.ranking import Ranking
from stt_methods.fitting.setting_up import parameter_bounds

Settings: TypeAlias = Any
"""The ``Likelihood`` that holds the user's choices. Its module imports this one."""

# The settings of a Likelihood whose keys are the names of the model's inputs.
_SETTINGS_BY_INPUT = ("columns", "fixed", "start", "bounds")


class FittedBlock(NamedTuple):
    """A block of labels, and the fit to its rows."""

    block: Block
    fit: Fit


@attrs.frozen(eq=False)
class IndexedFit(Finding):
    """The finding for one candidate of a fit that has an index.

    Attributes:
        blocks: The candidate's blocks, each with its fit.
        placeholders: A value for each parameter that no row bears on.
        declared: What the fit tells a study about itself.
        settings: The user's choices.
        supported: The other candidates that the data support, by name.
    """

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    blocks: Sequence[FittedBlock]
    placeholders: Values
    declared: Declaration
    settings: Settings
    supported: Mapping[str, IndexedFit] = attrs.field(factory=dict)

    def declaration(self) -> Declaration:
        return self.declared

    @property
    def rivals(self) -> Mapping[str, Finding]:
        return self.supported

    def within(self, units: tuple[str, ...]) -> IndexedFit:
        blocks = [FittedBlock(block, fit.within(units)) for block, fit in self.blocks]
        if all(fit.units == units for _, fit in blocks):
            return attrs.evolve(self, blocks=blocks, units=units)
        return self

    @property
    def draw_method(self) -> str:
        methods = {fit.draw_method for _, fit in self.blocks}
        return methods.pop() if len(methods) == 1 else ""

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        by_block = {block.name: fit.interval_warnings(resampled) for block, fit in self.blocks}
        return merge_warnings(by_block)

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        draws = [fit.draw(count, generator, earlier) for _, fit in self.blocks]
        return self._join_draws(draws, count)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        draws = [fit.refit(counts[:, block.rows], generator, earlier) for block, fit in self.blocks]
        return self._join_draws(draws, len(counts))

    def _join_draws(self, draws_by_block: Iterable[Numbers], count: int) -> Numbers:
        """Return ``count`` draws of every parameter. A placeholder is the same in all of them."""
        draws = {name: np.full(count, value) for name, value in self.placeholders.items()}
        for block_draws in draws_by_block:
            draws.update(block_draws)
        return draws

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        outputs = LabelledRows.of(self.model, self.settings.index, table).outputs
        responses = np.full(len(table), np.nan)
        for block, fit in self.blocks:
            is_in_block = np.isin(outputs, list(block.formulas))
            if not is_in_block.any():
                continue
            rows = table[is_in_block].assign(**{LABEL: outputs[is_in_block]})
            (block_responses,) = fit.simulate(rows, generator).observed.values()
            responses[is_in_block] = block_responses
        return Simulated({self.settings.response: responses})


def fit_with_index(settings: Settings, table: pd.DataFrame) -> IndexedFit:
    """Fit and rank each candidate, and return the best."""
    models = with_labels(settings.models, settings.index, table)
    labelled = {
        name: LabelledRows.of(model, settings.index, table) for name, model in models.items()
    }
    _require_known_inputs(settings, models.values())
    # The blocks' warnings are issued below, once they have been merged.
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        fits = {name: _fit_candidate(settings, table, rows) for name, rows in labelled.items()}

    results = {name: fit.result for name, fit in fits.items()}
    if len(fits) > 1:  # The candidates share their rows, but need not share their blocks.
        for name, fit in fits.items():
            results[name] = fit.result.drop_vars("observed").drop_dims("label")
    ranking = Ranking.of(results, tried_count=len(fits))
    best = fits[ranking.best]
    fitted_models = {name: fit.model for name, fit in fits.items()}
    candidate_warnings = {name: warnings_of(fits[name].result) for name in ranking.names}
    result = make_result(
        "fit",
        ranking.dataset().assign(observed=best.result.observed),
        model=best.model,
        inputs=record(best.result, "inputs") | ranking.record(fitted_models),
        warnings=ranking.checks(candidate_warnings),
    )

    def with_ranking(name: str) -> IndexedFit:
        declared = attrs.evolve(fits[name].declared, candidate=name, candidates=ranking.names)
        return attrs.evolve(fits[name], result=result, declared=declared)

    rivals = {name: with_ranking(name) for name in ranking.rivals}
    return attrs.evolve(with_ranking(ranking.best), supported=rivals)


def _require_known_inputs(settings: Settings, models: Iterable[LocalModel]) -> None:
    """Raise ``InputError`` if a setting names something that is no candidate's input."""
    inputs: list[str] = []
    for model in models:
        inputs += model.inputs
    known_names = inputs + [base_name(name) for name in inputs]
    for key in _SETTINGS_BY_INPUT:
        names = [name if name in inputs else base_name(name) for name in getattr(settings, key)]
        require_known("model input", names, known_names)


def _fit_candidate(settings: Settings, table: pd.DataFrame, labelled: LabelledRows) -> IndexedFit:
    """Fit each of one candidate's blocks, and join the fits."""
    model = labelled.model
    by_element = _with_settings_by_element(settings, model)
    free = _free_parameters(by_element, model, table)
    blocks = _fit_blocks(by_element, table, labelled, free)

    estimates: dict[str, Any] = {}
    for _, fit in blocks:
        estimates.update(fit.numbers)
    unestimated = {
        name: parameter_bounds(by_element, model, name) for name in free if name not in estimates
    }
    placeholders: dict[str, Any] = {
        name: _trial_values(*bounds).middle for name, bounds in unestimated.items()
    }
    numbers = estimates | placeholders

    result = make_result(
        "fit",
        join_results({block.name: fit.result for block, fit in blocks}, unestimated),
        inputs=_joint_inputs(by_element, table, blocks),
        warnings=_joint_warnings(table, labelled, blocks, list(unestimated)),
    )
    declared = attrs.evolve(
        _joint_declaration(blocks, unestimated),
        fixed=by_element.fixed,
        fixed_keys=list(settings.fixed),
    )
    return IndexedFit(
        result=result,
        numbers=numbers,
        model=with_estimates(model, {**by_element.fixed, **numbers}, by_element.columns),
        units=settings.replicates,
        blocks=blocks,
        placeholders=placeholders,
        declared=declared,
        settings=settings,
    )


def _with_settings_by_element(settings: Settings, model: LocalModel) -> Settings:
    """Return the settings with a column, value, start or bounds for each element that has one."""
    changes: dict[str, Any] = {}
    for key in _SETTINGS_BY_INPUT:
        is_template = key == "columns"
        changes[key] = setting_by_element(getattr(settings, key), model, is_template)
    return attrs.evolve(settings, **changes)


def _free_parameters(settings: Settings, model: LocalModel, table: pd.DataFrame) -> list[str]:
    """Return the model's inputs that are neither read from the table nor fixed."""
    parameters = {*model.parameters, *settings.start, *settings.bounds}
    known = {*settings.columns, *settings.fixed, settings.state}
    for name in model.inputs:
        if name not in parameters and find_column(table, name):
            known.add(name)
    return [name for name in model.inputs if name not in known]


def _fit_blocks(
    settings: Settings, table: pd.DataFrame, labelled: LabelledRows, free: Sequence[str]
) -> list[FittedBlock]:
    """Fit each block to its rows. An error names the block that it arose in."""
    blocks = []
    with progress_bar("Fitting", int(np.sum(labelled.outputs >= 0))) as advance:
        for block in labelled.blocks(free):
            rows = table.iloc[block.rows].assign(**{LABEL: labelled.outputs[block.rows]})
            try:
                fit = _fit_block(settings, rows, labelled.model, block, free)
            except InputError as error:
                raise InputError(f"For {block.name}: {error}") from None
            blocks.append(FittedBlock(block, fit))
            advance(len(rows))
    return blocks


def _fit_block(
    settings: Settings, rows: pd.DataFrame, model: LocalModel, block: Block, free: Sequence[str]
) -> Fit:
    """Fit one block. A first fit, with each name's elements all alike, gives the starts."""
    block_model = block.model(model)
    block_free = [name for name in block_model.inputs if name in free]
    tied_model = block.model(model, tied=block_free)
    if len(tied_model.inputs) < len(block_model.inputs):
        tied_fit = _fit_rows(attrs.evolve(settings, level=None), rows, tied_model)
        tied_estimates = {base_name(name): value for name, value in tied_fit.numbers.items()}
        parameters = dict(block_model.parameters)
        for name in block_free:
            low, high = parameter_bounds(settings, model, name)
            start = float(min(max(tied_estimates[base_name(name)], low), high))
            parameters[name] = attrs.evolve(parameters.get(name, Parameter()), start=start)
        block_model = attrs.evolve(block_model, parameters=parameters)
    return _fit_rows(settings, rows, block_model)


def _fit_rows(settings: Settings, rows: pd.DataFrame, block_model: LocalModel) -> Fit:
    """Fit a block's model as one that has no index, with the settings that concern its inputs."""
    changes: dict[str, Any] = {}
    for key in _SETTINGS_BY_INPUT:
        setting = getattr(settings, key)
        changes[key] = {name: setting[name] for name in setting if name in block_model.inputs}
    changes["columns"][LABEL] = LABEL
    block_settings = attrs.evolve(settings, models=block_model, index={}, **changes)
    fit: Fit = block_settings._fit_without_index(rows, None, keep_wording=True)
    return fit


class _TrialValues(NamedTuple):
    """Values of a parameter that has no estimate, to see whether an answer depends on it."""

    low: float
    middle: float
    high: float


def _trial_values(lower: float, upper: float) -> _TrialValues:
    """Return three values for a parameter of which only these bounds are known."""
    if np.isfinite(upper - lower):
        return _TrialValues(lower, (lower + upper) / 2, upper)
    if np.isfinite(upper):
        return _TrialValues(upper - 10, upper - 1, upper)
    if np.isfinite(lower):
        return _TrialValues(lower, lower + 1, lower + 10)
    return _TrialValues(0.1, 1.0, 10.0)


def _joint_declaration(
    blocks: Sequence[FittedBlock], unestimated: Mapping[str, tuple[float, float]]
) -> Declaration:
    """Join the blocks' declarations. A parameter that none of them estimated is undetermined."""
    predictor_limits: dict[str, list[float]] = {}
    undetermined: dict[str, Any] = {}
    bounded: list[str] = []
    for _, fit in blocks:
        for name, limits in fit.declared.predictors.items():
            predictor_limits.setdefault(name, []).extend(limits)
        undetermined.update(fit.declared.undetermined)
        bounded += fit.declared.bounded
    for name, bounds in unestimated.items():
        undetermined[name] = [{name: value} for value in _trial_values(*bounds)]
        if np.isfinite(bounds).all():
            bounded.append(name)
    ranges = {name: (min(limits), max(limits)) for name, limits in predictor_limits.items()}
    return attrs.evolve(
        blocks[0].fit.declared, predictors=ranges, undetermined=undetermined, bounded=bounded
    )


def _joint_warnings(
    table: pd.DataFrame,
    labelled: LabelledRows,
    blocks: Sequence[FittedBlock],
    unestimated: Sequence[str],
) -> list[str]:
    """Merge the blocks' warnings, and warn of parameters and rows that are in no block."""
    by_block = {block.name: warnings_of(fit.result) for block, fit in blocks}
    messages = list(merge_warnings(by_block))
    if unestimated:
        messages.append(f"No row bears on {list_names(unestimated)}, so there is no estimate.")
    is_left_out = labelled.outputs < 0
    if is_left_out.any():
        messages.append(
            f"{is_left_out.sum()} rows were left out, as their labels are not in the index: "
            f"{format_rows(table.index[is_left_out])}. If that is meant, choose the rows with "
            "where."
        )
    return messages


def _joint_inputs(
    settings: Settings, table: pd.DataFrame, blocks: Sequence[FittedBlock]
) -> dict[str, Any]:
    """Return what the result records of its inputs, for all the blocks together."""
    block_inputs = [record(fit.result, "inputs") for _, fit in blocks]
    columns = {}
    for inputs in block_inputs:
        columns.update(inputs["columns"])
    columns.pop(LABEL, None)
    row_count = sum(inputs["rows"] for inputs in block_inputs)
    return block_inputs[0] | {
        "columns": columns,
        "rows": row_count,
        "rows_in_words": [_rows_in_words(table, settings.replicates, blocks)],
        "rows_left_out": len(table) - row_count + provenance_of(table).rows_left_out,
        "fixed": settings.fixed,
        "index": settings.index,
        "fitted_apart": [block.name for block, _ in blocks],
    }


def _rows_in_words(
    table: pd.DataFrame, replicates: Sequence[str], blocks: Sequence[FittedBlock]
) -> str:
    """Describe the rows of all the blocks together."""
    positions = [block.rows[fit.observations.samples.positions] for block, fit in blocks]
    used_rows = table.iloc[np.sort(np.concatenate(positions))]
    response = blocks[0].fit.observations.samples.origins[RESPONSE]
    responses = select_columns(used_rows, {RESPONSE: response}, replicates)
    return describe_rows(responses, replicates, [RESPONSE])
