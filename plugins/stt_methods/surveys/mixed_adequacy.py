"""Whether the patches' own values look like a survey from the mixed model that was fitted.

Each patch's mean is taken to the reference of any adjustment, and to the mean of all the occasions.
Surveys simulated from the fit are treated alike, and compared as in ``adequacy.py``.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from stt_core import SpatialVariation
from stt_core.toolkit import Array, Codes
from stt_methods.surveys.adequacy import (
    FEWEST_UNITS,
    MOST_UNITS,
    SURVEYS,
    Adequacy,
    values_at,
    with_sampling_error,
)
from stt_methods.surveys.links import natural_mean
from stt_methods.surveys.mixed.prediction import expected_means, simulate_rows
from stt_methods.surveys.mixed.survey import MixedSurvey
from stt_methods.surveys.mixed_reading import SurveyRows
from stt_methods.surveys.patches import Patches, ratio, renumbered, totals

_USUAL_ROWS, _MOST_ROWS = 2000, 20_000  # In each simulated survey.


def _moved(values: Array, start: Array, end: Array, scale: str | None) -> Array:
    """Shift values by what takes ``start`` to ``end`` on a log, logit or natural scale."""
    if scale is None:
        return values + end - start
    if scale == "log":
        return values * ratio(end, start, 1.0)
    moved = values * ratio(end * (1 - start), start * (1 - end), 1.0)
    return ratio(moved, 1 - values + moved, 1.0)


@attrs.frozen(eq=False)
class ShapeCheck:
    """The check of one variable, ``at``, against the fit at ``point``.

    Attributes:
        levels: Those whose effects a patch has.
        law: The distribution that was named for a variable that has no link.
    """

    rows: SurveyRows
    survey: MixedSurvey
    point: Array
    patches: Patches
    levels: Sequence[str]
    at: int
    law: SpatialVariation | None

    def run(self) -> tuple[Array, float, Adequacy]:
        """Give the patches' own means, the variance of those less their noise, and the check."""
        variable = self.rows.variables[self.at]
        observed = variable.values
        if not variable.error:
            observed = natural_mean(observed, np.zeros(()), variable.link)
        rows = np.flatnonzero(~np.isnan(observed))
        is_positive = observed[rows].min() >= 0 and bool(variable.link or self.law)
        scale = "logit" if variable.link == "logit" else "log" if is_positive else None
        own, present = self._means(observed[rows], rows, scale), np.unique(self.patches.codes[rows])
        means = np.full(len(self.patches.first_rows), np.nan)
        means[present] = own
        weights = self.patches.on(rows).weights(np.ones(len(own)))
        variance = float(np.cov(own, aweights=weights, ddof=0))

        count = np.clip(_USUAL_ROWS * len(own) // len(rows), FEWEST_UNITS, MOST_UNITS)
        chosen = np.random.default_rng(0).permutation(present)[:count]
        rows = rows[np.isin(self.patches.codes[rows], chosen)]
        if len(own) < FEWEST_UNITS or len(rows) > _MOST_ROWS or not variance:
            return means, variance, Adequacy.unknown()
        seen, true = self._simulated(rows, scale if variable.link else None, is_positive)
        reliability = np.median(ratio(true.var(axis=1), seen.var(axis=1), 0.0)).clip(0, 1)
        check = Adequacy.of(self._means(observed[rows], rows, scale), seen, is_positive)
        return means, variance * float(reliability), check

    def _simulated(self, rows: Codes, scale: str | None, is_positive: bool) -> tuple[Array, Array]:
        """Give the patches' observed and true means (survey, patch) in new surveys."""
        generator, given = np.random.default_rng(0), self.rows
        variables = [
            one._replace(values=one.values[rows], size=None if one.size is None else one.size[rows])
            for one in given.variables
        ]
        terms = [one._replace(codes=renumbered(one.codes[rows])) for one in given.terms]
        covariates = [one._replace(values=one.values[rows]) for one in given.covariates]
        seen, true = simulate_rows(
            self.survey,
            self.point,
            variables,
            terms,
            covariates,
            self.levels,
            generator,
            (SURVEYS,),
        )[:, self.at]
        seen, true = (self._means(one, rows, scale) for one in (seen, true * self._sizes(rows)))
        if self.law is None or not (sd := true.std()):
            return seen, true
        named = values_at(self.law, (true - true.mean()) / sd)
        noise = np.mean((seen - true) ** 2, axis=0)
        return with_sampling_error(named, noise, is_positive, generator), named

    def _sizes(self, rows: Codes) -> Array:
        """Give the effort or the trials of counts, and 1 for measurements."""
        one = self.rows.variables[self.at]
        return one.size[rows] if one.error and one.size is not None else np.ones(len(rows))

    def _means(self, values: Array, rows: Codes, scale: str | None) -> Array:
        """Turn the values (..., row) of these rows into their patches' own means."""
        patches, sizes = self.patches.on(rows), self._sizes(rows)
        expected = (
            sizes * expected_means(self.survey, self.point, self.at, rows, covariates)
            for covariates in (self.rows.covariates, self.rows.strata.covariates)
        )
        whole = totals(sizes, patches.codes)
        own, as_seen, reference = (
            totals(one, patches.codes) / whole for one in (values, *expected)
        )
        own, when = _moved(own, as_seen, reference, scale), patches.occasions[patches.first_rows]
        start, usual = (totals(one, when) / np.bincount(when) for one in (own, reference))
        end = _moved(usual, reference.mean(), own.mean(axis=-1, keepdims=True), scale)
        return _moved(own, start[..., when], end[..., when], scale)
