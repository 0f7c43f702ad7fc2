"""Carrying out a fit that has an index, block by block, and putting the blocks together."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import (
    Check,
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
from stt_core.toolkit.formulas import Values, base_and_subscripts, split_names
from stt_core.toolkit.questions import Numbers
from stt_core.toolkit.results import warnings_of
from stt_methods.fitting.indexed import LABEL, Block, Labelled, for_elements, with_labels
from stt_methods.fitting.observations import RESPONSE
from stt_methods.fitting.outcome import Fit, with_estimates
from stt_methods.fitting.ranking import Ranking

_BY_NAME = ("columns", "fixed", "start", "bounds")


@attrs.frozen(eq=False)
class IndexedFit(Finding):
    """One candidate's ``blocks``. ``unknown`` has values for what no row bears on."""

    result: xr.Dataset
    numbers: Numbers
    model: LocalModel
    units: tuple[str, ...]
    blocks: Sequence[tuple[Block, Fit]]
    unknown: Values
    declared: Declaration
    settings: Any
    others: Mapping[str, IndexedFit] = attrs.field(factory=dict)

    def declaration(self) -> Declaration:
        return self.declared

    @property
    def rivals(self) -> Mapping[str, Finding]:
        return self.others

    def within(self, units: tuple[str, ...]) -> IndexedFit:
        blocks = [(block, fit.within(units)) for block, fit in self.blocks]
        is_taken = all(fit.units == units for _, fit in blocks)
        if is_taken:
            return attrs.evolve(self, blocks=blocks, units=units)
        return self

    @property
    def draw_method(self) -> str:
        methods = {fit.draw_method for _, fit in self.blocks}
        return methods.pop() if len(methods) == 1 else ""

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        yield from _merged((b.name, fit.interval_warnings(resampled)) for b, fit in self.blocks)

    def _together(self, drawn: Iterable[Numbers], count: int) -> Numbers:
        unknown = {name: np.full(count, value) for name, value in self.unknown.items()}
        return unknown | {name: values for own in drawn for name, values in own.items()}

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self._together(
            (fit.draw(count, generator, earlier) for _, fit in self.blocks), count
        )

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        each = (fit.refit(counts[:, block.rows], generator, earlier) for block, fit in self.blocks)
        return self._together(each, len(counts))

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        outputs = Labelled.of(self.model, self.settings.index, table).outputs
        responses = np.full(len(table), np.nan)
        for block, fit in self.blocks:
            rows = np.isin(outputs, list(block.parts))
            if rows.any():
                own = fit.simulate(table[rows].assign(**{LABEL: outputs[rows]}), generator)
                (responses[rows],) = own.observed.values()
        return Simulated({self.settings.response: responses})


def fit_with_index(settings: Any, table: pd.DataFrame) -> IndexedFit:
    """Fit and rank each candidate. ``settings`` is the ``Likelihood``."""
    models = with_labels(settings.models, settings.index, table)
    labelled = {name: Labelled.of(one, settings.index, table) for name, one in models.items()}
    names = [name for one in labelled.values() for name in one.model.inputs]
    for key in _BY_NAME:
        given = (
            name if name in names else base_and_subscripts(name)[0]
            for name in getattr(settings, key)
        )
        require_known("model input", given, [*names, *(base_and_subscripts(n)[0] for n in names)])
    with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
        fits = {name: _candidate(settings, table, one) for name, one in labelled.items()}
    parts = {name: fit.result for name, fit in fits.items()}
    if len(fits) > 1:  # The candidates share their rows, but need not share their blocks.
        parts = {
            name: part.drop_vars("observed").drop_dims("label") for name, part in parts.items()
        }
    ranking = Ranking.of(parts, len(fits))
    best = fits[ranking.best]
    result = make_result(
        "fit",
        ranking.dataset().assign(observed=best.result.observed),
        model=best.model,
        inputs=record(best.result, "inputs")
        | ranking.record({k: f.model for k, f in fits.items()}),
        warnings=ranking.checks({name: warnings_of(fits[name].result) for name in ranking.parts}),
    )

    def finished(name: str) -> IndexedFit:
        declared = attrs.evolve(fits[name].declared, candidate=name, candidates=list(ranking.parts))
        return attrs.evolve(fits[name], result=result, declared=declared)

    return attrs.evolve(finished(ranking.best), others={k: finished(k) for k in ranking.rivals})


