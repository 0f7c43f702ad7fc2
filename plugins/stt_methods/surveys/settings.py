"""The choices that describe a survey, and the checks that they suit each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import attrs

from stt_core import InputError, Lognormal
from stt_core.toolkit.columns import as_named_columns, split_levels
from stt_core.toolkit.formatting import format_setting, require_known
from stt_core.toolkit.questions import as_texts, one_of
from stt_methods.surveys.level_names import level_named
from stt_methods.surveys.mixed.families import FAMILIES
from stt_methods.surveys.mixed.fixed import Reference
from stt_methods.surveys.spatial import ActsAt, Shape, count_spatial_levels
from stt_methods.surveys.transforms import TRANSFORMS

Method = Literal["reml", "anova"]
ByName: TypeAlias = str | Mapping[str, str] | None
"""A choice for all the variables, or one for each by name."""

MOST_COUNTS = 3
"""How many variables a nonparametric mixture can have."""


def _as_distribution(distribution: Any) -> Any:
    """Turn ``{name: "empirical"}`` into ``"empirical"``, which is of all the variables together."""
    if not isinstance(distribution, Mapping) or "empirical" not in distribution.values():
        return distribution
    if any(kind != "empirical" for kind in distribution.values()):
        raise InputError(
            "An empirical distribution is that of all a survey's variables together. Use it "
            "for them all, or name a kind for each."
        )
    return "empirical"


def _as_references(
    adjust: str | Sequence[str] | Mapping[str, Reference] | None,
) -> dict[str, Reference]:
    """Return each adjustment's reference, with ``None`` where it is left to the default."""
    if isinstance(adjust, Mapping):
        return dict(adjust)
    return dict.fromkeys(as_texts(adjust))


def _with_text_keys(mapping: Mapping[Any, Any] | None) -> dict[str, Any]:
    if not mapping:
        return {}
    return {str(label): value for label, value in mapping.items()}


def _choice_for(setting: Any, name: str) -> Any:
    """Return one variable's choice, from a setting that is for them all or is by name."""
    if isinstance(setting, Mapping):
        return setting.get(name)
    return setting


