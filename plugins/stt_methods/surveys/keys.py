"""The keys of a study's ``[[variation]]`` that describe a survey."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs

from stt_core import Estimator, InputError, LocalModel, SampleMoments, key
from stt_core.toolkit.formatting import format_setting, require_known
from stt_methods.surveys.estimator import Components
from stt_methods.surveys.settings import ByName
from stt_methods.surveys.stratified import StratifiedSample
from stt_registry.toolkit.studies import STEP_KEYS, StepKeys, get_distributions, sample_estimator

# Any of these keys marks a table as a survey, whose rows are not simply the patches.
_DESIGN_KEYS = ("method", "nest", "error", "distribution", "occasion", "strata", "adjust", "se")


@attrs.frozen(kw_only=True, eq=False)
class SurveyKeys(StepKeys):
    """The arguments of ``Components``, beside those that any variation has."""

    extends = "variation"

    choices: Mapping[str, str] = key(
        {}, "Like columns, but those that the formula does not use are left out.", option=None
    )
    nest: str | Sequence[str] = key((), "Label columns, outermost first.", "A/B/C")
    occasion: str | None = key(
        None, "A label crossed with the nest, such as the year of each visit.", "COLUMN"
    )
    strata: str | None = key(None, "The strata, each of which has its own mean.", "COLUMN")
    areas: Mapping[str, float] = key(
        {}, "A stratum's weight. By default, its number of units.", "LABEL=AREA", option="--area"
    )
    adjust: Sequence[str] | Mapping[str, str | float] = key(
        (), "What changes only the observation, and where to average.", "COLUMN[=AT]"
    )
    method: Literal["reml", "anova", "sample"] | None = key(
        None, "How components are estimated. With sample, the rows are the patches."
    )
    transform: ByName = key(None, "log, log1p or sqrt; not for counts.", "[X=]KIND")
    error: ByName = key(
        None,
        "poisson or negbin for counts; tweedie for amounts with zeros; binomial for hits.",
        "[X=]KIND",
    )
    trials: float | str | None = key(None, "For binomial errors: out of how many.", "COLUMN|N")
    se: Mapping[str, str] = key(
        {},
        "The standard errors of an input whose rows are estimates.",
        "X=COLUMN",
        option="--row-se",
    )
    effort: str | None = key(None, "The area, volume or time behind each count.", "COLUMN")
    measured: Sequence[Sequence[str]] = key(
        (), "A process or formula and its partner, whose covariance is measured.", "F,X"
    )

    def estimator(self, entry: Any, study: Any) -> Estimator | None:
        if self.choices:
            entry = _with_chosen_columns(entry, study.model)
        if entry.method == "sample" and entry.strata:
            sample = sample_estimator(study, attrs.evolve(entry, strata=None, areas={}))
            assert isinstance(sample, SampleMoments)
            return StratifiedSample(sample, entry.strata, entry.areas)
        # A command says outright when its rows are the patches. A study file need not.
        is_sample_by_default = study.has_named_tables and not entry.given(_DESIGN_KEYS)
        if entry.method == "sample" or is_sample_by_default:
            if self.choices:
                return sample_estimator(study, entry)
            return None
        return _components_estimator(entry)


def _components_estimator(entry: Any) -> Components:
    """Check the keys of a ``[[variation]]`` that describes a survey, and make its estimator."""
    if entry.weight:
        raise InputError(
            f"{format_setting('weight')} is for rows that are the patches. For counts, use "
            f"{format_setting('effort')}."
        )
    argument_names = attrs.fields_dict(Components)
    entry.allow_only([*STEP_KEYS, "columns", *argument_names], "variance components")
    if not entry.columns or any(len(pair) != 2 for pair in entry.measured):
        raise InputError(
            'Variance components need columns = { NAME = "COLUMN" }, and anything measured as '
            '[["FORMULA", "NAME"]].'
        )
    arguments = dict(entry.given(argument_names))
    arguments["distribution"] = get_distributions(entry.distribution) or None
    return Components(entry.columns, **arguments)


def _with_chosen_columns(entry: Any, model: LocalModel | None) -> Any:
    """Return the entry with those of its ``choices`` that the model uses as its ``columns``."""
    if model is None or entry.columns:
        raise InputError("choices go with [model]'s formula, and in place of columns.")
    columns = {name: column for name, column in entry.choices.items() if name in model.inputs}
    if not columns:
        choices = ", ".join(entry.choices)
        raise InputError(f"The formula uses none of {choices}. Use those names.")
    changes: dict[str, Any] = {"choices": {}, "columns": columns}
    for setting, kinds in entry.given(["error", "transform", "distribution"]).items():
        if isinstance(kinds, dict):
            require_known(f"name in {setting}", kinds, entry.choices)
            kinds_in_use = {name: kind for name, kind in kinds.items() if name in columns}
            changes[setting] = kinds_in_use or None
    chosen = attrs.evolve(entry, **changes)
    if entry.error and not chosen.error:  # No count is left for an effort to apply to.
        return attrs.evolve(chosen, effort=None)
    return chosen
