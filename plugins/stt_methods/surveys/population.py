"""A population with nested variation, and simulated surveys of it.

Each level adds an effect to a normal score, and the score picks the patch's value from the
population's distribution. Levels below the patch multiply that value by errors with mean 1, or add
to it if it can be negative. Counts are then drawn from it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Gamma, InputError, Joint, Lognormal, Normal, Simulated, SpatialVariation
from stt_core.toolkit import (
    Array,
    Codes,
    Family,
    Numbers,
    Points,
    member_of,
    numbers_in,
    select,
    sobol_sets,
    unit_codes,
)
from stt_methods.numerics.random_effects import RandomEffects, values_at_scores
from stt_methods.surveys.scaled import ScaledSurvey
from stt_methods.tables.positions import positions_in

_MOST_PLACED = 3000


@attrs.frozen(eq=False)
class Population:
    """The truth behind a planned survey.

    Attributes:
        variation: Among the patches. Its levels are the first of ``covariance``.
        covariance: Natural-scale components (level, variable, variable), down to single rows.
        families: The shape of each variable's errors; and of its patches, if none is named.
        sizes: For counts, the negative binomial's size, which is infinite for a Poisson.
        autocorrelation: The columns of positions, the range of the correlation, and the nugget.
    """

    variation: SpatialVariation
    columns: Mapping[str, str]
    nest: tuple[str, ...]
    covariance: Array
    families: Mapping[str, Family]
    sizes: Mapping[str, float] = attrs.field(factory=dict)
    effort: str | None = None
    autocorrelation: tuple[Sequence[str], float, float] | None = None

    @cached_property
    def _means(self) -> Array:
        return np.array([self.variation.mean_of(name) for name in self.columns])

    @cached_property
    def _effects(self) -> RandomEffects:
        """The spatial levels' effects, which add up on the log scale for a positive variable."""
        totals = np.cumsum(self.covariance[: max(len(self.variation.levels), 1)], axis=0)
        variances = np.diagonal(totals, axis1=1, axis2=2)
        is_positive = np.array([self.families[name] is not Normal for name in self.columns])
        scale = np.where(is_positive, self._means, np.sqrt(variances[-1]))
        relative = totals / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
        logs = np.where(
            np.outer(is_positive, is_positive), np.log1p(relative.clip(-0.99)), relative
        )
        return RandomEffects.of(np.diff(logs, axis=0, prepend=0))

    def _values(self, scores: Array) -> dict[str, Array]:
        values = {}
        for at, name in enumerate(self.columns):
            law = self.variation
            if not law.has_distribution:
                law = member_of(
                    self.families[name], name, self._means[at], law.covariance_of(name, name)
                )
            values[name] = values_at_scores(law, name, scores[:, at])
        return values

    @cached_property
    def _truth(self) -> SpatialVariation | None:
        """Several variables depend on each other as simulated, which is nearly as estimated."""
        from scipy.special import ndtri

        count = len(self.columns)
        if count == 1 or self.variation.seen_by("") is not self.variation:
            return None
        (uniforms,) = sobol_sets(1, 2**16, count, np.random.default_rng(0))
        factors = self._effects.factors
        values, vectors = np.linalg.eigh((factors @ factors.mT).sum(axis=0))
        scores = ndtri(uniforms) @ (vectors * np.sqrt(values.clip(0))).T
        return Joint([Points(self._values(scores), np.full(len(scores), 1 / len(scores)))])

    def survey(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        """New values for a table's layout. A cell that is empty stays so."""
        paths = [self.nest[: at + 1] for at in range(len(self.nest))]
        codes = [
            np.unique(unit_codes(table, path), return_inverse=True)[1] for path in (*paths, ())
        ]
        spatial = len(self._effects.factors)
        correlation = self._correlation(table, codes[0]) if self.autocorrelation else None
        scores = self._effects.scores(codes[:spatial], generator, correlation=correlation)
        true, observed = self._values(scores), {}
        for at, (name, column) in enumerate(self.columns.items()):
            values = true[name]
            for level in range(spatial, len(self.covariance)):
                values = self._with_error(values, at, level, codes[level], generator)
            if name in self.sizes:
                effort = np.nan_to_num(numbers_in(table, self.effort)) if self.effort else 1.0
                if np.isfinite(size := self.sizes[name]):
                    values = values * generator.gamma(size, 1 / size, len(values))
                values = generator.poisson(values * effort).astype(float)
            observed[column] = np.where(np.isnan(numbers_in(table, column)), np.nan, values)
        return Simulated(observed, {self.columns[name]: v for name, v in true.items()}, self._truth)

    def _with_error(
        self, values: Array, at: int, level: int, codes: Codes, generator: np.random.Generator
    ) -> Array:
        name, variance = list(self.columns)[at], self.covariance[level, at, at]
        if self.families[name] is Normal:
            return np.asarray(values + generator.normal(0, variance**0.5, codes.max() + 1)[codes])
        mean_square = self._means[at] ** 2 + self.covariance[:level, at, at].sum()
        errors = member_of(self.families[name], name, 1.0, variance / mean_square)
        return np.asarray(values * errors.sample(codes.max() + 1, generator)[name][codes])

    def _correlation(self, table: pd.DataFrame, codes: Codes) -> Array:
        from scipy.spatial.distance import cdist

        assert self.autocorrelation is not None
        columns, distance, nugget = self.autocorrelation
        if codes.max() >= _MOST_PLACED:
            raise InputError(f"A plan with position takes up to {_MOST_PLACED} outermost units.")
        coordinates = (
            pd.DataFrame(positions_in(table, columns, select(table, {}))).groupby(codes).mean()
        )
        correlation = (1 - nugget) * np.exp(-cdist(coordinates, coordinates) / distance)
        np.fill_diagonal(correlation, 1 + 1e-9)
        return np.asarray(correlation)


def family_on(link: str | None) -> Family:
    """Give the distribution that is about normal on a scale."""
    return Normal if link is None else Lognormal if link == "log" else Gamma


def population_of(
    scaled: ScaledSurvey,
    variation: SpatialVariation,
    numbers: Numbers,
    result: xr.Dataset,
    settings: Mapping[str, Any],
) -> Population:
    """Return the population that a survey's estimates describe."""
    names = list(scaled.transforms)
    families = {name: family_on(link) for name, link in scaled.transforms.items()}
    sizes = np.nan_to_num(np.ravel(result.get("size", [np.nan] * len(names))), nan=np.inf)
    autocorrelation = None
    if "correlation_range" in result and result.correlation_range.notnull().any():
        distance, nugget = (float(result[name].mean()) for name in ("correlation_range", "nugget"))
        autocorrelation = settings["position"], distance, nugget
    return Population(
        variation,
        {name: scaled.survey.data.origins[name] for name in names},
        tuple(settings["nest"]),
        np.asarray(numbers["covariance"]),
        families,
        {name: size for name, size in zip(names, sizes, strict=True) if name in scaled.errors},
        settings["effort"],
        autocorrelation,
    )
