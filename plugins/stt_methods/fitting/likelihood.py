"""Maximum-likelihood fits of local models, and the choice among them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import pandas as pd

from stt_core import (
    Declaration,
    Estimator,
    Finding,
    FormulaModel,
    InputError,
    LocalModel,
    make_result,
)
from stt_core.toolkit.columns import as_table, split_levels
from stt_core.toolkit.formatting import format_setting
from stt_core.toolkit.formulas import Values, add_models
from stt_core.toolkit.questions import check_level, require_mapping
from stt_methods.fitting.candidate import Candidate, FitFailedError, fit_candidate
from stt_methods.fitting.indexed_fit import fit_with_index
from stt_methods.fitting.observations import Observations, read_observations
from stt_methods.fitting.outcome import Fit, Rival, with_estimates, with_observations
from stt_methods.fitting.parameter_checks import without_wording
from stt_methods.fitting.ranking import Ranking
from stt_methods.fitting.setting_up import (
    choose_columns,
    make_problem,
    require_varying_predictor,
    starting_hints,
)

Models: TypeAlias = LocalModel | str | Mapping[str, LocalModel | str] | Sequence[LocalModel | str]

_SUBSCRIPT = re.compile(r"\w\[")


def _as_candidates(models: Models) -> dict[str, Any]:
    """Return models by name. A formula with subscripts stays as text until its index has labels."""
    if isinstance(models, LocalModel | str):
        models = [models]
    if not isinstance(models, Mapping):
        models = _by_default_names(models)
    if not models:
        raise InputError("Give at least one model to fit.")
    candidates: dict[str, Any] = {}
    for name, model in models.items():
        if isinstance(model, str) and not _SUBSCRIPT.search(model):
            candidates[name] = FormulaModel(model)
        else:
            candidates[name] = model
    return candidates


def _by_default_names(models: Sequence[LocalModel | str]) -> dict[str, LocalModel | str]:
    """Name each model by its formula or name. If those do not tell them apart, number them."""
    names = [model if isinstance(model, str) else model.name for model in models]
    are_distinct = len(set(names)) == len(names)
    if not are_distinct or not all(names):
        names = [f"model {number}" for number in range(1, len(names) + 1)]
    return {name: models[position] for position, name in enumerate(names)}


def _counted_predictor_warning(name: str, column: str) -> str:
    """Return the warning that a study gives if another step takes this predictor to be a count."""
    calibration = format_setting("calibrate", {"variable": name, "error": "poisson"})
    return (
        f"The predictor {column} is a count, and the fit takes it to be exact. Its noise can "
        f"exaggerate or hide density dependence, and so the transition. Use {calibration}, unless "
        "it is a full census."
    )


@attrs.frozen
class Likelihood(Estimator):
    """Maximum likelihood for one model, or for several candidates ranked by AIC.

    The model gives the response's mean (its median for lognormal errors). Every input that is
    neither a column nor ``fixed`` is estimated; a value in the model is only a hint.

    Attributes:
        models: A model or a formula; or several candidates, in a list or by name.
        response: The column that the model predicts.
        error: ``normal`` (the default), ``lognormal``, ``gamma``, ``poisson``, ``negbin`` or
            ``binomial``.
        columns: The column, or formula of columns, for inputs with no column of their own name.
        trials: For binomial errors, the number of trials: a column, or one number. A response of
            0 and 1 needs none. The model gives the mean count, and not the probability.
        state: To fit a rate, the input whose rate of change the model gives. A model in
            continuous time has its first state as the default.
        initial: To fit a rate, the column of the state's initial value. The response is then its
            final value.
        duration: To fit a rate, the time for which it runs: a number or a column.
        fixed: Values at which parameters are held, by name.
        start: Starting values, by name. None is needed, since the search ranges widely.
        bounds: The lowest and highest value of parameters, by name. ``None`` for either keeps the
            model's own limit, if it has one.
        replicates: Columns that mark a patch (``"site/riffle"``). Its rows are averaged.
        round_counts: Whether to round counts that are not whole numbers. By default they are
            refused.
        after: A fitted earlier stage. Its processes are added, with their parameters fixed.
        level: The coverage of the profile-likelihood intervals; ``None`` skips them.
        index: For a formula with subscripts, the column of each row's label, as
            ``{"i": "focal"}``. A letter that is summed over takes a list of labels, or another
            letter. Then ``columns={"n": "{j}"}`` reads ``n[j]`` from the column named by j's label.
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
        if self.index and not self._earlier_stages(model):
            return fit_with_index(self, as_table(table))
        return self._fit_without_index(table, model)

    def with_fixed(self, values: Mapping[str, float]) -> Likelihood:
        fixed = dict(self.fixed)
        inherited = {}
        for name, value in values.items():
            if self.after and name in self.after.values:
                inherited[name] = value
            else:
                fixed[name] = value
        after = self.after
        if after and inherited:
            after = after.with_parameters(inherited)
        return attrs.evolve(self, fixed=fixed, after=after)

    def observations(self, table: pd.DataFrame, model: LocalModel | None) -> Observations:
        """Return the data that ``find`` would fit to, given the same arguments."""
        stages = self._earlier_stages(model)
        models = self._whole_models(stages)
        columns, _ = choose_columns(self, table, list(models.values()), self._fixed_values(stages))
        return self._read(table, columns)

    def _fit_without_index(
        self, table: pd.DataFrame, model: LocalModel | None, *, keep_wording: bool = False
    ) -> Fit:
        """Do the work of ``find`` for a fit that has no index.

        With ``keep_wording``, the result's checks hold what is needed to merge them with those of
        other fits. See ``parameter_checks``.
        """
        table = as_table(table)
        stages = self._earlier_stages(model)
        models = self._whole_models(stages)
        fixed = self._fixed_values(stages)
        columns, column_warnings = choose_columns(self, table, list(models.values()), fixed)
        observations = self._read(table, columns)
        require_varying_predictor(table, observations, models, fixed)

        candidates, candidate_warnings = self._fit_each(models, observations, fixed)
        datasets = {name: candidate.dataset for name, candidate in candidates.items()}
        ranking = Ranking.of(datasets, tried_count=len(models))
        best = candidates[ranking.best]
        best_model = self._fitted_model(models[ranking.best], best, columns)
        rivals = {}
        for name in ranking.rivals:
            rival_model = self._fitted_model(models[name], candidates[name], columns)
            rivals[name] = Rival(candidates[name], rival_model)

        checks = [*column_warnings, *ranking.checks(candidate_warnings), *observations.warnings]
        if not keep_wording:
            checks = [without_wording(check) for check in checks]
        inputs = {
            **observations.patches.describe(),
            "rows_in_words": [observations.rows_in_words],
            "error": self.error,
            "fixed": fixed,
            "duration": self.duration,
            "replicates": self.replicates,
            "level": self.level,
            **ranking.record(models),
        }
        dataset = with_observations(ranking.dataset(), observations)
        return Fit(
            result=make_result("fit", dataset, model=best_model, inputs=inputs, warnings=checks),
            numbers=best.estimates,
            model=best_model,
            units=self.replicates,
            best=best,
            observations=observations,
            table=table,
            supported=rivals,
            declared=self._declaration(ranking, best, observations),
        )

    def _earlier_stages(self, model: LocalModel | None) -> list[LocalModel]:
        """Return the fitted stages that this fit adds to: a study's ``model``, and ``after``."""
        return [stage for stage in (model, self.after) if stage]

    def _whole_models(self, stages: Sequence[LocalModel]) -> dict[str, LocalModel]:
        """Return each candidate as it is fitted: added to earlier stages, and perhaps a rate."""
        if self.index:
            raise InputError("A fit with an index cannot be staged, or use SIMEX or calibration.")
        whole_models = {}
        for name, candidate in self.models.items():
            model = _with_one_output(candidate)
            whole_models[name] = self._as_rate_if_asked(add_models([*stages, model]))
        return whole_models

    def _as_rate_if_asked(self, model: LocalModel) -> LocalModel:
        """Make the model a rate of change if the fit asks for that, and else leave it as it is."""
        if self.state is None and self.initial is None and self.duration is None:
            return model
        state = self.state or None
        if state is None and model.time == "continuous":
            state = model.states[0]
        if state is None or self.initial is None or self.duration is None:
            raise InputError(
                f"To fit a rate, give all of {format_setting('state')}, "
                f"{format_setting('initial')} and {format_setting('duration')}."
            )
        return attrs.evolve(model, time="continuous", states=(state,))

    def _fixed_values(self, stages: Sequence[LocalModel]) -> dict[str, float]:
        """Return the values that are held: those of the earlier stages, and those in ``fixed``."""
        inherited: dict[str, Any] = {}
        for stage in stages:
            inherited.update(stage.values)
        clashes = inherited.keys() & self.fixed.keys()
        if clashes:
            raise InputError(
                f"{min(clashes)} comes from the earlier stage, so it cannot be fixed here."
            )
        return {**inherited, **self.fixed}

    def _read(self, table: pd.DataFrame, columns: Mapping[str, str]) -> Observations:
        """Read and check these columns."""
        return read_observations(
            table, columns, self.error, self.replicates, self.round_counts, self.trials
        )

    def _fit_each(
        self, models: Mapping[str, LocalModel], observations: Observations, fixed: Values
    ) -> tuple[dict[str, Candidate], dict[str, Sequence[str]]]:
        """Return the candidates that can be fitted, and the warnings about each that was tried."""
        candidates: dict[str, Candidate] = {}
        warnings: dict[str, Sequence[str]] = {}
        for name, model in models.items():
            problem = make_problem(self, model, observations, fixed)
            hints = starting_hints(self, problem)
            try:
                candidates[name] = fit_candidate(
                    problem, hints.values, thorough=not hints.are_trusted, level=self.level
                )
                warnings[name] = candidates[name].warnings
            except FitFailedError as error:
                if len(models) == 1:
                    raise
                warnings[name] = [f"{error} It is left out of the ranking."]
        if not candidates:
            last_name = list(models)[-1]
            (failure,) = warnings[last_name]
            raise FitFailedError(f"No candidate could be fitted. {last_name}: {failure}")
        return candidates, warnings

    def _fitted_model(
        self, model: LocalModel, candidate: Candidate, columns: Mapping[str, str]
    ) -> LocalModel:
        """Return the model with its fixed values and its estimates."""
        fixed = {name: value for name, value in self.fixed.items() if name in model.inputs}
        return with_estimates(model, {**fixed, **candidate.estimates}, columns)

    def _declaration(
        self, ranking: Ranking, best: Candidate, observations: Observations
    ) -> Declaration:
        """Return what the fit tells a study about itself."""
        ranges = {}
        if_counted = {}
        for name, values in observations.predictors.items():
            column = observations.patches.origins[name]
            ranges[name] = (float(values.min()), float(values.max()))
            if_counted[column] = _counted_predictor_warning(name, column)
        inherited = self.after.values if self.after else {}
        return Declaration(
            candidate=ranking.best,
            candidates=ranking.names,
            response=self.response,
            predictors=ranges,
            if_counted=if_counted,
            fixed={**inherited, **self.fixed},
            is_rate=self.duration is not None,
            tests_units=True,
            undetermined=best.ridges.undetermined,
            bounded=best.ridges.bounded,
        )


def _with_one_output(candidate: LocalModel | str) -> LocalModel:
    """Return a candidate as a model. Raise ``InputError`` unless it has just one output."""
    model = FormulaModel(candidate) if isinstance(candidate, str) else candidate
    if model.indexing and model.indexing.free_letters:
        letter = model.indexing.free_letters[0]
        raise InputError(
            f'Say which column holds each row\'s label: index = {{ {letter} = "COLUMN" }}.'
        )
    if len(model.outputs) > 1:
        raise InputError("A fit takes a model with one output. Fit each output on its own.")
    return model