def _fit_block(
    settings: Any, rows: pd.DataFrame, model: LocalModel, block: Block, free: Sequence[str]
) -> Fit:
    """Fit with each name's elements all alike, and start from there."""

    def fitted(own: LocalModel, **changes: Any) -> Fit:
        keys = {key: {**getattr(settings, key), **changes.pop(key, {})} for key in _BY_NAME}
        keys = {
            key: {k: v for k, v in given.items() if k in own.inputs} for key, given in keys.items()
        }
        keys["columns"][LABEL] = LABEL
        plain = attrs.evolve(settings, models=own, index={}, **keys, **changes)
        found: Fit = plain._fit_plainly(rows, None)
        return found

    whole = block.model(model)
    free = [name for name in whole.inputs if name in free]
    tied = block.model(model, free)
    if len(tied.inputs) < len(whole.inputs):
        alike = {base_and_subscripts(k)[0]: v for k, v in fitted(tied, level=None).numbers.items()}
        parameters = dict(whole.parameters)
        for name in free:
            low, high = _bounds(settings, model, name)
            start = float(min(max(alike[base_and_subscripts(name)[0]], low), high))
            parameters[name] = attrs.evolve(parameters.get(name, Parameter()), start=start)
        whole = attrs.evolve(whole, parameters=parameters)
    return fitted(whole)


def _bounds(settings: Any, model: LocalModel, name: str) -> list[float]:
    declared = model.parameters.get(name, Parameter())
    given = settings.bounds.get(name, [None] * 2)
    return [
        a if b is None else b for a, b in zip((declared.lower, declared.upper), given, strict=True)
    ]


def _candidate(settings: Any, table: pd.DataFrame, labelled: Labelled) -> IndexedFit:
    model, outputs = labelled
    keys = {key: for_elements(getattr(settings, key), model, key == "columns") for key in _BY_NAME}
    own = attrs.evolve(settings, **keys)
    read = [
        name for name in model.inputs if name not in (*model.parameters, *own.start, *own.bounds)
    ]
    read = [*own.columns, own.state, *(name for name in read if find_column(table, name))]
    free = [name for name in model.inputs if name not in (*read, *own.fixed)]
    blocks = []
    with progress_bar("Fitting", int(np.sum(outputs >= 0))) as advance:
        for block in labelled.blocks(free):
            rows = table.iloc[block.rows].assign(**{LABEL: outputs[block.rows]})
            try:
                blocks.append((block, _fit_block(own, rows, model, block, free)))
            except InputError as error:
                raise InputError(f"For {block.name}: {error}") from None
            advance(len(rows))
    numbers = {name: value for _, fit in blocks for name, value in fit.numbers.items()}
    unknown = {name: _bounds(own, model, name) for name in free if name not in numbers}
    tries = {name: _some_values(*ends) for name, ends in unknown.items()}
    guesses = {name: values[1] for name, values in tries.items()}
    declarations = [fit.declared for _, fit in blocks]
    ranges: dict[str, list[float]] = {}
    for name, ends in (item for one in declarations for item in one.predictors.items()):
        ranges.setdefault(name, []).extend(ends)
    declared = attrs.evolve(
        declarations[0],
        predictors={name: (min(ends), max(ends)) for name, ends in ranges.items()},
        fixed=own.fixed,
        fixed_keys=list(settings.fixed),
        undetermined={
            name: others for one in declarations for name, others in one.undetermined.items()
        }
        | {name: [{name: value} for value in values] for name, values in tries.items()},
        bounded=[name for one in declarations for name in one.bounded]
        + [name for name, ends in unknown.items() if np.isfinite(ends).all()],
    )
    notes = list(_merged((block.name, warnings_of(fit.result)) for block, fit in blocks))
    if unknown:
        notes.append(f"No row bears on {_listed(list(unknown))}, so there is no estimate.")
    others = outputs < 0
    if others.any():
        notes.append(
            f"{others.sum()} rows were left out, as their labels are not in the index: "
            f"{format_rows(table.index[others])}. If that is meant, choose the rows with where."
        )
    records = [record(fit.result, "inputs") for _, fit in blocks]
    used = sum(one["rows"] for one in records)
    inputs = records[0] | {
        "columns": {k: v for one in records for k, v in one["columns"].items() if k != LABEL},
        "rows": used,
        "rows_in_words": [_in_words(table, settings.replicates, blocks)],
        "rows_left_out": len(table) - used + provenance_of(table).rows_left_out,
        "fixed": own.fixed,
        "index": settings.index,
        "fitted_apart": [block.name for block, _ in blocks],
    }
    dataset = together({block.name: fit.result for block, fit in blocks}, unknown)
    result = make_result("fit", dataset, inputs=inputs, warnings=notes)
    numbers |= guesses
    fitted = with_estimates(model, {**own.fixed, **numbers}, own.columns)
    return IndexedFit(
        result, numbers, fitted, settings.replicates, blocks, guesses, declared, settings
    )


