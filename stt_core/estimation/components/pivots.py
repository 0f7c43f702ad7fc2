"""Draws of a survey's natural-scale moments, made on a scale where its effects are normal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from stt_core.estimation.components.scaled import Estimates, ScaledSurvey
from stt_core.estimation.components.spatial import Recipe
from stt_core.estimation.components.strata import Strata, cumulative, draw_components
from stt_core.interfaces import Numbers
from stt_core.quantities import Array
from stt_core.variation.links import CUBE_ROOT, natural_moments

# With two or three units, the rarest draws of a log variance would overflow.
_LARGEST_LOG_VARIANCE, _FURTHEST_LOG_MEAN = 50.0, 30.0


@attrs.frozen(eq=False)
class Pivots:
    """Estimates on the working scales, and how well each is known.

    Attributes:
        reported: The natural-scale numbers that the result gives.
        rescaled: For each variable, whether its working scale is not the one it was estimated on.
        positive: For each variable, whether it has no negative value.
    """

    strata: Sequence[Strata]
    means: Array
    covariance: Array
    transforms: Sequence[str | None]
    spatial_levels: int
    reported: Numbers
    rescaled: Array
    positive: Array

    @classmethod
    def of(
        cls,
        scaled: ScaledSurvey,
        estimates: Mapping[str, Estimates],
        strata: Mapping[str, Strata],
        recipe: Recipe,
        reported: Numbers,
    ) -> Pivots:
        """Set up the draws. ``strata`` holds any already known, on the scales of ``estimates``."""
        once = scaled.survey.once
        transforms = {
            name: transform or _working_scale(scaled, name, recipe.normal_scale(name))
            for name, transform in scaled.transforms.items()
        }
        rescaled = {name: transforms[name] != scaled.transforms[name] for name in transforms}
        if any(rescaled.values()):
            scaled = attrs.evolve(scaled, transforms=transforms)
            estimates = scaled.estimates(once)
        return cls(
            [
                strata[name] if name in strata and not rescaled[name] else scaled.strata(name, own)
                for name, own in estimates.items()
            ],
            np.array([own.mean[0] for own in estimates.values()]),
            scaled.covariance(estimates, once)[0],
            list(transforms.values()),
            recipe.spatial_levels,
            reported,
            np.array(list(rescaled.values())),
            np.array([np.nanmin(values) >= 0 for values in scaled.densities.values()]),
        )

    def draw(self, count: int, generator: np.random.Generator) -> dict[str, Array]:
        """Natural-scale means and components."""
        drawn = draw_components(self.strata, self.means, self.covariance, count, generator)
        means, covariance = self._natural(*drawn)
        if self.rescaled.any():
            # The working scale is a guess. Half the draws trust it, and half take only their
            # spread from it, and centre on the moments of the natural values.
            mean_ratio, sd_ratio = self._reported_over_working()
            means[::2] *= mean_ratio
            covariance[::2] *= np.outer(sd_ratio, sd_ratio)
        lowest = np.where(self.positive, np.asarray(self.reported["mean"]) / 1000, -np.inf)
        return {"mean": np.maximum(means, lowest), "covariance": covariance}

    def _natural(self, means: Array, covariance: Array) -> tuple[Array, Array]:
        is_log = np.array([transform in ("log", "log1p") for transform in self.transforms])
        margin = np.where(is_log, _FURTHEST_LOG_MEAN, np.inf)
        largest = np.where(is_log, _LARGEST_LOG_VARIANCE, np.inf)
        totals = cumulative(covariance, self.spatial_levels - 1, largest)
        means = np.clip(means, self.means - margin, self.means + margin)
        means, covariance = natural_moments(means, totals, self.transforms)
        diagonal = np.arange(len(self.transforms))
        covariance[..., diagonal, diagonal] = covariance[..., diagonal, diagonal].clip(
            0
        )  # Rounding.
        return means, covariance

    def _reported_over_working(self) -> tuple[Array, Array]:
        means, covariance = self._natural(self.means, self.covariance)
        working, reported = (
            np.diag(matrices[: self.spatial_levels].sum(axis=0))
            for matrices in (covariance, np.asarray(self.reported["covariance"]))
        )
        # A variance near 0 on either scale would make the ratio mere noise.
        with np.errstate(all="ignore"):
            sd_ratio = np.sqrt(np.clip(np.nan_to_num(reported / working, nan=1.0), 0.2, 5))
            mean_ratio = self.reported["mean"] / means
        return np.where(self.rescaled, mean_ratio, 1.0), np.where(self.rescaled, sd_ratio, 1.0)


def _working_scale(scaled: ScaledSurvey, name: str, named: str | None) -> str | None:
    """Give the transform that the named distribution calls for, or else the one that fits best."""
    values = scaled.densities[name]
    lowest = np.nanmin(values)
    if lowest < 0 or named == "natural" or lowest == np.nanmax(values):
        return None
    if named == CUBE_ROOT or lowest == 0:
        return CUBE_ROOT
    if named == "log":
        return "log"
    # Over their geometric mean, the values' Box-Cox transforms need no Jacobian.
    survey = scaled.survey
    logs = np.log(values)
    logs = logs - survey.unit_means(logs, survey.depth(logs))[1].mean()
    choices = {"log": logs, CUBE_ROOT: 3 * np.exp(logs / 3), None: np.exp(logs)}
    fits = {
        transform: np.nan_to_num(
            survey.variances(name, own, survey.once, "reml").log_likelihood[0], nan=-np.inf
        )
        for transform, own in choices.items()
    }
    # Few units cannot rule out a long tail, so the log stays unless it is clearly worse.
    fits["log"] += 2
    return max(fits, key=fits.__getitem__)
