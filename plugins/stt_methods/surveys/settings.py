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
from stt_methods.surveys.spatial import ActsAt, Shape, spatial_levels
from stt_methods.surveys.transforms import TRANSFORMS

Method = Literal["reml", "anova"]
ByName: TypeAlias = str | Mapping[str, str] | None

MOST_COUNTS = 3
"""How many variables a nonparametric mixture can have."""


def _as_distribution(given: Any) -> Any:
    """An empirical distribution is of all the variables together, however it is written."""
    if isinstance(given, Mapping) and "empirical" in given.values():
        if any(kind != "empirical" for kind in given.values()):
            raise InputError(
                "An empirical distribution is that of all a survey's variables together. Use it "
                "for them all, or name a kind for each."
            )
        return "empirical"
    return given


def _as_references(
    given: str | Sequence[str] | Mapping[str, Reference] | None,
) -> dict[str, Reference]:
    if isinstance(given, Mapping):
        return dict(given)
    return dict.fromkeys(as_texts(given))


def _by_label(given: Mapping[Any, Any] | None) -> dict[str, Any]:
    return {str(label): value for label, value in (given or {}).items()}


def _for_name(given: Any, name: str) -> Any:
    if isinstance(given, Mapping):
        return given.get(name)
    return given


@attrs.frozen
class SurveySettings:
    """``Components`` describes each of these."""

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
    areas: dict[str, float] = attrs.field(factory=dict, kw_only=True, converter=_by_label)
    adjust: dict[str, Reference] = attrs.field(factory=dict, kw_only=True, converter=_as_references)
    trials: str | float | None = attrs.field(default=None, kw_only=True)
    se: dict[str, str] = attrs.field(factory=dict, kw_only=True, converter=_by_label)

    def __attrs_post_init__(self) -> None:
        if not self.values:
            raise InputError("Give at least one column of values.")
        if "residual" in self.nest:
            raise InputError("The innermost level is called residual. Rename that column.")
        if isinstance(self.distribution, str) and self.distribution != "empirical":
            raise InputError("distribution takes a kind such as stt.Gamma, or 'empirical'.")
        for by_name in (self.transform, self.error, self.distribution):
            if isinstance(by_name, Mapping):
                require_known("value", by_name, self.values)
        require_known("transform", filter(None, map(self.transform_of, self.values)), TRANSFORMS)
        require_known("error", self.errors.values(), FAMILIES)
        levels = (*self.nest, "residual")
        if isinstance(self.acts_at, Mapping):
            named = {
                key: level_named(level, levels) or level for key, level in self.acts_at.items()
            }
            object.__setattr__(self, "acts_at", named)
            if self.measured:
                raise InputError("A measured covariance needs one acts_at for all processes.")
        elif self.acts_at is not None:
            object.__setattr__(self, "acts_at", level_named(self.acts_at, levels) or self.acts_at)
        spatial_levels(levels, self.acts_at)
        if self.effort and set(self.errors.values()) <= {"binomial"}:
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
        for name in self.errors:
            if self.transform_of(name):
                raise InputError(
                    f"{name} has {format_setting('error', self.errors[name])}, which works on its "
                    "own scale. Leave out its transform."
                )
        self._check_design()

    def _check_design(self) -> None:
        if ("binomial" in self.errors.values()) != (self.trials is not None):
            raise InputError('error = "binomial" and trials go together. Give both, or neither.')
        if not isinstance(self.trials, str | None) and not (
            self.trials > 0 and self.trials % 1 == 0
        ):
            raise InputError("trials takes a column, or a whole number above 0.")
        if self.areas and not self.strata:
            raise InputError("areas goes with strata. Name the column that holds the strata.")
        require_known("value in se", self.se, self.values)
        both = self.se.keys() & self.errors.keys()
        if both:
            raise InputError(f"{min(both)} has both an error and an se. Keep one.")
        columns = [*self.nest, *filter(None, [self.occasion, self.strata]), *self.adjust]
        for at, column in enumerate(columns):
            if level_named(column, columns[:at]):
                raise InputError(
                    f"{column} is named twice among nest, occasion, strata and adjust. Keep one."
                )
        if not (self.is_plain_nest):
            for new in self.design_keys or ["a Tweedie error"]:
                for old in self._nested_keys:
                    raise InputError(f"{new} cannot be combined with {old}. Remove one.")
                if self.distribution == "empirical" and self.errors and self.against_a_mixture:
                    raise InputError(
                        f"With {new}, {format_setting('distribution', 'empirical')} cannot take "
                        f"{self.against_a_mixture}. Name another distribution."
                    )
                if self.distribution == "empirical" and isinstance(self.acts_at, Mapping):
                    raise InputError(
                        f"With {new} and a scale for each process, name a distribution."
                    )

    @property
    def against_a_mixture(self) -> str:
        """Name what this survey has that a nonparametric mixture cannot take, if anything."""
        obstacles = {
            "measurements": len(self.errors) < len(self.values),
            "binomial errors": self.trials is not None,
            f"over {MOST_COUNTS} variables": len(self.values) > MOST_COUNTS,
            "a scale for each process": isinstance(self.acts_at, Mapping),
        }
        return next((words for words, is_met in obstacles.items() if is_met), "")

    @property
    def can_be_mixture(self) -> bool:
        """Whether these are a few counts, acted on at one scale, whose units can be resampled."""
        return not self.against_a_mixture

    @property
    def design_keys(self) -> list[str]:
        """The keys that are given, and that a plain nest does not have."""
        keys = ("occasion", "strata", "adjust", "trials", "se")
        return [key for key in keys if getattr(self, key)]

    @property
    def is_plain_nest(self) -> bool:
        """Whether the faster solver can fit it."""
        return not self.design_keys and "tweedie" not in self.errors.values()

    def is_fitted_on_logs(self, name: str) -> bool:
        """A lognormal is normal on logs. A plain nest still estimates its moments as they are."""
        return self.family_of(name) is Lognormal and not self.is_plain_nest

    @property
    def _nested_keys(self) -> list[str]:
        """The keys that only a plain nest can have."""
        keys = {
            "position": self.position,
            "measured": self.measured,
            'method = "anova"': self.method == "anova",
        }
        return [key for key, is_given in keys.items() if is_given]

    @property
    def rows_are_patches(self) -> bool:
        """Whether the nonlinearity acts on single rows."""
        if isinstance(self.acts_at, Mapping):
            return not self.nest or "residual" in self.acts_at.values()
        return not self.nest or self.acts_at == "residual"

    def family_of(self, name: str) -> Any:
        """Give the distribution that is named for one value, if any."""
        return _for_name(self.distribution, name)

    def describe(self) -> dict[str, Any]:
        """Give what a result records of these choices."""
        keys = ("nest", "method", "effort", "position", *self.design_keys)
        transforms = {name: self.transform_of(name) for name in self.values}
        return {key: getattr(self, key) for key in keys} | {
            "transform": transforms,
            "error": self.errors,
        }

    def transform_of(self, name: str) -> str | None:
        """Name the transform of one value, if it has one."""
        found: str | None = _for_name(self.transform, name)
        return found

    @property
    def errors(self) -> dict[str, str]:
        """The error of each value that is a count, an amount or a number of hits."""
        return {name: error for name in self.values if (error := _for_name(self.error, name))}
