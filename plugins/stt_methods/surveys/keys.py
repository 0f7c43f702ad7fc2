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

_DESIGN = ("method", "nest", "error", "distribution", "occasion", "strata", "adjust", "se")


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
        chosen = _chosen(entry, study.model) if self.choices else entry
        # A command says outright when its rows are the patches.
        if chosen.method == "sample" and chosen.strata:
            plain = sample_estimator(study, attrs.evolve(chosen, strata=None, areas={}))
            assert isinstance(plain, SampleMoments)
            return StratifiedSample(plain, chosen.strata, chosen.areas)
        if chosen.method == "sample" or (study.has_named_tables and not chosen.given(_DESIGN)):
            if self.choices:
                return sample_estimator(study, chosen)
            return None
        if chosen.weight:
            raise InputError(
                f"{format_setting('weight')} is for rows that are the patches. For counts, use "
                f"{format_setting('effort')}."
            )
        arguments = attrs.fields_dict(Components)
        chosen.allow_only([*STEP_KEYS, "columns", *arguments], "variance components")
        if not chosen.columns or any(len(pair) != 2 for pair in chosen.measured):
            raise InputError(
                'Variance components need columns = { NAME = "COLUMN" }, and anything measured as '
                '[["FORMULA", "NAME"]].'
            )
        keys = chosen.given(arguments) | {
            "distribution": get_distributions(chosen.distribution) or None
        }
        return Components(chosen.columns, **keys)


def _chosen(entry: Any, model: LocalModel | None) -> Any:
    """Keep only those of an entry's choices that the model uses, as its columns."""
    if model is None or entry.columns:
        raise InputError("choices go with [model]'s formula, and in place of columns.")
    used = {name: column for name, column in entry.choices.items() if name in model.inputs}
    if not used:
        raise InputError(f"The formula uses none of {', '.join(entry.choices)}. Use those names.")
    changes: dict[str, Any] = {"choices": {}, "columns": used}
    for name, kinds in entry.given(["error", "transform", "distribution"]).items():
        if isinstance(kinds, dict):
            require_known(f"name in {name}", kinds, entry.choices)
            changes[name] = {one: kind for one, kind in kinds.items() if one in used} or None
    chosen = attrs.evolve(entry, **changes)
    if chosen.error or not entry.error:
        return chosen
    return attrs.evolve(chosen, effort=None)
