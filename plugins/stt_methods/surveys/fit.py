"""What a survey's finding needs from a fit, whichever solver made it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from stt_core import SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys.links import natural_mean
from stt_methods.surveys.mixed.families import Dispersion
from stt_methods.surveys.mixed.fixed import Covariate
from stt_methods.surveys.mixed.importance import Sample
from stt_methods.surveys.rows import SurveyRows

Variables: TypeAlias = dict[str, tuple[tuple[str, ...], Any]]
"""The dimensions and the values of a result's variables, by name.

The last dimension is ``variable``, or else the last two are ``variable`` and ``other_variable``.
"""

POSTERIOR = (
    "the mixed model's posterior, under half-t priors on standard deviations (Gelman 2006) and LKJ "
    "ones on any correlations (Lewandowski et al. 2009), by adaptive importance sampling (Cornuet "
    "et al. 2012)"
)


@attrs.frozen(eq=False)
class Effects:
    """A fitted mixed model as plain numbers, on each variable's link scale.

    Attributes:
        links: Each variable's link, or ``None`` if it has none.
        mean: The intercepts (variable,).
        covariance: The components (stratum, term, variable, variable), for every one of the rows'
            terms. If the strata are alike, the first axis has a length of 1.
        dispersions: The dispersion of each variable's errors.
        coefficients: Each covariate's effect on each variable.
        autocorrelation: The range and the nugget of any correlation among the outermost units.
    """

    links: Sequence[str | None]
    mean: Array
    covariance: Array
    dispersions: Sequence[Dispersion]
    coefficients: Mapping[str, Array] = attrs.field(factory=dict)
    autocorrelation: tuple[float, float] | None = None

    def fixed_part(self, covariates: Sequence[Covariate]) -> Array:
        """Return the intercept plus these covariates' effects, in the linear predictor η.

        The shape is (variable, row), or (variable, 1) if no covariate has an effect.
        """
        total_effect: Array | float = 0.0
        for covariate in covariates:
            if covariate.name in self.coefficients:
                values = covariate.unit * covariate.values
                total_effect = total_effect + np.outer(self.coefficients[covariate.name], values)
        return np.asarray(self.mean[:, None] + total_effect)

    def adjustment_part(self, rows: SurveyRows) -> Array:
        """Return what the adjustments alone add to η, in the shape of ``fixed_part``."""
        return np.asarray(self.fixed_part(rows.adjustments) - self.mean[:, None])

    def variances(self, terms: Sequence[int], rows: SurveyRows) -> Array:
        """Add up these terms' variances (variable, row), or (variable, 1) if strata are alike."""
        covariance = self.covariance[:, list(terms)].sum(axis=1)
        by_stratum = np.diagonal(covariance, axis1=1, axis2=2).T
        if len(self.covariance) > 1:
            return by_stratum[:, rows.strata.codes]
        return by_stratum

    def pooled(self, rows: SurveyRows) -> Array:
        """Return the components (term, variable, variable), with strata weighted by their areas."""
        if len(self.covariance) == 1:
            return np.asarray(self.covariance[0])
        return np.tensordot(rows.strata.shares, self.covariance, 1)

    def expected(self, index: int, rows: SurveyRows, covariates: Sequence[Covariate]) -> Array:
        """Return one variable's natural mean on each row, over all the random effects."""
        variance = self.variances(range(len(rows.terms)), rows)[index]
        predictor = self.fixed_part(covariates)[index]
        mean = natural_mean(predictor, variance, self.links[index])
        return np.broadcast_to(mean, len(rows.data))


class PosteriorDraws(NamedTuple):
    """A sample of a posterior, and the fit's numbers at each of its draws."""

    sample: Sample
    numbers: Mapping[str, Array]


class Report(NamedTuple):
    """What a solver puts in the result.

    Attributes:
        variables: Its estimates.
        levels: The names of the terms that the estimates are for.
        finest: For each variable, the index among the rows' terms of the innermost at which it
            varies.
        inputs: What the result records of how it was fitted.
        explanations: Notes on what is normal, which only this solver can give.
        warnings: The warnings that only this solver can give.
        unconstrained: ANOVA's components (level, variable), which may be below 0.
    """

    variables: Variables
    levels: Sequence[str]
    finest: Sequence[int]
    inputs: Mapping[str, Any]
    explanations: Sequence[str] = ()
    warnings: Sequence[str] = ()
    unconstrained: Array | None = None

    def values_of(self, name: str) -> Any:
        """Return the values of one of the ``variables``, without their dimensions."""
        _, values = self.variables[name]
        return values


class SurveyFit(ABC):
    """An estimate of a survey's variation, and the means to draw others like it."""

    __slots__ = ()

    @property
    @abstractmethod
    def numbers(self) -> Numbers:
        """The estimate that goes into averages, as arrays by name."""

    @abstractmethod
    def variation(self, numbers: Numbers) -> SpatialVariation:
        """Return the variation among patches within an occasion, for the estimate or for draws."""

    @property
    @abstractmethod
    def effects(self) -> Effects:
        """The mixed model's own estimates."""

    @abstractmethod
    def report(self) -> Report:
        """Return what goes into the result."""

    @property
    @abstractmethod
    def distributions(self) -> Mapping[str, SpatialVariation]:
        """Each variable's distribution among the patches. It is empty if all are the model's."""

    @property
    def model(self) -> SurveyFit:
        """The fit whose distribution a check of shape can test: for a mixture, the lognormal."""
        return self

    @property
    def has_shape(self) -> bool:
        """Whether anything is said of the distribution, beyond its moments."""
        return self.variation(self.numbers).has_distribution

    @property
    def draw_method(self) -> str:
        """How the fit makes its own draws. If this is empty, the survey's units are resampled."""
        return ""

    def posterior(self, count: int, generator: np.random.Generator) -> PosteriorDraws | None:
        """Sample the posterior, or return ``None`` if the fit draws in some other way."""
        return None

    def draw(self, count: int, generator: np.random.Generator) -> Numbers:
        """Make draws, for a fit that has a ``draw_method`` but no ``posterior``."""
        raise NotImplementedError

    @property
    def can_refit(self) -> bool:
        """Whether the fit can estimate on a whole batch of resamples at once."""
        return type(self).refit is not SurveyFit.refit

    def refit(self, counts: Array, earlier: Values) -> Numbers:
        """Estimate on a batch of resamples.

        Args:
            counts: How often each resample holds each row of the table (resample, row).
            earlier: The parameters that earlier steps of the study found.
        """
        raise NotImplementedError

    def numbers_from(self, other: SurveyFit) -> Numbers:
        """Read these same numbers from the fit to a resample, where ``refit`` cannot make them."""
        return other.numbers

    def resampling_warnings(self) -> Iterable[str]:
        """Return the warnings about intervals that rest on resamples alone."""
        return ()

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        """Other models of the patches, which the intervals span, by name."""
        return {}

    def within(self, merged: int) -> SurveyFit | None:
        """Merge this many outer levels into the next one. Return ``None`` if the fit cannot."""
        return None

    def regional_means(self, numbers: Numbers) -> SpatialVariation | None:
        """Return how the regional means vary among occasions, if the fit has a shape for that."""
        return None
