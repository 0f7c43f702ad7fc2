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
        if not self.index:
            return {}
        rows = filter_rows(study.tables[study.table_for(entry.data)], entry.where)
        return labels_of_rows(self.index, rows)

    def candidates(self, entry: Any, study: Any) -> dict[str, LocalModel]:
        """Look up the models that it ranks: its own, or else those of ``[model]``."""
        candidates: dict[str, LocalModel] = {}
        for name in self.models:
            candidates |= get_candidates(name)
        index = self.labels(entry, study) | study.index  # A command's fit is not in its study.
        candidates |= {name: FormulaModel(f, index=index) for name, f in self.formulas.items()}
        if not candidates:
            if study.model is None:
                raise InputError("Give a model: in [model], or as each fit's models or formulas.")
            system = study.document.model.name
            candidates = get_candidates(system) if system else {"model": study.model}
        return {name: study.declared(model) for name, model in candidates.items()}

    def estimator(
        self, entry: Any, study: Any, after: LocalModel | None = None
    ) -> Estimator | None:
        """Make the fit. ``after`` is an earlier one from outside the study."""
        own = {*attrs.fields_dict(LikelihoodKeys), *STEP_KEYS, "staged"}
        if not self.given() and entry.given().keys() - own - {"options"}:
            return None  # It has only another plugin's keys.
        if self.response is None or entry.options:
            raise InputError(
                '[[fit]] needs response = "COLUMN", and takes options only with an estimator.'
            )
        entry.allow_only(own, "a likelihood fit")
        averaging = study.document.averaging
        keys = self.given(attrs.fields_dict(Likelihood)) | {"models": self.candidates(entry, study)}
        fit = Likelihood(**keys, level=averaging.level, after=after)
        if self.calibrate:
            return Calibration(fit, **self.calibrate.given())
        if self.simex:
            return Simex(fit, **self.simex.given(), seed=averaging.seed)
        return fit


def constant_or_text(text: str) -> float | str:
    """Work out arithmetic such as 40/24, and leave anything with a name in it."""
    is_named = any(mark.isalpha() or mark == "`" for mark in re.sub(r"\d[eE][-+]?\d", "", text))
    return text if is_named else float(parse_formula(text)({}))
