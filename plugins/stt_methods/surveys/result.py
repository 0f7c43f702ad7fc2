"""A fitted survey's result, with its checks; and what it declares to a study."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import Check, Declaration, make_result
from stt_core.toolkit.columns import describe_rows
from stt_core.toolkit.formatting import cited_in, format_setting
from stt_methods.surveys import diagnostics, labels
from stt_methods.surveys.declarations import POOR_FIT, short_name, survey_declaration
from stt_methods.surveys.fit import Report, SurveyFit
from stt_methods.surveys.population import Population
from stt_methods.surveys.references import REFERENCES
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.shape_check import ShapeCheck, check_shape

_ENOUGH_TO_RESAMPLE = 15  # Under this many units, a study warns of resampling alone.
_SOURCES_FOR_COUNTS = "Skaug & Fournier 2006; Cox & Reid 1987; Liu & Pierce 1994"
_SOURCES_FOR_MIXTURES = "Kiefer & Wolfowitz 1956; Laird 1978"


def _population_of(fit: SurveyFit) -> Population:
    """Return the population in which a fit is the truth."""
    return Population(fit.effects, fit.variation(fit.numbers), fit.distributions)


@attrs.frozen(eq=False)
class FittedSurvey:
    """A survey and its best fit.

    Attributes:
        settings: The choices that describe the survey.
        rows: Its rows.
        fit: Its best fit.
        mixture_obstacle: Why counts with no named distribution have no mixture, if they do not.
        distance_unit: The unit of any positions.
    """

    settings: SurveySettings
    rows: SurveyRows
    fit: SurveyFit
    mixture_obstacle: str = ""
    distance_unit: str = ""

    @property
    def _is_mixture(self) -> bool:
        return self.fit.model is not self.fit

    @cached_property
    def population(self) -> Population:
        """The truth behind a planned survey."""
        return _population_of(self.fit)

    @cached_property
    def _shape_checks(self) -> list[ShapeCheck]:
        """Each variable's check of shape. There are none if only moments were estimated."""
        if not self.fit.has_shape:
            return []
        population = _population_of(self.fit.model)
        is_tested = self._is_mixture or self.settings.distribution != "empirical"
        indices = range(len(self.rows.names))
        return [check_shape(self.rows, population, index, is_tested) for index in indices]

    @property
    def _p_value(self) -> float:
        """The least p-value of the variables' shapes, or NaN if none was tested."""
        p_values = [check.p_value for check in self._shape_checks]
        return float(np.fmin.reduce(p_values, initial=np.nan))

    @cached_property
    def _mean_misfits(self) -> dict[str, str]:
        if any(variable.link for variable in self.rows.variables):
            return diagnostics.mean_misfits(self.rows, self.fit.effects)
        return {}

    @property
    def _evidence_against_lognormal(self) -> str:
        """The evidence that would make a warning if the lognormal had been named, or ``""``."""
        if self._p_value <= POOR_FIT:
            return f"p = {self._p_value:.2g}"
        if self._mean_misfits:
            return "its mean is not that of the values"
        return ""

    @property
    def rules_out_lognormal(self) -> bool:
        """Whether a mixture's intervals can leave out their rival, as AIC rules out a curve.

        Resamples of few sites or few occasions are too alike to stand alone, whatever the shape.
        So are those that hold an adjustment at its estimate.
        """
        rows = self.rows
        if not self._is_mixture or rows.adjustments:
            return False
        if rows.outermost_units < _ENOUGH_TO_RESAMPLE:
            return False
        if rows.occasion is not None and rows.occasion.codes.max() + 1 < _ENOUGH_TO_RESAMPLE:
            return False
        return bool(self._evidence_against_lognormal)

    def few_units_warnings(self) -> Iterator[str]:
        """Warn if a mixture's own draws, with no rival, rest on too few units to show its tail."""
        count = self.rows.outermost_units
        if self._is_mixture and not self.fit.rivals and count < _ENOUGH_TO_RESAMPLE:
            yield (
                f"The intervals rest on only {count} {self.rows.terms[0].name} units, so they are "
                "likely to be too narrow."
            )

    @cached_property
    def result(self) -> xr.Dataset:
        """The estimates as a labelled result, with its record, warnings and checks."""
        report = self.fit.report()
        dataset = self._dataset(report)
        inputs = self._inputs(report)
        if self.distance_unit:
            dataset.correlation_range.attrs["units"] = self.distance_unit
            inputs["distance_unit"] = self.distance_unit
        return make_result(
            "components",
            dataset,
            inputs=inputs,
            citations=self._citations(),
            warnings=self._warnings(report),
            checks=[*self._error_checks(), self._distribution_check(inputs["distribution"])],
        )

    def _dataset(self, report: Report) -> xr.Dataset:
        rows = self.rows
        variables = dict(report.variables)
        if self._shape_checks:
            variables |= labels.own_values(self._shape_checks)
            if not self.settings.is_plain_nest:
                patch_count = len(self._shape_checks[0].means)
                variables["weight"] = (("unit",), rows.patches.weights(np.ones(patch_count)))
        dataset = labels.as_dataset(variables, rows.names, report.levels)
        if "coefficient" in dataset:
            fitted = self.fit.effects.coefficients
            effects = [covariate.name for covariate in rows.covariates if covariate.name in fitted]
            dataset = dataset.assign_coords(effect=np.array(effects, dtype=str))
        if self.settings.strata:
            dataset = dataset.assign_coords(stratum=np.array(rows.strata.labels, dtype=str))
            dataset["area_share"] = ("stratum", rows.strata.shares)
        return dataset

    def _inputs(self, report: Report) -> dict[str, Any]:
        """Return what the result records of the table and of how it was analysed."""
        rows = self.rows
        explanations = diagnostics.explanations(rows, report)
        return {
            **rows.data.describe(),
            **self.settings.describe(),
            **report.inputs,
            "patches": rows.patches.name,
            "rows_in_words": [describe_rows(rows.data, self._patch_columns, rows.names)],
            "explanations": [*rows.explanations, *explanations, *report.explanations],
        }

    @property
    def _patch_columns(self) -> list[str]:
        """The columns that together mark a patch. There are none if each row is a patch."""
        settings = self.settings
        depth = self.rows.patch_depth
        if depth > len(settings.nest):
            return []
        columns = [settings.strata, *settings.nest[:depth], settings.occasion]
        return [column for column in columns if column]

    def _citations(self) -> Sequence[str]:
        sources = []
        if self.settings.errors:
            sources.append(_SOURCES_FOR_COUNTS)
        if self._is_mixture:
            sources.append(_SOURCES_FOR_MIXTURES)
        if not sources:
            return ()
        return cited_in("; ".join(sources), REFERENCES)

    def _warnings(self, report: Report) -> list[str]:
        warnings = [*diagnostics.survey_warnings(self.rows, report), *report.warnings]
        if self._is_mixture:
            # The warnings that rest on the lognormal do not apply to a mixture.
            warnings = [text for text in warnings if "rests_on" not in Check.of(text).about]
        else:
            for name, evidence in self._mean_misfits.items():
                advice = self._advice_on_shape(name)
                warnings.append(Check.failed("Distribution", f"{evidence} {advice}"))
        return [*warnings, *self.rows.strata.warnings, *self.rows.data.notes]

    def _error_checks(self) -> Iterator[Check]:
        """Say of each variable whether its counting noise was taken out."""
        for variable in self.rows.variables:
            name = variable.name
            if variable.error:
                message = f"{name} has {variable.error} errors, whose noise is taken out."
            else:
                message = f"The values of {name} are taken as measurements, and not as counts."
            yield Check.passed("Counts", message)

    def _distribution_check(self, recorded_distribution: Any) -> Check:
        """Say what was assumed of the distribution. A study warns if its test has failed."""
        if self._is_mixture:
            return self._mixture_check()
        if recorded_distribution == "empirical":
            message = "The units' own values are used, so no shape is assumed."
            return Check.passed("Distribution", message)
        if not self._shape_checks:
            message = "None is named, so the terms are quadratic."
            return Check("Distribution", "not checked", message)
        return self._assumed_shape_check(_shape_in_words(recorded_distribution))

    def _mixture_check(self) -> Check:
        message = "The patches have a nonparametric mixture, of any shape."
        evidence = self._evidence_against_lognormal
        if not evidence:
            return Check.passed("Distribution", message)
        message += f" They are not lognormal ({evidence})."
        spans_lognormal = bool(self.fit.rivals) and not self.rules_out_lognormal
        if not spans_lognormal:
            return Check.passed("Distribution", message)
        message += (
            " Resampling this survey would be too narrow alone, so intervals span the "
            "lognormal's all the same. To leave it out, use "
            f"{format_setting('distribution', 'empirical')}."
        )
        return Check.passed("Distribution", message, assumes="lognormal")

    def _assumed_shape_check(self, shape: str) -> Check:
        if self.mixture_obstacle:
            message = (
                f"The patches are assumed to be {shape}, since a nonparametric mixture cannot take "
                f"{self.mixture_obstacle}."
            )
            about = {"assumes": shape}
        else:
            message = f"Taken as {shape}."
            about = {}
        if np.isnan(self._p_value):
            message += " The units are too few to test that."
        else:
            message += f" That was tested on the units' own values (p = {self._p_value:.2g})."
        if self._p_value > POOR_FIT and not self.mixture_obstacle:
            return Check.passed("Distribution", message)
        return Check("Distribution", "not checked", message, **about)

    def _advice_on_shape(self, name: str) -> str:
        """Say how to stop assuming a variable's distribution."""
        settings = self.settings
        empirical = format_setting("distribution", "empirical")
        if name not in settings.errors:
            if settings.transform_of(name):
                return f"Use {empirical}, with no transform."
            return f"Use {empirical}."
        if settings.errors[name] == "binomial":
            return f"Give the proportions themselves, with no error or trials. Use {empirical}."
        if settings.can_be_mixture or settings.is_plain_nest:
            return f"Use {empirical}."
        return f"Give {name} a survey of its own, with one acts_at and {empirical}."

    @cached_property
    def declaration(self) -> Declaration:
        """What a study should check."""
        settings = self.settings
        variation = self.fit.variation(self.fit.numbers)
        counted_columns = []
        for name, error in settings.errors.items():
            if error in ("poisson", "negbin"):
                counted_columns.append(settings.values[name])
        return attrs.evolve(
            survey_declaration(self.result, variation, self._advice_on_shape),
            occasion=settings.occasion,
            strata=settings.strata,
            tests_units=True,
            counted_columns=counted_columns,
        )


def _shape_in_words(recorded_distribution: str | dict[str, str] | None) -> str:
    """Name the distributions that a result records, each kind once."""
    if not recorded_distribution:
        return "normal on the link scale"
    if isinstance(recorded_distribution, str):
        return short_name(recorded_distribution)
    distinct_kinds = dict.fromkeys(recorded_distribution.values())
    return " and ".join(short_name(kind) for kind in distinct_kinds)
