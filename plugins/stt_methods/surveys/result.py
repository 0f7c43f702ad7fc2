"""A fitted survey's result, with its checks; and what it declares to a study."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core import Check, Declaration, make_result
from stt_core.toolkit.columns import describe_rows
from stt_core.toolkit.formatting import cited_in, format_setting
from stt_methods.surveys import diagnostics, labels
from stt_methods.surveys.declarations import POOR_FIT, survey_declaration
from stt_methods.surveys.fit import SurveyFit
from stt_methods.surveys.population import Population
from stt_methods.surveys.references import REFERENCES
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.shape_check import ShapeCheck, check_shape

_ENOUGH_TO_RESAMPLE = 15  # Under this many units, a study warns of resampling alone.
_FOR_COUNTS = "Skaug & Fournier 2006; Cox & Reid 1987; Liu & Pierce 1994"
_FOR_MIXTURES = "Kiefer & Wolfowitz 1956; Laird 1978"


def population_of(fit: SurveyFit) -> Population:
    """Take a fit as the truth."""
    return Population(fit.effects, fit.variation(fit.numbers), fit.laws)


@attrs.frozen(eq=False)
class FittedSurvey:
    """A survey and its best fit.

    Attributes:
        obstacle: Why counts with no named distribution have no mixture, if they do not.
        distance_unit: That of any positions.
    """

    settings: SurveySettings
    rows: SurveyRows
    fit: SurveyFit
    obstacle: str = ""
    distance_unit: str = ""

    @property
    def _is_mixture(self) -> bool:
        return self.fit.model is not self.fit

    @cached_property
    def population(self) -> Population:
        """The truth behind a planned survey."""
        return population_of(self.fit)

    @cached_property
    def _shapes(self) -> list[ShapeCheck]:
        if not self.fit.has_shape:
            return []
        model = population_of(self.fit.model)
        is_tested = self._is_mixture or self.settings.distribution != "empirical"
        return [check_shape(self.rows, model, at, is_tested) for at in range(len(self.rows.names))]

    @property
    def _p_value(self) -> float:
        """The least p-value of the variables' shapes, or NaN if none was tested."""
        return float(np.fmin.reduce([one.p_value for one in self._shapes], initial=np.nan))

    @cached_property
    def _mean_misfits(self) -> list[tuple[str, str]]:
        has_link = any(one.link for one in self.rows.variables)
        if has_link:
            return list(diagnostics.mean_misfits(self.rows, self.fit.effects))
        return []

    @property
    def _against_lognormal(self) -> str:
        """Give the evidence that would make a warning, if the lognormal had been named."""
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
        occasions = [term.codes.max() + 1 for term in self.rows.terms if term.depth == 0]
        has_enough = min([self.rows.outermost_units, *occasions]) >= _ENOUGH_TO_RESAMPLE
        has_enough &= not self.rows.adjustments
        return self._is_mixture and has_enough and bool(self._against_lognormal)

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
        """The estimates, labelled."""
        rows = self.rows
        settings = self.settings
        report = self.fit.report()
        variables = report.variables | (labels.own_values(self._shapes) if self._shapes else {})
        if self._shapes and not settings.is_plain_nest:
            variables["weight"] = (
                ("unit",),
                rows.patches.weights(np.ones(len(self._shapes[0].means))),
            )
        dataset = labels.label(variables, rows.names, report.levels)
        if "coefficient" in dataset:
            effects = [
                one.name for one in rows.covariates if one.name in self.fit.effects.coefficients
            ]
            dataset = dataset.assign_coords(effect=np.array(effects, dtype=str))
        if settings.strata:
            dataset = dataset.assign_coords(stratum=np.array(rows.strata.labels, dtype=str))
            dataset["area_share"] = "stratum", rows.strata.shares
        explained = diagnostics.explanations(rows, report)
        inputs: dict[str, Any] = {
            **rows.data.describe(),
            **settings.describe(),
            **report.inputs,
            "patches": rows.patches.name,
            "rows_in_words": [describe_rows(rows.data, self._patch_columns, rows.names)],
            "explanations": [*rows.explanations, *explained, *report.explanations],
        }
        if self.distance_unit:
            dataset.correlation_range.attrs["units"] = inputs["distance_unit"] = self.distance_unit
        warnings = [*diagnostics.warnings_about(rows, report), *report.warnings]
        if self._is_mixture:
            warnings = [one for one in warnings if "rests_on" not in Check.of(one).about]
        else:
            for name, evidence in self._mean_misfits:
                warnings.append(Check.failed("Distribution", f"{evidence} {self._mend(name)}"))
        sources = ([_FOR_COUNTS] if settings.errors else []) + [_FOR_MIXTURES] * self._is_mixture
        return make_result(
            "components",
            dataset,
            inputs=inputs,
            citations=cited_in("; ".join(sources), REFERENCES) if sources else (),
            warnings=[*warnings, *rows.strata.warnings, *rows.data.notes],
            checks=[*self._errors_checked(), self._shape_checked(inputs["distribution"])],
        )

    @property
    def _patch_columns(self) -> list[str]:
        settings = self.settings
        depth = self.rows.patch_depth
        if depth > len(settings.nest):
            return []
        return [*filter(None, [settings.strata, *settings.nest[:depth], settings.occasion])]

    def _errors_checked(self) -> Iterator[Check]:
        for one in self.rows.variables:
            yield Check.passed(
                "Counts",
                f"{one.name} has {one.error} errors, whose noise is taken out."
                if one.error
                else f"The values of {one.name} are taken as measurements, and not as counts.",
            )

    def _shape_checked(self, given: Any) -> Check:
        """Say what was assumed of the distribution. A study warns if its test has failed."""
        topic = "Distribution"
        if self._is_mixture:
            said = "The patches have a nonparametric mixture, of any shape."
            if self._against_lognormal:
                said += f" They are not lognormal ({self._against_lognormal})."
            if self._against_lognormal and self.fit.rivals and not self.rules_out_lognormal:
                said += (
                    " Resampling this survey would be too narrow alone, so intervals span the "
                    "lognormal's all the same. To leave it out, use "
                    f"{format_setting('distribution', 'empirical')}."
                )
                return Check.passed(topic, said, assumes="lognormal")
            return Check.passed(topic, said)
        if given == "empirical":
            return Check.passed(topic, "The units' own values are used, so no shape is assumed.")
        if not self._shapes:
            return Check(topic, "not checked", "None is named, so the terms are quadratic.")
        kinds = dict.fromkeys(given.values() if isinstance(given, dict) else filter(None, [given]))
        shape = (
            " and ".join(kind.rpartition(":")[2] for kind in kinds) or "normal on the link scale"
        )
        said = f"Taken as {shape}"
        about = {}
        if self.obstacle:
            said = (
                f"The patches are assumed to be {shape}, since a nonparametric mixture cannot take "
                f"{self.obstacle}"
            )
            about = {"assumes": shape}
        if not np.isnan(self._p_value):
            said += f". That was tested on the units' own values (p = {self._p_value:.2g})."
            is_passed = self._p_value > POOR_FIT and not self.obstacle
            return Check(topic, "passed" if is_passed else "not checked", said, **about)
        return Check(topic, "not checked", f"{said}. The units are too few to test that.", **about)

    def _mend(self, name: str) -> str:
        """Say how to stop assuming a variable's distribution."""
        settings = self.settings
        empirical = format_setting("distribution", "empirical")
        if name not in settings.errors:
            has_transform = bool(settings.transform_of(name))
            return f"Use {empirical}{', with no transform' * has_transform}."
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
        declared = survey_declaration(self.result, variation, self._mend)
        return attrs.evolve(
            declared,
            occasion=settings.occasion,
            strata=settings.strata,
            tests_units=True,
            counted_columns=[settings.values[name] for name in self._counts],
        )

    @property
    def _counts(self) -> list[str]:
        return [k for k, error in self.settings.errors.items() if error in ("poisson", "negbin")]