def _in_words(
    table: pd.DataFrame, replicates: Sequence[str], blocks: Sequence[tuple[Block, Fit]]
) -> str:
    """Describe the rows of all the blocks together."""
    used = np.concatenate([block.rows[fit.seen.samples.positions] for block, fit in blocks])
    response = blocks[0][1].seen.samples.origins[RESPONSE]
    rows = select_columns(table.iloc[np.sort(used)], {RESPONSE: response}, replicates)
    return describe_rows(rows, replicates, [RESPONSE])


def _some_values(low: float, high: float) -> list[float]:
    """Give a low, a middling and a high value for a parameter that has only these bounds."""
    if np.isfinite(high - low):
        return [low, (low + high) / 2, high]
    if np.isfinite(high):
        return [high - 10, high - 1, high]
    if np.isfinite(low):
        return [low, low + 1, low + 10]
    return [0.1, 1.0, 10.0]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def _merged(said: Iterable[tuple[str, Iterable[str]]]) -> Iterator[str]:
    """Say once what several blocks' warnings say alike, of their parameters or of their rows."""
    alike: dict[tuple[str, str, str, bool], list[str]] = {}
    for block, check in ((block, Check.of(line)) for block, own in said for line in own):
        names = check.about.get("parameters", "")
        if "[" in names:
            before, _, after = check.partition(names)
            alike.setdefault((check.topic, before, after, True), []).extend(split_names(names))
        else:
            alike.setdefault((check.topic, "For ", f": {check}", False), []).append(block)
    for (topic, before, after, is_element), subjects in alike.items():
        each = "Each of " * (is_element and not before and len(subjects) > 1)
        message = f"{each}{before}{_listed(subjects)}{after}"
        yield Check.failed(topic, message) if topic else message


def together(parts: Mapping[str, xr.Dataset], unknown: Mapping[str, Sequence[float]]) -> xr.Dataset:
    """Make one fit's layout from its blocks'. ``unknown`` has the bounds of what none estimated."""
    datasets = []
    for name, part in parts.items():
        own = [
            f"size[{name}]" if p == "size" and parts.keys() != {name} else p
            for p in part.parameter.values
        ]
        datasets.append(part.drop_vars("predictor", errors="ignore").assign_coords(parameter=own))

    def along(dim: str) -> xr.Dataset:
        own = [one[[name for name in one if dim in one[name].dims]] for one in datasets]
        return xr.concat(own, dim, join="outer")

    dataset = along("parameter")
    dataset = dataset.reindex(parameter=np.array([*dataset.parameter.values, *unknown], dtype=str))
    if unknown and "estimate_interval" in dataset:
        dataset.estimate_interval.loc[list(unknown)] = list(unknown.values())
    dataset = dataset.assign(along("row").data_vars)
    if not dataset.indexes["row"].is_unique:
        dataset = dataset.assign_coords(row=np.arange(dataset.sizes["row"]))
    k, aic = (sum(one[name].item() for one in datasets) for name in ("parameter_count", "aic"))
    dataset = dataset.assign(
        log_likelihood=k - aic / 2,
        aic=aic,
        aicc=sum(one.aicc.item() for one in datasets),
        parameter_count=k,
    )
    by_label = {"log_likelihood": "label_log_likelihood", "residual_sd": "label_residual_sd"}
    for name in by_label.keys() & datasets[0].keys():
        dataset[by_label[name]] = "label", [one[name].item() for one in datasets]
    return dataset.assign_coords(label=np.array(list(parts), dtype=str))
