"""Variance and covariance components of a nested survey."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.errors import InputError, unknown_name
from stt_core.estimation.components.spatial import (
    Shape,
    lowest_eigenvalue,
    nested_variation,
    spatial_levels,
)
from stt_core.estimation.components.survey import Survey, Variances
from stt_core.estimation.components.transforms import natural_moments, transformed
from stt_core.estimation.resampling import Estimate, Numbers, Repeatable
from stt_core.interfaces import LocalModel, SpatialVariation
from stt_core.io.columns import select, split_path
from stt_core.models.parser import parse
from stt_core.quantities import Array, Values, one_of
from stt_core.result import make_result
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
        once = np.ones((1, survey.codes[0][-1] + 1))
        parts = {n: survey.variances(n, v, once, self.method) for n, v in scaled.items()}
        for name, part in parts.items():
            if np.isnan(part.variance).any():
                raise InputError(f"REML did not converge for {name}. Try --method anova.")
        fixed = model.values if model else {}
        self = attrs.evolve(self, measured=[_written_out(model, *pair) for pair in self.measured])
        numbers = {k: v[0] for k, v in self.numbers(survey, parts, once, fixed).items()}
        if not all(np.isfinite(array).all() for array in numbers.values()):
            raise InputError("The moments are not finite on the natural scale. Drop the transform.")
        dataset = self._label(survey, scaled, parts, numbers)
        inputs = {
            **survey.data.describe(),
            "method": self.method,
            "transform": {name: self.transform_of(name) for name in self.values},
            "acts_at": self.acts_at,
            "explanations": list(_explanations(survey, parts)),
        }
        notes = [*_doubts(survey, scaled, dataset), *survey.data.notes]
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
            "covariance": _matrices(survey, survey.data.values, variances, counts),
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

    def _label(
        self,
        survey: Survey,
        scaled: Mapping[str, Array],
        parts: Mapping[str, Variances],
        numbers: Numbers,
    ) -> xr.Dataset:
        def each(pick: Any) -> tuple[tuple[str, ...], Array]:
            stacked = np.stack([pick(part)[0] for part in parts.values()], axis=-1)
            return ("level", "variable")[-stacked.ndim :], stacked

        depth = len(survey.levels) - 1
        units = [survey.replication(np.flatnonzero(~np.isnan(v)), depth) for v in scaled.values()]
        variables: dict[str, Any] = {
            "variance": each(lambda part: part.variance),
            "std_error": each(lambda part: part.std_error),
            "unit_count": (("level", "variable"), np.stack(units, axis=-1)),
            "mean": each(lambda part: part.mean),
            "mean_std_error": each(lambda part: part.mean_error),
        }
        if self.method == "anova":
            variables["mean_square"] = each(lambda part: part.table.mean_squares)
            variables["df"] = each(lambda part: part.table.df)
        else:
            variables["log_likelihood"] = each(lambda part: part.log_likelihood)
        square, several = ("level", "variable", "other_variable"), len(parts) > 1
        covariance = numbers["covariance"]
        if self.transform:
            variables["natural_mean"] = ("variable", numbers["mean"])
            variables["natural_variance"] = (square[:2], np.diagonal(covariance, 0, 1, 2).copy())
            if several:
                variables["natural_covariance"] = (square, covariance)
                once = np.ones((1, survey.codes[0][-1] + 1))
                covariance = _matrices(survey, scaled, [p.variance for p in parts.values()], once)[
                    0
                ]
        names = np.array(list(parts), dtype=str)
        coords = {"level": np.array(survey.levels, dtype=str)}
        if several:
            variables["covariance"] = (square, covariance)
            return xr.Dataset(variables, {**coords, "variable": names, "other_variable": names})
        return xr.Dataset({k: (d[:-1], v[..., 0]) for k, (d, v) in _as_tuples(variables)}, coords)


def _written_out(model: LocalModel | None, function: str, partner: str) -> tuple[str, str]:
    """A process's name stands for that process with the partner at 1, whichever form was chosen."""
    for process in model.processes if model else ():
        if process.name == function and process.text:
            return re.sub(rf"\b{re.escape(partner)}\b", "1", process.text), partner
    return function, partner


def _as_tuples(variables: Mapping[str, Any]) -> Iterator[tuple[str, tuple[tuple[str, ...], Array]]]:
    for name, (dims, values) in variables.items():
        yield name, ((dims,) if isinstance(dims, str) else dims, values)


def _matrices(
    survey: Survey, values: Mapping[str, Array], variances: Sequence[Array], counts: Array
) -> Array:
    matrices = np.stack(variances, axis=-1)[..., None] * np.eye(len(values))
    for (i, x), (j, y) in combinations(enumerate(values.values()), 2):
        matrices[..., i, j] = matrices[..., j, i] = survey.covariances(x, y, counts)[0]
    return matrices


def _explanations(survey: Survey, parts: Mapping[str, Variances]) -> Iterator[str]:
    """What is normal, but needs a word."""
    for name, part in parts.items():
        depth = survey.depth(survey.data.values[name])
        for level in np.flatnonzero(part.variance[0, : depth + 1] == 0):
            raw = part.table.components[0, level]
            yield (
                f"The {survey.levels[level]} component of {name} is 0: those units differ no more "
                "than the variation inside them would make them. That is a normal result"
                + (f" (unconstrained, ANOVA gives {raw:.4g})." if raw < 0 else ".")
            )
        if depth < len(survey.levels) - 1:
            yield (
                f"{name} has one value for each {survey.levels[depth]}, so that level's component "
                "includes any sampling error, and the levels below it are 0."
            )


def _doubts(survey: Survey, scaled: Values, dataset: xr.Dataset) -> Iterator[str]:
    values, once = survey.data.values, np.ones((1, survey.codes[0][-1] + 1))
    for name, column in values.items():
        if np.isnan(column).any():
            yield f"{name} was measured on {(~np.isnan(column)).sum()} of {len(column)} rows."
        squares = np.nan_to_num(scaled[name] - np.nanmean(scaled[name])) ** 2
        if np.count_nonzero(squares) >= 50 and squares.max() > squares.sum() / 2:
            yield (
                f"Row {survey.data.rows[squares.argmax()]} alone makes "
                f"{squares.max() / squares.sum():.0%} "
                f"of the variance of {name}. Check its value of {column[squares.argmax()]:g}."
            )
    for (a, x), (b, y) in combinations(values.items(), 2):
        depth = min(survey.depth(x), survey.depth(y))
        found = survey.covariances(x, y, once)[1]
        if absent := [survey.levels[level] for level in range(depth + 1) if level not in found]:
            yield (
                f"{a} and {b} are measured together on too few units to give a separate covariance "
                "at "
                f"the {', '.join(absent)} level, so it is shown as 0."
            )
    if "covariance" in dataset:
        indefinite = lowest_eigenvalue(dataset.covariance.values) < -1e-9
        if indefinite.any():
            yield (
                "The covariance matrix is indefinite at the "
                f"{', '.join(dataset.level.values[indefinite])} "
                "level, as sampling noise often makes it. It is shown as estimated, with no repair."
            )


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
