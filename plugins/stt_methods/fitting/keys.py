"""The keys that a likelihood fit adds to a study's ``[[fit]]``."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from stt_core import Estimator, FormulaModel, InputError, LocalModel, key
from stt_core.toolkit.columns import filter_rows
from stt_core.toolkit.formulas import parse_formula
from stt_core.toolkit.questions import Limit, Section
from stt_methods.fitting.calibration import CalibratedError, Calibration, ErrorKind
from stt_methods.fitting.indexed import labels_of_rows
from stt_methods.fitting.likelihood import Likelihood
from stt_methods.fitting.simex import Simex
from stt_registry.toolkit.studies import STEP_KEYS, StepKeys, get_candidates


@attrs.frozen(kw_only=True, eq=False)
class CalibrateKeys(Section):
    """Regression calibration, for a predictor that is measured with error."""

    variable: str = key(attrs.NOTHING, "The predictor that has the error.", "NAME")
    error: CalibratedError = key("additive", "The kind of error. With poisson, it is a count.")
    variance: float | None = key(None, "The error variance. By default, from replicates.", "V")


@attrs.frozen(kw_only=True, eq=False)
class SimexKeys(CalibrateKeys):
    """SIMEX, for a predictor that is measured with error."""

    error: ErrorKind = key("additive", "The kind of error.")
    simulations: int = key(200, "The number of refits at each amount of added error.", "N")


@attrs.frozen(kw_only=True, eq=False)
class LikelihoodKeys(StepKeys):
    """The arguments of ``Likelihood``, with models by their names."""

    extends = "fit"

    models: Sequence[str] = key(
        (), "A registered candidate, or a system's set.", "NAME", option="--model"
    )
    formulas: Mapping[str, str | Mapping[str, str]] = key(
        {}, "Candidates for the response's mean.", option="--formula"
    )
    response: str | None = key(None, "What the model predicts.", "COLUMN")
    error: str = key("normal", "normal, lognormal, gamma, poisson, negbin or binomial.", "KIND")
    trials: int | str | None = key(
        None, "For binomial errors: out of how many, unless it is yes or no.", "COLUMN|N"
    )
    columns: Mapping[str, str] = key(
        {}, "The column, or formula of columns, for an input.", "NAME=COLUMN", option="--column"
    )
    index: Mapping[str, str | Sequence[str | int | float]] = key(
        {}, "The column of each row's label for a letter; or another letter.", "LETTER=COLUMN"
    )
    fixed: Mapping[str, float] = key(
        {}, "Hold a parameter at a value.", "NAME=VALUE", option="--param"
    )
    start: Mapping[str, float] = key({}, "A starting value.", "NAME=VALUE")
    bounds: Mapping[str, Sequence[Limit | None]] = key(
        {}, "A parameter's limits. An open end is inf, or empty.", "NAME=LOW:HIGH", option="--bound"
    )
    state: str | None = key(None, "The formula is then this state's rate of change.", "N")
    initial: str | None = key(None, "The column of the state's initial value.", "COLUMN")
    duration: float | str | None = key(None, "The time that it runs: a number or a column.", "T")
    replicates: str | Sequence[str] = key(
        (), "Columns that mark a patch, whose rows are averaged.", "A/B"
    )
    round_counts: bool = key(False, "Round counts that are not whole.")
    simex: SimexKeys | None = key(None, "Correct for a predictor's error by SIMEX.")
    calibrate: CalibrateKeys | None = key(None, "Correct for it by regression calibration.")

    def __attrs_post_init__(self) -> None:
        if self.simex and self.calibrate:
            raise InputError("A fit takes simex or calibrate, not both.")

    @property
    def has_own_models(self) -> bool:
        return bool(self.models or self.formulas)

    def labels(self, entry: Any, study: Any) -> dict[str, Any]:
        """Return the labels of each letter in ``index``, from the rows that the fit uses."""
        if not self.index:
            return {}
        table = study.tables[study.table_for(entry.data)]
        return labels_of_rows(self.index, filter_rows(table, entry.where))

    def candidates(self, entry: Any, study: Any) -> dict[str, LocalModel]:
        """Return the models that the fit ranks: its own, or else those of ``[model]``."""
        candidates: dict[str, LocalModel] = {}
        for name in self.models:
            candidates |= get_candidates(name)
        # A command's fit is not in its study, so the study's index may lack these labels.
        index = self.labels(entry, study) | study.index
        for name, formula in self.formulas.items():
            candidates[name] = FormulaModel(formula, index=index)
        if not candidates:
            candidates = _candidates_of_study(study)
        return {name: study.declared(model) for name, model in candidates.items()}

    def estimator(
        self, entry: Any, study: Any, after: LocalModel | None = None
    ) -> Estimator | None:
        """Make the fit that an entry of ``[[fit]]`` describes.

        Args:
            entry: The entry, with the keys of every plugin.
            study: The study file that it is in.
            after: An earlier stage from outside the study.

        Returns:
            The estimator, or ``None`` if the entry has only another plugin's keys.
        """
        allowed_keys = {*attrs.fields_dict(LikelihoodKeys), *STEP_KEYS, "staged"}
        other_plugins_keys = entry.given().keys() - allowed_keys - {"options"}
        if other_plugins_keys and not self.given():
            return None
        if self.response is None or entry.options:
            raise InputError(
                '[[fit]] needs response = "COLUMN", and takes options only with an estimator.'
            )
        entry.allow_only(allowed_keys, "a likelihood fit")
        averaging = study.document.averaging
        stated_arguments = self.given(attrs.fields_dict(Likelihood))
        arguments = stated_arguments | {"models": self.candidates(entry, study)}
        fit = Likelihood(**arguments, level=averaging.level, after=after)
        if self.calibrate:
            return Calibration(fit, **self.calibrate.given())
        if self.simex:
            return Simex(fit, **self.simex.given(), seed=averaging.seed)
        return fit


def _candidates_of_study(study: Any) -> dict[str, LocalModel]:
    """Return the candidates of the system that ``[model]`` names, or else its one model."""
    if study.model is None:
        raise InputError("Give a model: in [model], or as each fit's models or formulas.")
    system = study.document.model.name
    if system:
        return get_candidates(system)
    return {"model": study.model}


def number_or_text(text: str) -> float | str:
    """Work out arithmetic such as 40/24. Return text that has a name in it as it is."""
    without_exponents = re.sub(r"\d[eE][-+]?\d", "", text)  # The e of 1e-3 is not a name.
    has_name = any(character.isalpha() or character == "`" for character in without_exponents)
    if has_name:
        return text
    return float(parse_formula(text)({}))
