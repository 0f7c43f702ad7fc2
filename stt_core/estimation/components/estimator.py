"""Variance and covariance components of a nested survey."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError, unknown_name
from stt_core.estimation.components import findings
from stt_core.estimation.components.spatial import (
    Shape,
    nested_variation,
    spatial_levels,
)
from stt_core.estimation.components.survey import Survey, Variances
from stt_core.estimation.components.transforms import natural_moments, transformed
from stt_core.estimation.resampling import Estimate, Numbers, Repeatable
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.models.parser import parse
from stt_core.quantities import Array, Values, one_of
from stt_core.result import make_result
from stt_core.tables.columns import select, split_path
from stt_core.variation.joint import Joint
from stt_core.variation.measured import MeasuredCovariance
from stt_core.variation.sample import Points

Method = Literal["reml", "anova"]
Named: TypeAlias = str | Sequence[str] | Mapping[str, str]


def as_named_columns(given: Named) -> dict[str, str]:
    """Accept one column, several, or columns under the model's own names."""
    if isinstance(given, Mapping):
        return dict(given)
    return {column: column for column in ([given] if isinstance(given, str) else given)}


@attrs.frozen
class Components(Repeatable):
    """Variance components by REML or ANOVA; covariance components by ANOVA's mean products.

    Attributes:
        values: Columns, or ``{name: column}``. Each may be missing on some rows, or be constant
            within the units at which it was measured.
        nest: Label columns from the outermost in, as ``"site/plot"``. Labels may repeat within
            different parents. What varies among rows of the innermost unit is ``residual``.
        transform: ``log``, ``log1p`` or ``sqrt``, for all values or by name.

    These say how an analysis turns the components into variation:
        acts_at: The level at which the nonlinearity acts. Levels below it are sampling error.
        distribution: A kind such as ``Lognormal``, one for each name, or ``"empirical"`` for the
            units' own means with their sampling error shrunk away.
        measured: Pairs (function, partner) whose covariance is measured directly, at the fitted
            parameters. The function is a formula, or the name of a process that is proportional to
            the partner. See ``MeasuredCovariance``.
    """

    values: dict[str, str] = attrs.field(converter=as_named_columns)
    nest: tuple[str, ...] = attrs.field(default=(), converter=split_path)
    method: Method = attrs.field(default="reml", kw_only=True, validator=one_of("method", Method))
    transform: str | Mapping[str, str] | None = attrs.field(default=None, kw_only=True)
    acts_at: str | None = attrs.field(default=None, kw_only=True)
    distribution: Shape | Literal["empirical"] = attrs.field(default=None, kw_only=True)
    measured: Sequence[Sequence[str]] = attrs.field(default=(), kw_only=True)
    merged: int = attrs.field(default=0, kw_only=True, repr=False, alias="_merged")

    def __attrs_post_init__(self) -> None:
        if not self.values:
            raise InputError("Give at least one --value COLUMN.")
        if "residual" in self.nest:
            raise InputError("The innermost level is called residual. Rename that column.")
        if isinstance(self.distribution, str) and self.distribution != "empirical":
            raise InputError("distribution takes a kind such as stt.Gamma, or 'empirical'.")
        for by_name in (self.transform, self.distribution):
            for name in by_name.keys() - self.values.keys() if isinstance(by_name, Mapping) else ():
                raise unknown_name("value", name, self.values)
        spatial_levels((*self.nest, "residual"), self.acts_at)

    @property
    def units(self) -> tuple[str, ...]:
        return self.nest[: self.merged + 1]

    def within(self, units: tuple[str, ...]) -> Components:
        if units[-1:] and units[-1] in self.nest[1:]:
            return attrs.evolve(self, _merged=self.nest.index(units[-1]))
        return self

    def transform_of(self, name: str) -> str | None:
        """One value's transform."""
        return self.transform.get(name) if isinstance(self.transform, Mapping) else self.transform

    def run(self, table: pd.DataFrame, model: LocalModel | None) -> Estimate:
        survey = Survey.of(select(table, self.values, self.nest, ragged=True), self.nest)
        if self.merged:
            kept = slice(self.merged, None)
            survey = Survey(survey.data, survey.levels[kept], survey.codes[kept])
        for name, values in survey.data.values.items():
            if np.isnan(values).all():
                raise InputError(f"{survey.data.source}: {self.values[name]!r} has no values.")
        scaled = {
            name: transformed(survey.data, name, self.transform_of(name)) for name in self.values
        }
        once = survey.once
        parts = {n: survey.variances(n, v, once, self.method) for n, v in scaled.items()}
        for name, part in parts.items():
            if np.isnan(part.variance).any():
                raise InputError(f"REML did not converge for {name}. Try --method anova.")
        fixed = model.values if model else {}
        self = attrs.evolve(self, measured=[_written_out(model, *pair) for pair in self.measured])
        numbers = {k: v[0] for k, v in self.numbers(survey, parts, once, fixed).items()}
        if not all(np.isfinite(array).all() for array in numbers.values()):
            raise InputError("The moments are not finite on the natural scale. Drop the transform.")
        dataset = findings.label(survey, scaled, parts, numbers, self.method, bool(self.transform))
        inputs = {
            **survey.data.describe(),
            "method": self.method,
            "transform": {name: self.transform_of(name) for name in self.values},
            "acts_at": self.acts_at,
            "explanations": list(findings.explanations(survey, parts)),
        }
        notes = [*findings.doubts(survey, scaled, dataset), *survey.data.notes]
        result = make_result("components", dataset, inputs=inputs, warnings=notes)
        return _Found(result, numbers, None, self, survey, scaled, fixed)

    def numbers(
        self, survey: Survey, parts: Mapping[str, Variances], counts: Array, parameters: Values
    ) -> dict[str, Array]:
        """Natural-scale means and covariances, and what else the variation needs."""
        means, variances = zip(
            *(natural_moments(p.mean, p.variance, self.transform_of(n)) for n, p in parts.items()),
            strict=True,
        )
        numbers = {
            "mean": np.stack(means, axis=-1),
            "covariance": survey.matrices(survey.data.values, variances, counts),
        }
        spatial = spatial_levels(survey.levels, self.acts_at)
        if self.distribution == "empirical":
            rows, _ = survey.unit_means(next(iter(survey.data.values.values())), spatial - 1)
            numbers["weights"] = counts[:, survey.codes[0][rows]]
        for at, (function, partner) in enumerate(self.measured):
            expression = parse(function)
            known = {
                **{k: np.asarray(v)[..., None] for k, v in parameters.items()},
                **survey.data.values,
            }
            for name in {*expression.names, partner} - set(known):
                raise unknown_name("name in a measured covariance", name, known)
            sources = [known[name] for name in expression.names if name in self.values]
            if not sources or partner not in self.values:
                raise InputError(f"Both sides of Cov({function}, {partner}) must use a column.")
            by_level, _ = survey.covariances(expression(known), known[partner], counts, sources)
            numbers[f"measured {at}"] = by_level[:, :spatial].sum(axis=1)
        return numbers


