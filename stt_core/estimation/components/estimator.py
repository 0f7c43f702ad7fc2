"""Variance and covariance components of a nested survey."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError, require_known
from stt_core.estimation.components import findings
from stt_core.estimation.components.spatial import (
    Recipe,
    Shape,
    spatial_levels,
)
from stt_core.estimation.components.survey import Survey, Variances
from stt_core.estimation.components.transforms import natural_moments, transformed
from stt_core.interfaces import Estimator, Finding, LocalModel, Numbers, SpatialVariation
from stt_core.models.parser import parse
from stt_core.quantities import Array, Values, one_of
from stt_core.result import make_result
from stt_core.tables.columns import as_table, select, split_path

Method = Literal["reml", "anova"]
Named: TypeAlias = str | Sequence[str] | Mapping[str, str]


def as_named_columns(given: Named) -> dict[str, str]:
    """Accept one column, several, or columns under the model's own names."""
    if isinstance(given, Mapping):
        return dict(given)
    return {column: column for column in ([given] if isinstance(given, str) else given)}


@attrs.frozen
class Components(Estimator):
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

    uses_model = True

    def __attrs_post_init__(self) -> None:
        if not self.values:
            raise InputError("Give at least one --value COLUMN.")
        if "residual" in self.nest:
            raise InputError("The innermost level is called residual. Rename that column.")
        if isinstance(self.distribution, str) and self.distribution != "empirical":
            raise InputError("distribution takes a kind such as stt.Gamma, or 'empirical'.")
        for by_name in (self.transform, self.distribution):
            if isinstance(by_name, Mapping):
                require_known("value", by_name, self.values)
        spatial_levels((*self.nest, "residual"), self.acts_at)

    def transform_of(self, name: str) -> str | None:
        """One value's transform."""
        return self.transform.get(name) if isinstance(self.transform, Mapping) else self.transform

    def find(self, table: pd.DataFrame, model: LocalModel | None) -> Finding:
        data = select(as_table(table), self.values, self.nest, ragged=True)
        for name, values in data.values.items():
            if np.isnan(values).all():
                raise InputError(f"{data.source}: {self.values[name]!r} has no values.")
        measured = [_written_out(model, *pair) for pair in self.measured]
        survey, fixed = Survey.of(data, self.nest), model.values if model else {}
        return ComponentsFinding.of(attrs.evolve(self, measured=measured), survey, fixed)

    def numbers(
        self, survey: Survey, parts: Mapping[str, Variances], counts: Array, parameters: Values
    ) -> dict[str, Array]:
        """Natural-scale means and covariances, and what else the variation needs."""
        moments = [
            natural_moments(part.mean, part.variance, self.transform_of(name))
            for name, part in parts.items()
        ]
        means, variances = zip(*moments, strict=True)
        numbers = {
            "mean": np.stack(means, axis=-1),
            "covariance": survey.matrices(survey.data.values, variances, counts),
        }
        spatial = spatial_levels(survey.levels, self.acts_at)
        if self.distribution == "empirical":
            rows, _ = survey.unit_means(next(iter(survey.data.values.values())), spatial - 1)
            numbers["weights"] = counts[:, survey.codes[0][rows]]
        if self.measured:
            by_level = [_measure(survey, f, y, counts, parameters) for f, y in self.measured]
            numbers["measured"] = np.stack(by_level, axis=-1)[:, :spatial].sum(axis=1)
        return numbers


def _written_out(model: LocalModel | None, function: str, partner: str) -> tuple[str, str]:
    """A process's name stands for that process with the partner at 1, whichever form was chosen."""
    for process in model.processes if model else ():
        if process.name == function and process.text:
            return re.sub(rf"\b{re.escape(partner)}\b", "1", process.text), partner
    return function, partner


def _measure(
    survey: Survey, function: str, partner: str, counts: Array, parameters: Values
) -> Array:
    """The components (batch, level) of Cov(function, partner)."""
    expression, columns = parse(function), survey.data.values
    known = {**{k: np.asarray(v)[..., None] for k, v in parameters.items()}, **columns}
    require_known("name in a measured covariance", [*expression.names, partner], known)
    sources = [columns[name] for name in expression.names if name in columns]
    if not sources or partner not in columns:
        raise InputError(f"Both sides of Cov({function}, {partner}) must use a column.")
    return survey.covariances(expression(known), columns[partner], counts, sources)[0]


