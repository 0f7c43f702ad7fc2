"""Maximum-likelihood fits of local models, and the choice among them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd

from stt_core import (
    Declaration,
    Estimator,
    Finding,
    FormulaModel,
    InputError,
    LocalModel,
    Parameter,
    make_result,
)
from stt_core.toolkit.columns import (
    as_table,
    find_column,
    match_inputs,
    provenance_of,
    split_levels,
    table_name,
)
from stt_core.toolkit.formatting import format_setting, require_known
from stt_core.toolkit.formulas import Values, add_models, parse_formula
from stt_core.toolkit.questions import check_level, require_mapping
from stt_methods.fitting.candidate import Candidate, FitFailedError, fit_candidate
from stt_methods.fitting.indexed_fit import fit_with_index
from stt_methods.fitting.observations import DURATION, RESPONSE, TRIALS, Observations, observe
from stt_methods.fitting.outcome import Fit, with_estimates, with_observations
from stt_methods.fitting.problem import SIZE_BOUNDS, Problem
from stt_methods.fitting.ranking import Ranking

Models: TypeAlias = LocalModel | str | Mapping[str, LocalModel | str] | Sequence[LocalModel | str]


def _as_candidates(given: Models) -> dict[str, Any]:
    """Name the models. A formula with subscripts stays as text until its index has labels."""
    if isinstance(given, LocalModel | str):
        given = [given]
    if not isinstance(given, Mapping):
        names = [m if isinstance(m, str) else m.name for m in given]
        distinct = len(set(names)) == len(names) and all(names)
        given = {n if distinct else f"model {i + 1}": given[i] for i, n in enumerate(names)}
    if not given:
        raise InputError("Give at least one model to fit.")
    return {
        name: FormulaModel(m) if isinstance(m, str) and not re.search(r"\w\[", m) else m
        for name, m in given.items()
    }


def _require_a_range(
    table: pd.DataFrame, seen: Observations, models: Mapping[str, LocalModel], fixed: Values
) -> None:
    """Refuse to fit a curve to rows that were selected for having one value of its predictor."""
    predictors = seen.predictors
    columns = [str(find_column(table, seen.data.origins[name])) for name in predictors]
    selected = [column for column in columns if column in provenance_of(table).where]
    unknowns = max(len({*one.inputs} - {*predictors, *fixed}) for one in models.values())
    if selected and unknowns > 1 and not any(np.ptp(values) for values in predictors.values()):
        raise InputError(
            f"{selected[0]} is the fit's predictor, and these rows have only one value of it. Take "
            f"it out of {format_setting('by')} or {format_setting('where')}."
        )


def _if_counted(name: str, seen: Observations) -> str:
    return (
        f"The predictor {seen.data.origins[name]} is a count, and the fit takes it to be exact. "
        "Its noise can exaggerate or hide density dependence, and so the transition. Use "
        f"{format_setting('calibrate', {'variable': name, 'error': 'poisson'})}, unless it is a "
        "full census."
    )


@attrs.frozen
class Likelihood(Estimator):
    """Maximum likelihood for one model, or for several candidates ranked by AIC.

    The model gives the response's mean (its median for lognormal errors). Every input that is
    neither a column nor ``fixed`` is estimated; a value in the model is only a hint.

    Attributes:
        error: ``normal``, ``lognormal``, ``gamma``, ``poisson``, ``negbin``, or ``binomial`` with
            ``trials``: a column, or one number. A response of 0 and 1 needs none.
        columns: The column, or formula of columns, for inputs with no column of their own name.
        initial: With ``duration`` (a number or a column), the model is the rate of change of
            ``state``, which starts at this column's value.
        replicates: Columns that mark a patch (``"site/riffle"``). Its rows are averaged.
        after: A fitted earlier stage. Its processes are added, with their parameters fixed.
        index: For a formula with subscripts, the column of each row's label, as
            ``{"i": "focal"}``. A letter that is summed over takes a list of labels, or another
            letter. Then ``columns={"n": "{j}"}`` reads ``n[j]`` from the column named by j's label.
        level: The coverage of the profile-likelihood intervals; ``None`` skips them.
    """

    models: dict[str, LocalModel] = attrs.field(converter=_as_candidates)
    response: str
    error: str = attrs.field(default="normal", kw_only=True)
    columns: Mapping[str, str] = attrs.field(factory=dict, kw_only=True, converter=require_mapping)
    trials: str | int | None = attrs.field(default=None, kw_only=True)
    state: str | None = attrs.field(default=None, kw_only=True)
    initial: str | None = attrs.field(default=None, kw_only=True)
    duration: float | str | None = attrs.field(default=None, kw_only=True)
    fixed: Mapping[str, float] = attrs.field(factory=dict, kw_only=True, converter=require_mapping)
    start: Mapping[str, float] = attrs.field(factory=dict, kw_only=True, converter=require_mapping)
    bounds: Mapping[str, Sequence[float | None]] = attrs.field(
        factory=dict, kw_only=True, converter=require_mapping
    )
    replicates: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=split_levels)
    round_counts: bool = attrs.field(default=False, kw_only=True)
    after: LocalModel | None = attrs.field(default=None, kw_only=True)
    level: float | None = attrs.field(
        default=0.95, kw_only=True, converter=attrs.converters.optional(check_level)
    )

    index: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True, converter=require_mapping)

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        if self.index and not (model or self.after):
            return fit_with_index(self, as_table(table))
        return self._fit_plainly(table, model)

    def with_fixed(self, values: Mapping[str, float]) -> Likelihood:
        after = self.after
        inherited = {name: values[name] for name in values if after and name in after.values}
        if after and inherited:
            after = after.with_parameters(inherited)
        fixed = {name: values[name] for name in values if name not in inherited}
        return attrs.evolve(self, fixed={**self.fixed, **fixed}, after=after)

    def _fit_plainly(self, table: pd.DataFrame, model: LocalModel | None) -> Fit:
        """Do the work of ``find`` for a fit that has no index."""
        table = as_table(table)
        earlier = [stage for stage in (model, self.after) if stage]
        models = {name: self._staged(earlier, one) for name, one in self.models.items()}
        fixed = self._fixed_values(earlier)
        columns, notes = self._columns(table, list(models.values()), fixed)
        seen = observe(table, columns, self.error, self.replicates, self.round_counts, self.trials)
        _require_a_range(table, seen, models, fixed)
        fitted, warnings = self._fit_each(models, seen, fixed)
        ranking = Ranking.of({name: one.dataset for name, one in fitted.items()}, len(models))
        name = ranking.best
        best = fitted[ranking.best]
        chosen = self._fitted_model(models[name], best, columns)
        supported = {
            key: (fitted[key], self._fitted_model(models[key], fitted[key], columns))
            for key in ranking.rivals
        }
        inputs = {
            **seen.data.describe(),
            "rows_in_words": [seen.in_words],
            "error": self.error,
            "fixed": fixed,
            "duration": self.duration,
            "replicates": self.replicates,
            "level": self.level,
            **ranking.record(models),
        }
        dataset = with_observations(ranking.dataset(), seen)
        result = make_result(
            "fit",
            dataset,
            model=chosen,
            inputs=inputs,
            warnings=[*notes, *ranking.checks(warnings), *seen.notes],
        )
        predictors = seen.predictors
        declared = Declaration(
            candidate=name,
            candidates=list(ranking.parts),
            response=self.response,
            predictors={k: (float(v.min()), float(v.max())) for k, v in predictors.items()},
            if_counted={seen.data.origins[k]: _if_counted(k, seen) for k in predictors},
            fixed={**(self.after.values if self.after else {}), **self.fixed},
            is_rate=self.duration is not None,
            tests_units=True,
            **best.undetermined,
        )
        units = self.replicates
        return Fit(result, best.estimates, chosen, units, best, seen, table, supported, declared)

    def observations(self, table: pd.DataFrame, model: LocalModel | None) -> Observations:
        """Return what ``find`` would fit to."""
        earlier = [stage for stage in (model, self.after) if stage]
        models = [self._staged(earlier, one) for one in self.models.values()]
        columns = self._columns(table, models, self._fixed_values(earlier))[0]
        return observe(table, columns, self.error, self.replicates, self.round_counts, self.trials)

    def _fitted_model(
        self, model: LocalModel, candidate: Candidate, columns: Mapping[str, str]
    ) -> LocalModel:
        held = {name: value for name, value in self.fixed.items() if name in model.inputs}
        return with_estimates(model, {**held, **candidate.estimates}, columns)

    def _fixed_values(self, earlier: Sequence[LocalModel]) -> dict[str, float]:
        inherited = {name: value for stage in earlier for name, value in stage.values.items()}
        both = inherited.keys() & self.fixed.keys()
        if both:
            raise InputError(
                f"{min(both)} comes from the earlier stage, so it cannot be fixed here."
            )
        return {**inherited, **self.fixed}

    def _fit_each(
        self, models: Mapping[str, LocalModel], seen: Observations, fixed: Values
    ) -> tuple[dict[str, Candidate], dict[str, Sequence[str]]]:
        """Return the candidates that can be fitted, and the warnings about each that was tried."""
        fitted = dict[str, Candidate]()
        warnings = dict[str, Sequence[str]]()
        for name, model in models.items():
            problem = self._problem(model, seen, fixed)
            try:
                hints, thorough = self._hints(problem, seen)
                fitted[name] = fit_candidate(problem, hints, thorough, self.level)
                warnings[name] = fitted[name].warnings
            except FitFailedError as error:
                if len(models) == 1:
                    raise
                warnings[name] = [f"{error} It is left out of the ranking."]
        if not fitted:
            raise FitFailedError(f"No candidate could be fitted. {name}: {warnings[name][0]}")
        return fitted, warnings

    def _staged(self, earlier: Sequence[LocalModel], given: LocalModel | str) -> LocalModel:
        if self.index:
            raise InputError("A fit with an index cannot be staged, or use SIMEX or calibration.")
        model = FormulaModel(given) if isinstance(given, str) else given
        if model.indexing:
            letters = model.indexing.free_letters
            if letters:
                raise InputError(
                    "Say which column holds each row's label: index = "
                    f'{{ {letters[0]} = "COLUMN" }}.'
                )
        if len(model.outputs) > 1:
            raise InputError("A fit takes a model with one output. Fit each output on its own.")
        model = add_models([*earlier, model])
        state = self.state or (model.states[0] if model.time == "continuous" else None)
        stated = [part is not None for part in (state, self.initial, self.duration)]
        if self.state is None and not any(stated[1:]):
            return model
        if not all(stated):
            raise InputError(
                f"To fit a rate, give all of {format_setting('state')}, "
                f"{format_setting('initial')} and {format_setting('duration')}."
            )
        assert state is not None
        return attrs.evolve(model, time="continuous", states=(state,))

    def _columns(
        self, table: pd.DataFrame, models: Sequence[LocalModel], fixed: Values
    ) -> tuple[dict[str, str], list[str]]:
        inputs = list(dict.fromkeys(name for model in models for name in model.inputs))
        for what in (self.columns, self.fixed, self.start, self.bounds):
            require_known("model input", what, inputs)
        both = self.columns.keys() & fixed.keys()
        if both:
            raise InputError(f"{min(both)} has both a column and a fixed value. Keep one.")
        given = {**self.columns, RESPONSE: self.response}
        if self.initial:
            given.update({model.states[0]: self.initial for model in models})
        if self.trials and isinstance(self.trials, str):
            given[TRIALS] = self.trials
        if isinstance(self.duration, str):
            given[DURATION] = self.duration
        declared = {name for model in models for name in model.parameters}
        parameters = {*declared, *fixed, *self.start, *self.bounds} - set(given)
        open_names = [name for name in inputs if name not in parameters]
        others = {role: column for role, column in given.items() if role != TRIALS}
        columns = {**match_inputs(table, open_names, (), others), **given}
        notes = []
        for name in open_names:
            if name not in columns and any(name in (*m.variables, *m.states) for m in models):
                raise InputError(
                    f"{table_name(table)} has no column for {name}. Name one with "
                    f"{format_setting('columns', {name: 'COLUMN'})}, or fix it with "
                    f"{format_setting('fixed')}."
                )
            if name in columns and name not in given and len(name) == 1 and columns[name] != name:
                notes.append(f"{name} is read from column {columns[name]!r}, and not estimated.")
            close = difflib.get_close_matches(name, list(map(str, table)), 1, 0.75)
            if name not in columns and close:
                notes.append(f"{name} is estimated as a parameter. Was column {close[0]!r} meant?")
        response = find_column(table, self.response)
        for name in set(inputs) & set(columns):
            if response is not None and find_column(table, columns[name]) == response:
                raise InputError(f"{name} is read from the response's own column. Rename it.")
        if not set(inputs) & set(columns):
            notes.append(
                f"The model uses no column, so it is a constant. See {format_setting('columns')}."
            )
        return columns, notes

    def _problem(self, model: LocalModel, seen: Observations, fixed: Values) -> Problem:
        known = {k: v for k, v in {**fixed, **seen.data.values}.items() if k in model.inputs}
        free = tuple(name for name in model.inputs if name not in known)
        limits = [self._limits(model, name) for name in free]
        if self.error == "negbin":
            limits.append(SIZE_BOUNDS)
        if not free:
            raise InputError("Nothing is left to estimate: every name is a column or is fixed.")
        duration = seen.data.values.get(DURATION)
        if self.duration is not None and not isinstance(self.duration, str):
            if not 0 < self.duration < np.inf:
                raise InputError(
                    f"{format_setting('duration')} must be above 0, not {self.duration:g}."
                )
            duration = np.asarray(float(self.duration))
        lower, upper = np.array(limits, dtype=float).T
        ones = np.ones(len(seen.data))
        return Problem(model, seen.family, known, free, lower, upper, ones, duration)

    def _limits(self, model: LocalModel, name: str) -> tuple[float, float]:
        declared = model.parameters.get(name, Parameter())
        given = self.bounds.get(name, (None, None))
        if len(given) != 2:
            raise InputError(f"The bounds of {name} must be a pair: lowest, then highest.")
        low = declared.lower if given[0] is None else given[0]
        high = declared.upper if given[1] is None else given[1]
        if not low < high:
            raise InputError(f"The bounds of {name} leave no room: {low:g} to {high:g}.")
        if name in self.start and not low <= self.start[name] <= high:
            raise InputError(f"The start of {name} must lie within {low:g} to {high:g}.")
        return low, high

    def _hints(self, problem: Problem, seen: Observations) -> tuple[dict[str, float], bool]:
        """Starting values, and whether to search widely all the same."""
        hints = {}
        ruled = set()
        for name, parameter in problem.model.parameters.items():
            if isinstance(parameter.start, str):
                values = {**problem.known, "response": seen.family.observed}
                rule = parse_formula(parameter.start)
                rows = np.atleast_1d(rule(values) if set(rule.names) <= set(values) else np.nan)
                if np.isfinite(rows).any():
                    hints[name] = float(np.median(rows[np.isfinite(rows)]))
                    ruled.add(name)
            elif parameter.start is not None:
                hints[name] = parameter.start
                ruled.add(name)
            elif isinstance(parameter.value, float):
                hints[name] = parameter.value
        return {**hints, **self.start}, not set(problem.free) <= ruled