def _written_out(model: LocalModel | None, function: str, partner: str) -> tuple[str, str]:
    """A process's name stands for that process with the partner at 1, whichever form was chosen."""
    for process in model.processes if model else ():
        if process.name == function and process.text:
            return re.sub(rf"\b{re.escape(partner)}\b", "1", process.text), partner
    return function, partner


@attrs.frozen(eq=False)
class _Found(Estimate):
    result: xr.Dataset
    numbers: Numbers
    model: LocalModel | None
    estimator: Components
    survey: Survey
    scaled: Mapping[str, Array]
    fixed: Values

    def again(self, counts: Array, parameters: Values, generator: np.random.Generator) -> Numbers:
        survey, method = self.survey, self.estimator.method
        counts = survey.unit_counts(counts)
        with np.errstate(all="ignore"):
            parts = {n: survey.variances(n, v, counts, method) for n, v in self.scaled.items()}
            return self.estimator.numbers(survey, parts, counts, {**self.fixed, **parameters})

    def variation(self, numbers: Numbers) -> SpatialVariation:
        estimator, survey = self.estimator, self.survey
        shape: Any = estimator.distribution
        if shape == "empirical":
            level = spatial_levels(survey.levels, estimator.acts_at) - 1
            units = {n: survey.unit_means(v, level) for n, v in survey.data.values.items()}
            if len({survey.codes[level][rows].tobytes() for rows, _ in units.values()}) > 1:
                raise InputError(
                    f"An empirical distribution needs every value on every {survey.levels[level]}. "
                    "Name a distribution instead."
                )
            weights = numbers["weights"] / numbers["weights"].sum(axis=-1, keepdims=True)
            shape = Points({name: means for name, (_, means) in units.items()}, weights)
        nested = nested_variation(
            list(estimator.values),
            survey.levels,
            numbers["mean"],
            numbers["covariance"],
            estimator.acts_at,
            shape,
        )
        measured = [
            MeasuredCovariance(function, partner, numbers[f"measured {at}"])
            for at, (function, partner) in enumerate(estimator.measured)
        ]
        return Joint([nested], measured=measured) if measured else nested