@attrs.frozen(eq=False)
class ComponentsFinding(Finding):
    """A survey's components, with all that is needed to estimate them again.

    Attributes:
        scaled: Each variable on the scale of the analysis.
        unit_means: Each variable's means (variable, unit) where the nonlinearity acts.
        fixed: The parameters that a measured covariance may use.
    """

    result: xr.Dataset
    numbers: Numbers
    units: tuple[str, ...]
    estimator: Components
    recipe: Recipe
    survey: Survey
    scaled: Mapping[str, Array]
    unit_means: Array
    fixed: Values

    vectorised = True

    @classmethod
    def of(cls, estimator: Components, survey: Survey, fixed: Values) -> ComponentsFinding:
        """Estimate every component, and label them."""
        names, method, once = tuple(estimator.values), estimator.method, survey.once
        transforms = {name: estimator.transform_of(name) for name in names}
        scaled = {name: transformed(survey.data, name, transforms[name]) for name in names}
        parts = {name: survey.variances(name, scaled[name], once, method) for name in names}
        for name, part in parts.items():
            if np.isnan(part.variance).any():
                raise InputError(f"REML did not converge for {name}. Try --method anova.")
        numbers = {k: v[0] for k, v in estimator.numbers(survey, parts, once, fixed).items()}
        if not all(np.isfinite(array).all() for array in numbers.values()):
            raise InputError("The moments are not finite on the natural scale. Drop the transform.")
        recipe = Recipe(
            names, survey.levels, estimator.acts_at, estimator.distribution, estimator.measured
        )
        unit_means = _unit_means(survey, recipe)
        dataset = findings.label(survey, scaled, parts, numbers, method, bool(estimator.transform))
        if estimator.distribution is not None:
            dataset = findings.with_unit_means(dataset, unit_means)
        inputs = {
            **survey.data.describe(),
            **recipe.describe(numbers),
            "nest": estimator.nest,
            "method": method,
            "transform": transforms,
            "explanations": list(findings.explanations(survey, parts)),
        }
        notes = [*findings.doubts(survey, scaled, dataset), *survey.data.notes]
        result = make_result("components", dataset, inputs=inputs, warnings=notes)
        units = estimator.nest[: len(estimator.nest) - len(survey.levels) + 2]
        return cls(result, numbers, units, estimator, recipe, survey, scaled, unit_means, fixed)

    def within(self, units: tuple[str, ...]) -> ComponentsFinding:
        """If they are an inner level, the levels above it are merged into it."""
        survey = self.survey
        if not units or units[-1] not in survey.levels[1:-1]:
            return self
        kept = slice(survey.levels.index(units[-1]), None)
        merged = Survey(survey.data, survey.levels[kept], survey.codes[kept])
        return ComponentsFinding.of(self.estimator, merged, self.fixed)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        survey, method = self.survey, self.estimator.method
        counts = survey.unit_counts(counts)
        with np.errstate(all="ignore"):
            parts = {n: survey.variances(n, v, counts, method) for n, v in self.scaled.items()}
            return self.estimator.numbers(survey, parts, counts, {**self.fixed, **earlier})

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.recipe.variation({**numbers, "unit_means": self.unit_means})


def _unit_means(survey: Survey, recipe: Recipe) -> Array:
    """Each variable's means (variable, unit) where the nonlinearity acts; NaN if not measured."""
    level = spatial_levels(survey.levels, recipe.acts_at) - 1
    codes = survey.codes[level]
    means = np.full((len(recipe.names), codes[-1] + 1), np.nan)
    for at, values in enumerate(survey.data.values.values()):
        rows, own = survey.unit_means(values, level)
        means[at, codes[rows]] = own
    if recipe.distribution == "empirical" and np.isnan(means).any():
        raise InputError(
            f"An empirical distribution needs every value on every {survey.levels[level]}. "
            "Name a distribution instead."
        )
    return means
