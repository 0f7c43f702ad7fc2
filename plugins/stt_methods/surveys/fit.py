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
"""Each has the dimension ``variable`` last, or else ``variable`` and ``other_variable``."""

POSTERIOR = (
    "the mixed model's posterior, under half-t priors on standard deviations (Gelman 2006) and LKJ "
    "ones on any correlations (Lewandowski et al. 2009), by adaptive importance sampling (Cornuet "
    "et al. 2012)"
)


@attrs.frozen(eq=False)
class Effects:
    """A fitted mixed model as plain numbers, on each variable's link scale.

    Attributes:
        covariance: The components (stratum, term, variable, variable), for every one of the rows'
            terms. Strata that are alike have one entry between them.
        coefficients: Each covariate's effect on each variable.
        autocorrelation: The range and the nugget of any among the outermost units.
    """

    links: Sequence[str | None]
    mean: Array
    covariance: Array
    dispersions: Sequence[Dispersion]
    coefficients: Mapping[str, Array] = attrs.field(factory=dict)
    autocorrelation: tuple[float, float] | None = None

    def fixed_part(self, covariates: Sequence[Covariate]) -> Array:
        """Give the fixed effects' part of η (variable, row), or (variable, 1) if it is constant."""
        parts = (
            np.outer(self.coefficients[one.name], one.unit * one.values)
            for one in covariates
            if one.name in self.coefficients
        )
        return np.asarray(self.mean[:, None] + sum(parts))

    def variances(self, terms: Sequence[int], rows: SurveyRows) -> Array:
        """Add up these terms' variances (variable, row), or (variable, 1) if strata are alike."""
        summed = np.diagonal(self.covariance[:, list(terms)].sum(axis=1), 0, 1, 2).T
        if len(self.covariance) > 1:
            return summed[:, rows.strata.codes]
        return summed

    def pooled(self, rows: SurveyRows) -> Array:
        """Give the components (term, variable, variable), with each stratum counted by its area."""
        if len(self.covariance) == 1:
            return np.asarray(self.covariance[0])
        return np.tensordot(rows.strata.shares, self.covariance, 1)

    def expected(self, at: int, rows: SurveyRows, covariates: Sequence[Covariate]) -> Array:
        """Give one variable's natural mean on each row, over all the random effects."""
        variance = self.variances(range(len(rows.terms)), rows)[at]
        mean = natural_mean(self.fixed_part(covariates)[at], variance, self.links[at])
        return np.broadcast_to(mean, len(rows.data))


class Drawn(NamedTuple):
    """A sample of a posterior, and the fit's numbers at each of its draws."""

    sample: Sample
    numbers: Mapping[str, Array]


class Report(NamedTuple):
    """What a solver puts in the result: its estimates, its record, and what only it can know.

    Attributes:
        levels: The names of the terms that the estimates are for.
        finest: The position, among the rows' terms, of the innermost at which each variable varies.
        unconstrained: ANOVA's components (level, variable), which may be below 0.
    """

    variables: Variables
    levels: Sequence[str]
    finest: Sequence[int]
    inputs: Mapping[str, Any]
    explanations: Sequence[str] = ()
    warnings: Sequence[str] = ()
    unconstrained: Array | None = None


class SurveyFit(ABC):
    """An estimate of a survey's variation, and the means to draw others like it."""

    __slots__ = ()

    @property
    @abstractmethod
    def numbers(self) -> Numbers:
        """What goes into averages."""

    @abstractmethod
    def variation(self, numbers: Numbers) -> SpatialVariation:
        """Give the variation among patches within an occasion: the estimate, or a draw."""

    @property
    @abstractmethod
    def effects(self) -> Effects:
        """The mixed model's own estimates."""

    @abstractmethod
    def report(self) -> Report:
        """Say what was found."""

    @property
    @abstractmethod
    def laws(self) -> Mapping[str, SpatialVariation]:
        """Each variable's distribution among the patches; none, if those are the model's own."""

    @property
    def model(self) -> SurveyFit:
        """The fit whose distribution a check of shape can test."""
        return self

    @property
    def has_shape(self) -> bool:
        """Whether anything is said of the distribution, beyond its moments."""
        return self.variation(self.numbers).has_distribution

    @property
    def draw_method(self) -> str:
        """How it makes its own draws. If that is empty, the survey's units are resampled."""
        return ""

    def posterior(self, count: int, generator: np.random.Generator) -> Drawn | None:
        """Sample the posterior, if that is how it draws."""
        return None

    def draw(self, count: int, generator: np.random.Generator) -> Numbers:
        """Make draws, if it has some other way of its own."""
        raise NotImplementedError

    @property
    def can_refit(self) -> bool:
        """Whether it can estimate on a whole batch of resamples."""
        return type(self).refit is not SurveyFit.refit

    def refit(self, counts: Array, earlier: Values) -> Numbers:
        """Estimate on resamples, given how often each holds each row."""
        raise NotImplementedError

    def numbers_from(self, other: SurveyFit) -> Numbers:
        """Read these same numbers from the fit to a resample, where ``refit`` cannot make them."""
        return other.numbers

    def resampling_warnings(self) -> Iterable[str]:
        """Warn about intervals that rest on those alone."""
        return ()

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        """Other models of the patches, which the intervals span, by name."""
        return {}

    def within(self, merged: int) -> SurveyFit | None:
        """Merge so many outer levels into the next one. Gives ``None`` if it cannot."""
        return None

    def years(self, numbers: Numbers) -> SpatialVariation | None:
        """Give the regional means on different occasions, if it has its own shape for those."""
        return None