@attrs.frozen
class SurveySettings:
    """The choices that describe a survey. ``Components`` documents each of them."""

    values: dict[str, str] = attrs.field(converter=as_named_columns)
    nest: tuple[str, ...] = attrs.field(default=(), converter=split_levels)
    method: Method = attrs.field(default="reml", kw_only=True, validator=one_of("method", Method))
    transform: ByName = attrs.field(default=None, kw_only=True)
    error: ByName = attrs.field(default=None, kw_only=True)
    effort: str | None = attrs.field(default=None, kw_only=True)
    position: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=as_texts)
    acts_at: ActsAt = attrs.field(default=None, kw_only=True)
    distribution: Shape | Literal["empirical"] = attrs.field(
        default=None, kw_only=True, converter=_as_distribution
    )
    measured: Sequence[Sequence[str]] = attrs.field(default=(), kw_only=True)
    occasion: str | None = attrs.field(default=None, kw_only=True)
    strata: str | None = attrs.field(default=None, kw_only=True)
    areas: dict[str, float] = attrs.field(factory=dict, kw_only=True, converter=_with_text_keys)
    adjust: dict[str, Reference] = attrs.field(factory=dict, kw_only=True, converter=_as_references)
    trials: str | float | None = attrs.field(default=None, kw_only=True)
    se: dict[str, str] = attrs.field(factory=dict, kw_only=True, converter=_with_text_keys)

    def __attrs_post_init__(self) -> None:
        self._check_names()
        self._resolve_acts_at()
        self._check_errors()
        self._check_design()
        if not self.is_plain_nest:
            self._check_for_general_solver()

    def _check_names(self) -> None:
        """Raise InputError unless every variable, transform and error that is named is known."""
        if not self.values:
            raise InputError("Give at least one column of values.")
        if "residual" in self.nest:
            raise InputError("The innermost level is called residual. Rename that column.")
        if isinstance(self.distribution, str) and self.distribution != "empirical":
            raise InputError("distribution takes a kind such as stt.Gamma, or 'empirical'.")
        for setting in (self.transform, self.error, self.distribution):
            if isinstance(setting, Mapping):
                require_known("value", setting, self.values)
        transforms = [self.transform_of(name) for name in self.values]
        require_known("transform", filter(None, transforms), TRANSFORMS)
        require_known("error", self.errors.values(), FAMILIES)

    def _resolve_acts_at(self) -> None:
        """Spell the levels in ``acts_at`` as the nest does, and raise InputError for any other."""
        levels = (*self.nest, "residual")

        def respelled(level: str) -> str:
            return level_named(level, levels) or level

        # The class is frozen, so a plain assignment would fail.
        if isinstance(self.acts_at, Mapping):
            by_process = {process: respelled(level) for process, level in self.acts_at.items()}
            object.__setattr__(self, "acts_at", by_process)
            if self.measured:
                raise InputError("A measured covariance needs one acts_at for all processes.")
        elif self.acts_at is not None:
            object.__setattr__(self, "acts_at", respelled(self.acts_at))
        count_spatial_levels(levels, self.acts_at)  # This raises if a level is unknown.

    def _check_errors(self) -> None:
        """Raise InputError if another setting does not suit the kinds of error."""
        can_take_effort = any(error != "binomial" for error in self.errors.values())
        if self.effort and not can_take_effort:
            raise InputError(
                f"{format_setting('effort')} goes with counts. Add "
                f"{format_setting('error', 'poisson')} or {format_setting('error', 'negbin')}."
            )
        if self.measured and (self.errors or self.position):
            raise InputError("A measured covariance cannot be combined with error or position.")
        if self.errors and self.method == "anova":
            raise InputError(
                "Counts are fitted by maximum likelihood. Leave out "
                f"{format_setting('method', 'anova')}."
            )
        for name, error in self.errors.items():
            if self.transform_of(name):
                raise InputError(
                    f"{name} has {format_setting('error', error)}, which works on its own scale. "
                    "Leave out its transform."
                )

    def _check_design(self) -> None:
        """Raise InputError unless the trials, areas, standard errors and labels make sense."""
        has_hits = "binomial" in self.errors.values()
        has_trials = self.trials is not None
        if has_hits != has_trials:
            raise InputError('error = "binomial" and trials go together. Give both, or neither.')
        if not isinstance(self.trials, str | None):
            is_positive_integer = self.trials > 0 and self.trials % 1 == 0
            if not is_positive_integer:
                raise InputError("trials takes a column, or a whole number above 0.")
        if self.areas and not self.strata:
            raise InputError("areas goes with strata. Name the column that holds the strata.")

        require_known("value in se", self.se, self.values)
        with_both = self.se.keys() & self.errors.keys()
        if with_both:
            raise InputError(f"{min(with_both)} has both an error and an se. Keep one.")

        columns = list(self.nest)
        columns += [column for column in (self.occasion, self.strata) if column]
        columns += self.adjust
        for index, column in enumerate(columns):
            if level_named(column, columns[:index]):
                raise InputError(
                    f"{column} is named twice among nest, occasion, strata and adjust. Keep one."
                )

    def _check_for_general_solver(self) -> None:
        """Raise InputError for the settings that only a plain nest can have."""
        cause = self.design_keys[0] if self.design_keys else "a Tweedie error"
        only_for_plain_nests = {
            "position": self.position,
            "measured": self.measured,
            'method = "anova"': self.method == "anova",
        }
        for setting, is_given in only_for_plain_nests.items():
            if is_given:
                raise InputError(f"{cause} cannot be combined with {setting}. Remove one.")
        if self.distribution != "empirical":
            return
        if self.errors and self.against_a_mixture:
            raise InputError(
                f"With {cause}, {format_setting('distribution', 'empirical')} cannot take "
                f"{self.against_a_mixture}. Name another distribution."
            )
        if isinstance(self.acts_at, Mapping):
            raise InputError(f"With {cause} and a scale for each process, name a distribution.")

    @property
    def errors(self) -> dict[str, str]:
        """The error of each value that is a count, an amount or a number of hits."""
        errors = {}
        for name in self.values:
            error = _choice_for(self.error, name)
            if error:
                errors[name] = error
        return errors

    @property
    def against_a_mixture(self) -> str:
        """What this survey has that a nonparametric mixture cannot take, in words; or ``""``."""
        if len(self.errors) < len(self.values):
            return "measurements"
        if self.trials is not None:
            return "binomial errors"
        if len(self.values) > MOST_COUNTS:
            return f"over {MOST_COUNTS} variables"
        if isinstance(self.acts_at, Mapping):
            return "a scale for each process"
        return ""

    @property
    def can_be_mixture(self) -> bool:
        """Whether the values are a few counts or amounts, acted on at one scale."""
        return not self.against_a_mixture

    @property
    def design_keys(self) -> list[str]:
        """The keys that are given, and that a plain nest does not have."""
        keys = ("occasion", "strata", "adjust", "trials", "se")
        return [key for key in keys if getattr(self, key)]

    @property
    def is_plain_nest(self) -> bool:
        """Whether the design is only a nest, with no Tweedie error. A faster solver fits those."""
        return not self.design_keys and "tweedie" not in self.errors.values()

    @property
    def rows_are_patches(self) -> bool:
        """Whether the nonlinearity acts on single rows."""
        if not self.nest:
            return True
        if isinstance(self.acts_at, Mapping):
            return "residual" in self.acts_at.values()
        return self.acts_at == "residual"

    def is_fitted_on_logs(self, name: str) -> bool:
        """Say whether this value is fitted on logs because it is named as lognormal.

        A plain nest is not: it estimates the moments of the values as they are.
        """
        return self.family_of(name) is Lognormal and not self.is_plain_nest

    def family_of(self, name: str) -> Any:
        """Return the distribution that is named for this value, or ``None``."""
        return _choice_for(self.distribution, name)

    def transform_of(self, name: str) -> str | None:
        """Return the name of this value's transform, or ``None``."""
        transform: str | None = _choice_for(self.transform, name)
        return transform

    def describe(self) -> dict[str, Any]:
        """Return what a result records of these choices."""
        keys = ("nest", "method", "effort", "position", *self.design_keys)
        description = {key: getattr(self, key) for key in keys}
        description["transform"] = {name: self.transform_of(name) for name in self.values}
        description["error"] = self.errors
        return description
