"""A population with nested variation, and simulated surveys of it. Plans and checks both use it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError, Joint, Simulated, SpatialVariation
from stt_core.toolkit.distributions import Array, WeightedPatches, sobol_sets
from stt_methods.numerics.random_effects import RandomEffects
from stt_methods.surveys.fit import Effects
from stt_methods.surveys.links import natural_mean, natural_moments
from stt_methods.surveys.mixed.families import FAMILIES
from stt_methods.surveys.patches import totals
from stt_methods.surveys.rows import SurveyRows, read_rows
from stt_methods.surveys.scores import Quantiles, components_of
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.transforms import slope_of

_MOST_PLACED = 3000


@attrs.frozen(eq=False)
class Population:
    """A mixed model as the truth. Its patches may have another distribution than the model's.

    Attributes:
        variation: That among the patches.
        laws: Each variable's distribution there, unless all are the model's own. The occasions, the
            adjustments and the levels within a patch then multiply its value, or add to it if it
            can be negative.
    """

    effects: Effects
    variation: SpatialVariation
    laws: Mapping[str, SpatialVariation]

    def survey(
        self, settings: SurveySettings, table: pd.DataFrame, generator: np.random.Generator
    ) -> Simulated:
        """Give new values for a table's layout. A cell that is empty stays so."""
        rows = read_rows(table, settings)
        columns = np.full((2, len(rows.variables), len(table)), np.nan)
        columns[..., rows.data.positions] = self.simulate(rows, generator)
        observed, true = (dict(zip(settings.values.values(), one, strict=True)) for one in columns)
        for one, new in zip(rows.variables, columns[0], strict=True):
            if one.name in settings.se:  # The errors keep their size on the link scale.
                errors = np.full(len(table), np.nan)
                errors[rows.data.positions] = one.size
                observed[settings.se[one.name]] = errors / slope_of(new, one.link)
        return Simulated(observed, true, self._truth)

    def simulate(
        self, rows: SurveyRows, generator: np.random.Generator, batch: tuple[int, ...] = ()
    ) -> Array:
        """Give the observed and the patches' true values (2, variable, *batch, row)."""
        effects = self.effects
        inner = rows.terms_between(rows.patch_depth + 1, np.inf)
        shared, within = (
            self._effects_of(rows, terms, generator, batch)
            for terms in (rows.terms_between(0, 0), inner)
        )
        within += effects.fixed_part(rows.adjustments) - effects.mean[:, None]
        for at, one in enumerate(rows.variables):
            if not one.error and one.size is not None:
                within[..., at, :] += generator.normal(
                    0, np.nan_to_num(one.size), within[..., 0, :].shape
                )
        if self.laws:
            true, means = self._from_laws(rows, shared, within, generator, batch)
        else:
            patch = self._effects_of(
                rows, rows.terms_between(1, rows.patch_depth), generator, batch
            )
            patch += shared + effects.fixed_part(rows.strata.covariates)
            variances = effects.variances(inner, rows)
            each = list(enumerate(effects.links))
            true = [natural_mean(patch[..., at, :], variances[at], link) for at, link in each]
            means = [natural_mean((patch + within)[..., at, :], np.zeros(()), k) for at, k in each]
        observed = []
        for one, mean, dispersion in zip(rows.variables, means, effects.dispersions, strict=True):
            if one.error and one.size is not None:
                mean = FAMILIES[one.error].draw(mean, one.size, dispersion, generator)
            observed.append(np.where(np.isnan(one.values), np.nan, mean))
        return np.array([observed, true])

    def _effects_of(
        self,
        rows: SurveyRows,
        terms: Sequence[int],
        generator: np.random.Generator,
        batch: tuple[int, ...],
    ) -> Array:
        """Draw and add up the effects (*batch, variable, row) of some of the model's terms."""
        found = np.zeros((*batch, len(rows.variables), len(rows.data)))
        for at in terms:
            if self.effects.covariance[:, at].any():
                codes = rows.terms[at].codes
                strata = self.effects.covariance[:, at]
                scores = generator.standard_normal((*batch, len(rows.variables), codes.max() + 1))
                if at == 0:
                    correlation = self._correlation(rows)
                    if correlation is not None:
                        scores = scores @ np.linalg.cholesky(correlation).T
                for stratum, covariance in enumerate(strata):
                    factor = RandomEffects.of(covariance[None]).factors[0]
                    own = (np.sqrt(np.diag(covariance))[:, None] * factor @ scores)[..., codes]
                    found += own * (rows.strata.codes == stratum) if len(strata) > 1 else own
        return found

    def _correlation(self, rows: SurveyRows) -> Array | None:
        """Give that among the outermost units, if they have positions."""
        from scipy.spatial.distance import cdist

        if self.effects.autocorrelation is None or rows.positions is None:
            return None
        if rows.outermost_units > _MOST_PLACED:
            raise InputError(f"A plan with position takes up to {_MOST_PLACED} outermost units.")
        (distance, nugget) = self.effects.autocorrelation
        codes = rows.terms[0].codes
        centres = (totals(rows.positions.T, codes) / np.bincount(codes)).T
        correlation = (1 - nugget) * np.exp(-cdist(centres, centres) / distance)
        np.fill_diagonal(correlation, 1 + 1e-9)
        return np.asarray(correlation)

    @cached_property
    def _quantiles(self) -> Quantiles:
        return Quantiles.of(self.laws)

    @cached_property
    def _scores(self) -> RandomEffects:
        levels = [[level] for level in self.variation.levels]
        return self._quantiles.effects(components_of(self.variation, levels))

    def _patch_scores(
        self, rows: SurveyRows, generator: np.random.Generator, batch: tuple[int, ...]
    ) -> Array:
        """Draw standard normal scores (*batch, row, variable). Strata keep their order of means."""
        from scipy.special import ndtr, ndtri

        codes = {term.name: term.codes for term in rows.terms}
        levels = self.variation.levels
        if levels[0] in codes:
            units = [codes[level] for level in levels]
            return self._scores.scores(units, generator, batch, self._correlation(rows))
        strata = rows.strata
        (among, *factors) = self._scores.factors
        random = RandomEffects(np.array(factors)).scores(
            [codes[level] for level in levels[1:]], generator, batch
        )
        means = self.effects.fixed_part(strata.indicators).T
        means = means - strata.shares @ means
        share = (among**2).sum(axis=1)
        means *= np.sqrt(share / np.maximum(strata.shares @ means**2, 1e-300))
        gaps = (random + means[strata.codes])[..., None, :] - means
        chances = strata.shares @ ndtr(gaps / np.sqrt(np.maximum(1 - share, 1e-12)))
        return np.asarray(ndtri(chances.clip(1e-12, 1 - 1e-12)))

    def _from_laws(
        self,
        rows: SurveyRows,
        shared: Array,
        within: Array,
        generator: np.random.Generator,
        batch: tuple[int, ...],
    ) -> tuple[list[Array], list[Array]]:
        """Give each variable's true values in the patches, and its rows' means."""
        scores = self._patch_scores(rows, generator, batch)
        pooled = self.effects.pooled(rows)
        groups = [(1, rows.patch_depth), (0, 0), (rows.patch_depth + 1, np.inf)]
        linked = np.array([pooled[rows.terms_between(*depths)].sum(axis=0) for depths in groups])
        centre, natural = natural_moments(
            self.effects.mean, np.cumsum(linked, axis=0), self.effects.links
        )
        true = list[Array]()
        means = list[Array]()
        for at in range(len(rows.variables)):
            values = self._quantiles.at(at, scores[..., at])
            variances = linked[1:, at, at]
            added = natural[1:, at, at].sum()
            is_positive = self._quantiles.table[at, 0] >= 0 and centre[at] > 0
            # The slope takes effects from the link scale to logs, or to natural values.
            if is_positive:
                added = np.log1p(added / (centre[at] ** 2 + natural[0, at, at]))
            slope = np.sqrt(added / variances.sum()) if variances.any() else 1.0
            for found, effect, variance in zip(
                (true, means), (shared, within), variances, strict=True
            ):
                effect = slope * effect[..., at, :]
                if is_positive:
                    values = values * np.exp(effect - slope**2 * variance / 2)
                else:
                    values = values + effect
                found.append(values)
        return true, means

    @cached_property
    def _truth(self) -> SpatialVariation | None:
        """Several variables depend on each other as simulated, which is nearly as estimated."""
        from scipy.special import ndtri

        if len(self.laws) < 2 or self.variation.seen_by("") is not self.variation:
            return None
        (uniforms,) = sobol_sets(1, 2**16, len(self.laws), np.random.default_rng(0))
        factors = self._scores.factors
        whole = RandomEffects.of((factors @ factors.mT).sum(axis=0, keepdims=True)).factors[0]
        scores = whole @ ndtri(uniforms).T
        values = {name: self._quantiles.at(at, scores[at]) for at, name in enumerate(self.laws)}
        return Joint([WeightedPatches(values, np.full(len(uniforms), 1 / len(uniforms)))])
